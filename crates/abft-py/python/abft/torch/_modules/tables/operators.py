"""The ``op`` and ``ops`` of a module that lends its rows."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

import abft
from abft import _native
from abft._arrays import CODES, natural, typed
from abft._operator import raise_all

from ..._memory.extent import Extent
from ..._memory.guard import LOCK
from ..._memory.writes import write_rows
from .lender import Lender


def _owned() -> abft.EmbeddingBag:
    return abft.EmbeddingBag.__new__(abft.EmbeddingBag)


_owned.__module__ = "abft.torch._lender"


class LentTable(abft.EmbeddingBag):
    """One of a lender's operators, which follows the module first. A copy of it owns its rows."""

    __slots__ = ("_index", "_owner")
    _owner: Lender
    _index: int

    @classmethod
    def of(cls, lender: Lender, index: int) -> "LentTable":
        if (table := lender.faces.get(index)) is None:
            table = lender.faces[index] = cls.__new__(cls)
            table._owner, table._index, table.__dict__ = lender, index, vars(lender.ops[index])
        return table

    @property
    def _native(self) -> _native.Table:  # type: ignore[override]
        self._owner.sync()
        return self._owner.ops[self._index]._native

    @property
    def _shape(self) -> Any:  # type: ignore[override]
        self._owner.sync()
        return self._owner.ops[self._index]._shape

    def _place(self, row: int) -> tuple[Any, Any, int]:
        row, grip = natural("row", row, IndexError, self.rows), self._owner.holds[0].used
        return grip.guard, grip.region.spans[self._index].extent, row

    def _bytes(self, row: int) -> NDArray[np.uint8]:
        guard, extent, row = self._place(row)
        stored: NDArray[np.uint8] = extent.view(guard.memory)[row]
        return stored

    def set_row(self, row: int, data: ArrayLike) -> None:
        new = typed("data", data, CODES[:1]).reshape(1, -1)
        with LOCK:
            self._owner.settle()
            (guard, extent, row), stored = self._place(row), self._bytes(row)
            if new.size != stored.size:
                raise ValueError(f"there are {new.size} bytes, but {stored.size} in a row")
            # The new bytes may be a view of a row that is corrupted itself.
            offset = new.ctypes.data - guard.memory.ctypes.data
            spoiled = guard.corrupted(Extent(offset, 1, new.size, new.size))
            write_rows(guard, extent, np.array([row]), new, spoiled)

    def set_row_f32(self, row: int, values: ArrayLike) -> None:
        blank = np.zeros((1, self.dim))
        one = abft.EmbeddingBag.quantize(blank, bits=self.bits, layout=self.layout)
        one.set_row_f32(0, values)
        self.set_row(row, one.row(0))

    def _flip_row(self, row: int, byte: int, mask: int) -> None:
        stored = self._bytes(row)
        stored[natural("byte", byte, IndexError, stored.size)] ^= mask

    def __reduce__(self) -> tuple[Any, ...]:
        return _owned, (), self.__getstate__()


def tables_of(lender: Lender) -> list[LentTable]:
    if not lender.ops:
        lender.sync()
    return [LentTable.of(lender, index) for index in range(len(lender.ops))]


class AllTables:
    """The ``op`` of a module with several tables. It scrubs them all; ``ops`` has each one."""

    def __init__(self, lender: Lender) -> None:
        self._lender = lender

    def verify(self) -> None:
        """Scrubs all tables."""
        raise_all(self._lender.faults())

    def scrub(self, cursor: abft.ScrubCursor, size: int) -> None:
        """Verifies about ``size`` bytes of one table. A pass of ``cursor`` goes over them all."""
        tables, scrubs = tables_of(self._lender), self._lender.scrubs
        position, own = scrubs.pop(cursor, (0, abft.ScrubCursor()))
        # The caller's cursor walks the last table, and so counts a pass when that is done.
        walker = cursor if position == len(tables) - 1 else own
        passes = walker.passes
        try:
            tables[position].scrub(walker, size)
        finally:
            if walker.passes == passes:
                scrubs[cursor] = position, own
            elif walker is own:
                scrubs[cursor] = position + 1, abft.ScrubCursor()
