"""Deliberate writes. Nothing else renews a check word.

A row gets a new word if it was intact before the write, or if all of it was written. It keeps its
old one, and so fails, if it was filled from a row that is corrupted itself.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from abft._operator import LOG

from .extent import NO_ROWS, Extent, Rows
from .guard import LOCK, Guard, Region, runs_of


def corrupted_indices(source: object) -> Rows:
    """The ``i`` for which ``source[i]`` is in a corrupted row."""
    if (guard := Guard.find(source)) is None:
        return NO_ROWS
    assert isinstance(source, Tensor)
    if len(indices := guard.corrupted(Extent.by_index(source))):
        LOG.error("%d rows were copied from corrupted ones, and will fail too", len(indices))
    return indices


def _renew(guard: Guard, region: Region, span: int, runs: Rows) -> None:
    region.renew(span, runs)
    extent, runs = region.spans[span].extent, runs[runs[:, 0] < runs[:, 1]]
    sizes = (runs[:, 1] - runs[:, 0] - 1) * extent.stride + extent.size
    for _, mark in guard.marks(extent):
        mark.renewed(guard, extent.starts(runs[:, 0]), sizes)


class _Touched:
    """The rows of one span that are being written."""

    def __init__(self, guard: Guard, extent: Extent, rows: range, suspect: Rows) -> None:
        self.guard, self.extent, self.rows = guard, extent, rows
        self.suspect = suspect
        """Those that were corrupted before."""
        self.known = np.zeros(len(suspect), np.int64)
        """How many bytes of each of these are right again."""
        self.parts: list[Extent] = []
        self.spoiled = NO_ROWS

    def cover(self, part: Extent, but: Rows = NO_ROWS) -> None:
        """All bytes of ``part`` are right, other than those in its rows ``but``."""
        gained = part.shared(self.extent.starts(self.suspect), self.extent.size)
        gained[np.isin(self.suspect, self.extent.meeting(part.starts(but), part.size))] = 0
        if all(part.is_apart_from(other) for other in self.parts):
            self.known += gained
        else:
            self.known = np.maximum(self.known, gained)
        self.parts.append(part)

    def runs(self) -> Rows:
        kept = np.union1d(self.suspect[self.known < self.extent.size], self.spoiled)
        return runs_of(self.rows, kept[(self.rows.start <= kept) & (kept < self.rows.stop)])


class Writes:
    """Writes that belong together, such as those of a row's codes, scale and bias. It needs `LOCK`.

    Each region `is_edited` until `finish`, so an interrupt or a fork leaves no false alarm behind.
    """

    def __init__(self) -> None:
        self._touched: dict[tuple[Region, int], _Touched] = {}
        self._written: dict[Region, bool] = {}

    def finish(self) -> None:
        while self._touched:
            (region, span), touched = self._touched.popitem()
            _renew(touched.guard, region, span, touched.runs())
        while self._written:
            region, region.is_edited = self._written.popitem()

    @contextlib.contextmanager
    def to(self, guard: Guard, extent: Extent, replaces: bool, spoiled: Any) -> Iterator[None]:
        """The body writes within ``extent``, and if it ``replaces`` and ends well, all of it.

        ``spoiled`` has the starts and the size of the runs that it fills with corrupted bytes.
        """
        spans = [(r, i, rows, r.spans[i].extent) for r, i, rows in guard.spans(extent, True)]
        if any((it := self._touched.get((r, i))) and it.rows != rows for r, i, rows, _ in spans):
            self.finish()
        whole = {(r, i) for r, i, _, own in spans if replaces and extent.contains(own)}
        for region, index, rows, own in spans:
            if (key := (region, index)) not in whole and key not in self._touched:
                self._touched[key] = _Touched(guard, own, rows, region.corrupted(index, rows))
        regions = {it[0] for it in spans}
        edits = {it: self._written.pop(it, it.begin_edit()) for it in regions}
        yield
        for region, index, rows, own in spans:
            if (key := (region, index)) in whole:
                self._touched[key] = _Touched(guard, own, rows, NO_ROWS)
            elif replaces:
                self._touched[key].cover(extent)
            touched = self._touched[key]
            touched.spoiled = np.union1d(touched.spoiled, own.meeting(*spoiled))
        for tensor, mark in guard.marks(extent) if replaces else ():
            mark.replaced(tensor, extent)
        self._written.update(edits)

    def vouch(self, guard: Guard, extent: Extent, but: Rows) -> None:
        """The bytes of ``extent`` are as they were when last verified, except in these rows."""
        for region, index, _ in guard.spans(extent, True):
            if touched := self._touched.get((region, index)):
                touched.cover(extent, but)

    def trust(self, guard: Guard, extent: Extent) -> None:
        """The user has written all of ``extent``."""
        with self.to(guard, extent, True, (NO_ROWS, 0)):
            pass

    @contextlib.contextmanager
    def to_tensor(self, tensor: Tensor, replaces: bool, source: object = None) -> Iterator[None]:
        if (guard := Guard.find(tensor)) is None:
            yield
            return
        if (other := Guard.find(source)) and any(it in self._written for it in other.regions(True)):
            self.finish()
        indices, runs = corrupted_indices(source), Extent.by_index(tensor)
        if len(indices) and getattr(source, "shape", None) != tensor.shape:
            indices = np.arange(runs.rows)
        exact, spoiled = Extent.of(tensor), (runs.starts(indices), runs.size)
        with self.to(guard, exact or Extent.around(tensor), replaces and bool(exact), spoiled):
            yield


def write_rows(
    guard: Guard, extent: Extent, rows: Rows, values: NDArray[np.uint8], spoiled: Rows = NO_ROWS
) -> None:
    """Writes ``values[i]`` to the start of ``rows[i]``. ``spoiled`` has the corrupted ``i``."""
    starts, size, renewed = extent.starts(rows), values.shape[1], []
    with LOCK:
        for region, index, _ in guard.spans(extent, True):
            own = region.spans[index].extent
            touched = own.meeting(starts, size)
            suspect = region.corrupted(index, touched)
            # The row of `extent` in which each suspect one starts, and how far in.
            row, column = np.divmod(own.starts(suspect) - extent.start, extent.stride)
            is_replaced = np.isin(row, rows) & (column + own.size <= size)
            kept = np.union1d(suspect[~is_replaced], own.meeting(starts[spoiled], size))
            renewed.append((region, index, runs_of(touched, kept)))
        edits = {it: it.begin_edit() for it in {region for region, *_ in renewed}}
        extent._replace(size=size).view(guard.memory)[rows] = values
        for each in renewed:
            _renew(guard, *each)
        for region, before in edits.items():
            region.is_edited = before
