"""Tables on the tensors that a graph passes to its operators."""

import json
import operator
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

import abft

from .._runtime.graph import CARRIERS, options_from
from .._runtime.tensors import DTYPES, version_of
from .extent import Extent
from .guard import LOCK, Span, blocks_of, rows_of
from .hold import Hold
from .lender import Lender


def float_spans(tensor: Tensor) -> tuple[Span, ...]:
    return (span,) if (span := rows_of(tensor)) else blocks_of(tensor)


def validate_rows(weight: Tensor) -> None:
    if weight.dtype not in DTYPES:
        raise ValueError(f"the weights have dtype {weight.dtype}, not one of {list(DTYPES)}")
    if rows_of(weight) is None:
        raise ValueError(
            f"the weights have shape {tuple(weight.shape)} and strides {weight.stride()}, "
            "expected rows that are each contiguous"
        )


def packed_spans(tables: list[Any], tensor: Tensor) -> tuple[Span, ...]:
    """Each table is its start, rows, bytes of a row, stride, layout, bits and dimension."""
    spans = []
    for start, rows, size, stride, *kind in tables:
        if tensor.is_cpu and start + rows * stride > tensor.numel():
            raise ValueError(f"a table ends beyond the {tensor.numel()} bytes of weights_host")
        spans.append(Span(Extent(int(tensor.storage_offset()) + start, rows, size, stride), *kind))
    return tuple(spans)


def map_bounds(names: tuple[str, ...], tensors: list[Tensor], count: int) -> list[Any]:
    """Each table's part of the pruning maps, from the rows, the maps and their offsets."""
    for at, (name, tensor) in enumerate(zip(names, tensors, strict=True)):
        kinds = (torch.int32, torch.int64) if at else (torch.uint8,)
        if tensor.ndim != 1 or not tensor.is_contiguous() or tensor.dtype not in kinds:
            raise ValueError(f"its {name} is not a contiguous vector of one of {kinds}")
    size = tensors[1].numel()
    bounds = tensors[2].tolist() if size else [0] * (count + 1)
    if len(bounds) != count + 1 or sorted([0, *bounds, size]) != [0, *bounds, size]:
        raise ValueError(f"its {names[2]} {bounds} do not divide {size} entries in {count}")
    return [
        (start, end) if start < end else None
        for start, end in zip(bounds, bounds[1:], strict=False)
    ]


def _same(first: Tensor, second: Tensor) -> bool:
    return first is second or (
        (first.data_ptr(), first.shape, first.stride(), first.dtype)
        == (second.data_ptr(), second.shape, second.stride(), second.dtype)
    )


class Carrier:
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
        options = [options_from(it) for it in self._settings["options"]]
        saved: Any = [(None, words) for words in stored[count:]] or None
        self.lender = Lender(self, options, self._settings["name"], saved)
        self.holds = self.lender.holds
        for hold, other in zip(self.holds, before, strict=False):
            hold.succeed(other)
        self.settle()

    def given(self, stored: list[Tensor], _: str = "") -> Lender:
        """The model's own tables if these are its tensors, so that it has the counts."""
        if self._live is not None and (own := self._live.module_tensors()):
            if all(map(_same, own, stored)):
                if not self.holds[0].is_current(self._own[0]):
                    self.settle()  # A scrubber of the graph reads what these holds have.
                return self._live
        # A graph passes detached aliases, which would be taken for weights that only pass through.
        is_own = all(map(_same, self._own, stored))
        self._given = self._own if is_own else stored[: len(self._HELD)]
        return self.lender

    def owns(self, tensors: list[Tensor]) -> bool:
        return all(map(operator.is_, self._own, tensors))

    def settle(self) -> None:
        """Follows its own tensors, whichever it was given last."""
        with LOCK, torch._C.DisableTorchFunctionSubclass():
            self._given = self._own
            self.lender.settle()

    def successor(self, tensors: list[Tensor]) -> "Carrier":
        """For the tensors that are assigned in the place of its own."""
        return Carrier(json.dumps(self._settings), tensors, self._live, self.holds)

    def faults(self) -> list[abft.SoftError]:
        return self.lender.faults()

    def _look(self) -> tuple[Any, ...]:
        rows, *maps = self._given
        edits = [(it.data_ptr(), version_of(it)) for it in maps]
        return rows.data_ptr(), rows.shape, rows.stride(), rows.dtype, edits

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


class Gate:
    """The target of the handle of a `LentModule`, for a graph that passes tensors along."""

    def __init__(self, lender: Lender) -> None:
        self.lender, self._settings = lender, ""
        self._carrier: Carrier | None = None
        self._follows = -1

    def given(self, stored: list[Tensor], settings: str) -> Lender:
        own = self.lender.module_tensors()
        if own and all(map(_same, own, stored)):
            self._carrier = None
            return self.lender
        if own and not settings:
            self._settings = self.lender.settings()
        elif not (settings or self._settings):
            return self.lender  # The module is gone, and the graph has what was its own.
        if self._carrier is None or self._follows != self.lender.follows:
            # It starts from the model's tensors, so that a copy of a corrupted row is noticed.
            self._carrier = Carrier(settings or self._settings, own or stored)
            self._follows = self.lender.follows
        return self._carrier.given(stored)
