"""What a graph's operators make of the tensors that it passes: tables, or a packed operator."""

import contextlib
import json
import operator
from collections.abc import Iterable
from typing import Any, NamedTuple, cast

import numpy as np
from torch import Tensor

import abft
from abft import _native
from abft._faults import found_fault
from abft._operator import native_options

from .. import _torch_private as private
from .._core.holder import Holder, Part
from .._core.kernel import CARRIERS
from .._core.tensors import layout_of, version_of
from .._intent.lending import are_aliases
from .._memory.guard import LOCK
from .._memory.writes import Writes
from .._modules.packed.slot import Slot, skeleton
from .._modules.tables.lender import Lender


class Carrier(Holder):
    """Takes the place of a `LentModule` for a graph. ``stored`` has its tensors, and then, unless
    they are to be trusted, their check words."""

    def __init__(
        self, settings: str, stored: list[Tensor], live: Any = None, before: Any = ()
    ) -> None:
        """``live`` is the lender of the exported model, and ``before`` has holds to succeed."""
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
            return cast(Lender, self._live)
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

    def _description(self) -> Any:
        return self._settings

    def _validate(self) -> None:
        """A graph has only settings that its module had."""


CARRIERS["tensors"] = Carrier


class _Opened(NamedTuple):
    slot: Slot[Any]
    file: Tensor
    """It stays alive, so no other bytes can have its address."""
    seen: tuple[int, int]

    def has(self, file: Tensor) -> bool:
        is_unmoved = self.file.data_ptr() == self.seen[0]
        return is_unmoved and self.seen == (file.data_ptr(), version_of(file))


class Opener:
    """Opens the bytes once, and again only if it is given others. A table stays where it is."""

    def __init__(self, settings: str) -> None:
        self._saved = json.loads(settings)
        self._opened: _Opened | None = None
        self.counts = _native.Counts()

    def given(self, stored: list[Tensor], _: str = "") -> Slot[Any]:
        """Other bytes get another slot, since a call in another thread may be about to use this."""
        [file] = stored
        if (opened := self._opened) is None or not opened.has(file):
            self._opened = opened = self._open(file)
        return opened.slot

    def _open(self, file: Tensor) -> _Opened:
        saved = self._saved
        kind: Any = abft.Linear if saved["kind"] == "Linear" else abft.EmbeddingBag
        slot = Slot(skeleton(kind, tuple(saved["shape"]), abft.Options(**saved["options"])))
        op, slot.op.name, slot.op._source = slot.op, saved["name"], self.counts
        data, options = np.asarray(file.detach()), native_options(op.options)
        try:
            if isinstance(op, abft.Linear):
                native: Any = _native.Linear.from_bytes(data, options)
            else:
                native = _native.Table.resume(data, options)
            if native.shape() != op._shape:
                raise ValueError(f"they have shape {native.shape()}, expected {op._shape}")
        except ValueError as error:
            what = f"the graph's weights: {error}"
            fault = found_fault(type(op).__name__, "weights", "persistent", what)
            raise slot.report(fault) from None
        slot.install(native)
        return _Opened(slot, file.detach(), (file.data_ptr(), version_of(file)))

    def verify(self, stored: list[Tensor]) -> None:
        """A layer is opened again, since it has a packed copy of its bytes."""
        if (opened := self._opened) and isinstance(opened.slot.op, abft.Linear):
            opened.slot.op.verify()
            self._opened = None
        self.given(stored).op.verify()


CARRIERS["kind"] = lambda settings, _: Opener(settings)


class Carried(Holder):
    """The packed operator of a graph. ``target`` is that of its handle."""

    def __init__(self, target: Any, file: Tensor, settings: str) -> None:
        self._target, self._given = target, ([file], settings)
        self.name, self.counts = json.loads(settings)["name"], target.counts

    key = property(lambda self: self._given[0][0].data_ptr())

    def _native(self) -> Any:
        with contextlib.suppress(abft.SoftError):  # The next pass tells of bytes that do not open.
            return self._target.given(*self._given).op._native

    def scrub_parts(self) -> list[Part]:
        return [Part(self._target.given(*self._given).memory()[1], self._native)]

    def verify(self) -> None:
        """A model's own slot would not read the graph's bytes."""
        stored, settings = self._given
        opener = self._target if isinstance(self._target, Opener) else Opener(settings)
        opener.counts = self.counts
        opener.verify(stored)
