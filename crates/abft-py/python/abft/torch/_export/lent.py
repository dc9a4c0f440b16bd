"""Tables on the tensors that a graph passes to its operators."""

import json
import operator
from collections.abc import Iterable, Sequence
from typing import Any

from torch import Tensor

import abft
from abft._faults import found_fault

from .. import _torch_private as private
from .._core.holder import Holder, Part
from .._core.kernel import CARRIERS
from .._core.tensors import layout_of, version_of
from .._intent.lending import are_aliases
from .._memory.guard import LOCK, Span, blocks_of
from .._memory.hold import Hold
from .._memory.writes import Writes
from .._modules.tables.lender import Lender
from .._modules.tables.spans import float_spans, map_bounds, packed_spans, validate_rows


class Carrier(Holder):
    """Takes the place of a `LentModule` for a graph. ``stored`` has its tensors, and then, unless
    they are to be trusted, their check words."""

    def __init__(
        self,
        settings: str,
        stored: list[Tensor],
        live: Lender | None = None,
        before: Sequence[Hold] = (),
    ) -> None:
        self._settings, self._live = json.loads(settings), live
        self._HELD = tuple(self._settings["tensors"])
        count = len(self._HELD)
        self._own = self._given = stored[:count]
        options = [abft.Options(**it) for it in self._settings["options"]]
        saved: Any = [(None, words) for words in stored[count:]] or None
        self.lender = Lender(self, options, self._settings["name"], saved)
        self.holds, self.name, self.counts = self.lender.holds, self.lender.name, self.lender.counts
        for hold, other in zip(self.holds, before, strict=False):
            hold.succeed(other)
        self.settle()

    def given(self, stored: list[Tensor], _: str = "") -> Lender:
        """The model's own tables if these are its tensors, so that it has the counts."""
        if self._live is not None and are_aliases(self._live.module_tensors(), stored):
            if not self.holds[0].is_current(self._own[0]):
                self.settle()  # A scrubber of the graph reads what these holds have.
            return self._live
        self._given = self._own if are_aliases(self._own, stored) else stored[: len(self._HELD)]
        return self.lender

    def owns(self, tensors: list[Tensor]) -> bool:
        return all(map(operator.is_, self._own, tensors))

    def settle(self) -> None:
        """Follows its own tensors, whichever it was given last."""
        with LOCK, private.no_subclasses():
            self._given = self._own
            self.lender.settle()

    def successor(self, tensors: list[Tensor]) -> "Carrier":
        """For the tensors that are assigned in the place of its own."""
        return Carrier(json.dumps(self._settings), tensors, self._live, self.holds)

    def scrub_parts(self) -> Iterable[Part]:
        if any(hold.count is not None for hold in self.holds):
            what = "the graph's weights do not go with their check words"
            raise self.report(found_fault("EmbeddingBag", "checksums", "persistent", what))
        return self.lender.scrub_parts()

    def faults(self) -> list[abft.SoftError]:
        lender = self.given(self._own)
        if any(hold.count is not None for hold in lender.holds):
            lender.sync()  # Words that do not fit check nothing, and this raises for them.
        return lender.faults()

    def refresh(self, writes: Writes) -> None:
        self.lender.refresh(writes)

    def _look(self) -> tuple[Any, ...]:
        rows, *maps = self._given
        edits = [(it.data_ptr(), version_of(it)) for it in maps]
        return layout_of(rows), edits

    def _tensors(self) -> list[Tensor]:
        return self._given

    def _spans(self, index: int, tensor: Tensor) -> tuple[Span, ...]:
        if "tables" not in self._settings:
            return float_spans(tensor)
        return blocks_of(tensor) if index else packed_spans(self._settings["tables"], tensor)

    def _map_bounds(self) -> list[Any]:
        if "tables" in self._settings:
            return map_bounds(self._HELD, self._given, len(self._settings["tables"]))
        validate_rows(self._given[0])
        return [None]

    def _batch(self, tables: list[abft.EmbeddingBag]) -> abft.TableBatch | None:
        if "tables" not in self._settings:
            return None
        return abft.TableBatch(tables, self._settings["features"], pooled=self._settings["pooled"])


CARRIERS["tensors"] = Carrier
