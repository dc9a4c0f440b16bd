"""The check words of a piece of memory, whichever modules read it."""

import threading
import weakref
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

import abft
from abft import _native
from abft._bag import Layout
from abft._operator import DEFAULTS, native_options, refusal

from .._core.tensors import DTYPES, has_bytes, untraced, version_of
from .._core.walk import plain_tensors
from .._patches import at_fork
from .extent import NO_ROWS, Extent, Rows

LOCK = threading.RLock()
"""Held while check words are made, renewed or scrubbed. A lookup does not take it."""

at_fork(after_in_child=LOCK._at_fork_reinit)  # type: ignore[attr-defined]

_BLOCK = 1024

IF_MEANT = ". If you changed them yourself, call abft.torch.refresh(model)"
REPAIR = f"load good weights with load_state_dict, or rewrite a table's rows with set_row{IF_MEANT}"


class Span(NamedTuple):
    """Rows of one format, each with a check word."""

    extent: Extent
    layout: Layout
    bits: int
    dim: int
    is_table: bool = True
    """Whether its rows mean anything to the user."""

    @property
    def kind(self) -> tuple[Any, ...]:
        """All but its place. Check words depend on no more than this and the bytes."""
        return self.extent.rows, self.layout, self.bits, self.dim


def rows_of(tensor: Tensor) -> Span | None:
    """The rows of a float matrix, if a table can read them where they are."""
    if tensor.ndim != 2 or tensor.dtype not in DTYPES:
        return None
    (rows, dim), item = tensor.shape, tensor.element_size()
    stride = tensor.stride(0) if rows > 1 else dim
    if stride < dim or (dim > 1 and tensor.stride(1) != 1):
        return None
    extent = Extent(int(tensor.storage_offset()) * item, rows, dim * item, stride * item)
    return Span(extent, "bfloat" if tensor.dtype is torch.bfloat16 else "float", 8 * item, dim)


def blocks_of(tensor: Tensor) -> tuple[Span, ...]:
    """Any tensor whose values have two bytes or more, in blocks that pass for rows."""
    whole = Extent.around(tensor)
    count, rest = divmod(whole.size - whole.size % 2, _BLOCK)
    parts = (whole.start, count, _BLOCK, _BLOCK), (whole.start + count * _BLOCK, 1, rest, rest)
    return tuple(Span(Extent(*it), "bfloat", 16, it[2] // 2, False) for it in parts if all(it[1:3]))


def runs_of(rows: range | Rows, without: Rows = NO_ROWS) -> Rows:
    """``[n, 2]`` bounds of these rows. Those to leave out are in order, and among them."""
    if isinstance(rows, range):
        return np.stack([np.append(rows.start, without + 1), np.append(without, rows.stop)], 1)
    rows = np.setdiff1d(rows, without)
    return np.stack([rows, rows + 1], 1)


def _bounds(parts: Iterable[Any]) -> Rows:
    return np.array([[it.extent.start, it.extent.end] for it in parts], np.int64).reshape(-1, 2)


def _near(bounds: Rows, extent: Extent) -> Any:
    return np.flatnonzero((bounds[:, 0] < extent.end) & (extent.start < bounds[:, 1])).tolist()


class Region:
    """The check words of some spans of a storage. It does not keep the storage alive."""

    def __init__(self, guard: Any, spans: tuple[Span, ...], name: str, words: Any = None) -> None:
        self._storage, self.spans, self.name = guard.storage, spans, name
        self._firsts = np.cumsum([0, *(span.extent.rows for span in spans)])
        self.bounds = _bounds(spans)
        self.what, self.is_weight = "a tensor", False
        self.counts: _native.Counts | None = None
        """Those of its holder, which tell whose fault it is."""
        self.generation, self.is_edited = 0, False
        """The first counts changes. While it `is_edited`, a mismatch may be a deliberate write."""
        if words is None:
            # torch.export.save fails on an empty tensor that NumPy made.
            with untraced():
                words = torch.empty(int(self._firsts[-1]), dtype=torch.int64, device="cpu")
        self.words: Tensor = words

    def words_of(self, span: int) -> NDArray[np.int64]:
        with untraced():
            return self.words.numpy()[self._firsts[span] : self._firsts[span + 1]]

    def table(self, span: int, pruning_map: Any = None, options: Any = DEFAULTS) -> _native.Table:
        """A table on the addresses of now. It must not be used once the rows or words move."""
        extent, *row, _ = self.spans[span]
        rows = memory_of(self._storage())[extent.start : extent.end]
        words, shape = self.words_of(span).view(np.uint8), (*row, extent.stride)
        return _native.Table.lent(rows, words, shape, pruning_map, native_options(options))

    def corrupted(self, span: int, rows: range | Rows) -> Rows:
        return self.table(span).corrupted_rows(runs_of(rows))

    def renew(self, span: int, runs: Rows) -> None:
        self.generation += 1
        self.table(span).accept_rows(runs)

    def begin_edit(self) -> bool:
        """Returns what `is_edited` must be again once the words are renewed."""
        before, self.is_edited, self.generation = self.is_edited, True, self.generation + 1
        return before

    def refuse_edited(self) -> None:
        """Raises if an edit has left rows without their words. That is no fault of the machine."""
        for at, span in enumerate(self.spans if self.is_edited else ()):
            if len(self.corrupted(at, range(span.extent.rows))):
                raise RuntimeError(
                    f"{self.name}: {self.what} was written in place, or its load did not end. Load "
                    "it again, or call abft.torch.refresh(model). For a package, export it again"
                )
        self.is_edited = False

    def condemn(self, span: int, rows: Rows) -> None:
        """Makes rows fail that have just got their words, but hold corrupted bytes."""
        self.words_of(span)[rows] ^= -1

    def describe(self, fault: abft.SoftError, span: int) -> None:
        """A fault in blocks that only pass for rows is said to be in their tensor."""
        if not self.spans[span].is_table:
            what = f"{self.what} does not match its check words"
            fault.args = (f"persistent soft error: {what}; load the weights again{IF_MEANT}",)
            fault.cause, fault.stored_rows = "parameters", ()
            if self.is_weight:
                fault.operator, fault.cause = "FloatLinear", "weights"

    def fault(self, span: int) -> abft.SoftError | None:
        self.refuse_edited()
        try:
            self.table(span).verify()
        except abft.SoftError as fault:
            self.describe(fault, span)
            fault.module = self.name
            return fault.with_traceback(None)
        return None


def memory_of(storage: Any) -> NDArray[np.uint8]:
    """The bytes of a storage. From now on it cannot be resized, but it can still move."""
    with untraced():
        return torch.empty(0, dtype=torch.uint8, device="cpu").set_(storage).numpy()


class Guard:
    """Knows all regions of one storage, and lives as long as that."""

    def __init__(self, storage: torch.UntypedStorage) -> None:
        self.storage = weakref.ref(storage)
        self.users: weakref.WeakKeyDictionary[Any, Region] = weakref.WeakKeyDictionary()
        self.retired: list[Region] = []
        """Regions that were corrupted when they were left, and still are if a module returns."""
        self.witnesses: list[Tensor] = []
        """Empty tensors with the version counters of the tensors that modules have had here."""
        self.handed_out = WeakIdKeyDictionary()
        """The tensors of states that lie in this storage, each with its `Mark`."""
        self._places: tuple[list[Any], Rows] | None = None
        """References to those, and their bounds. A storage may have thousands."""

    def hand_out(self, tensor: Tensor, mark: Any) -> None:
        self.handed_out[tensor], self._places = mark, None

    def marks(self, extent: Extent) -> list[tuple[Tensor, Any]]:
        """Those of `handed_out` that reach between the ends of ``extent``."""
        if self._places is None:
            items = list(self.handed_out.items())
            self._places = [weakref.ref(it) for it, _ in items], _bounds(it for _, it in items)
        tensors = (self._places[0][at]() for at in _near(self._places[1], extent))
        return [(it, self.handed_out[it]) for it in tensors if it is not None]

    @staticmethod
    def find(tensor: Any) -> "Guard | None":
        return vars(tensor.untyped_storage()).get("_abft_guard") if has_bytes(tensor) else None

    @classmethod
    def of(cls, tensor: Tensor) -> "Guard":
        storage = tensor.untyped_storage()
        guard: Guard = vars(storage).setdefault("_abft_guard", cls(storage))
        return guard

    @property
    def memory(self) -> NDArray[np.uint8]:
        return memory_of(self.storage())

    def regions(self, retired: bool) -> list[Region]:
        return list(dict.fromkeys([*self.users.values(), *(self.retired if retired else ())]))

    def region_of(self, spans: tuple[Span, ...]) -> Region | None:
        return next((it for it in self.regions(True) if it.spans == spans), None)

    def spans(self, extent: Extent, retired: bool) -> Iterator[tuple[Region, int, range]]:
        """Each span near ``extent``, with the rows that may be in it."""
        for region in self.regions(retired):
            for index in _near(region.bounds, extent):
                if rows := region.spans[index].extent.between(extent):
                    yield region, index, rows

    def corrupted(self, extent: Extent) -> Rows:
        """The rows of ``extent`` that share bytes with a corrupted row."""
        used = (region.spans[index].extent for region, index, _ in self.spans(extent, False))
        found = NO_ROWS
        for region, index, rows in self.spans(extent, not any(it.contains(extent) for it in used)):
            own = region.spans[index].extent
            bad = extent.meeting(own.starts(region.corrupted(index, rows)), own.size)
            found = np.union1d(found, bad)
        return found

    def new_region(self, spans: tuple[Span, ...], name: str) -> Region:
        """Takes these bytes on trust, but for those that another region knows to be corrupted."""
        region = Region(self, spans, name)
        for index, span in enumerate(spans):
            region.renew(index, runs_of(range(span.extent.rows)))
            region.condemn(index, self.corrupted(span.extent))
        return region


def refuse_corrupted(values: Iterable[object]) -> None:
    """Raises if any of these tensors is in a corrupted table, before it is saved or copied."""
    spans = {
        (region, index): None
        for tensor in plain_tensors(list(values))
        if (guard := Guard.find(tensor))
        for region, index, _ in guard.spans(Extent.around(tensor), False)
    }
    for region, index in spans:
        if fault := region.fault(index):
            raise refusal(fault, REPAIR, region.counts)


class Grip:
    """A tensor and its region. It keeps both alive."""

    def __init__(self, tensor: Tensor, region: Region, is_private: bool) -> None:
        self.view, self.region, self.guard = tensor.detach(), region, Guard.of(tensor)
        self.version = version_of(tensor) if is_private else None
        """That of a tensor that is only passing through, whose writes nobody announces."""
        if not is_private:
            self.guard.users[self] = region

    def still_covers(self, guard: Guard, spans: tuple[Span, ...]) -> bool:
        """Whether it is of a tensor that passed through with these rows, and is unwritten since."""
        is_alike = self.guard is guard and self.region.spans == spans
        return is_alike and self.version == version_of(self.view)

    def corrupted(self) -> list[tuple[Rows, int]]:
        """For each span, where its corrupted rows start, and their size."""
        region, extents = self.region, enumerate(span.extent for span in self.region.spans)
        return [(it.starts(region.corrupted(at, range(it.rows))), it.size) for at, it in extents]
