"""Tables whose rows stay in a tensor of PyTorch's.

A tensor's memory can move, as in ``share_memory_``, so its address is compared before each use.
"""

import weakref
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

import abft

from .. import _native
from .._arrays import CODES, natural, typed
from .._bag import Layout
from .._operator import native_options


class Place(NamedTuple):
    """One table in a tensor."""

    rows: Tensor
    """A view of its bytes, ``[rows, stride]``."""
    layout: Layout
    bits: int
    dim: int
    pruning_map: NDArray[Any] | None = None


def _owned() -> abft.EmbeddingBag:
    return abft.EmbeddingBag.__new__(abft.EmbeddingBag)


class LentTable(abft.EmbeddingBag):
    """Holds the check words of such a table. A copy of it owns its rows."""

    _MOVABLE = True

    def __init__(self, place: Place, options: abft.Options, name: str) -> None:
        rows, layout, bits, dim, pruning_map = self._place = place
        self._address, self.name = rows.data_ptr(), name
        shape, settings = (layout, bits, dim, rows.shape[1]), native_options(options)
        self._adopt(_native.Table(rows.numpy(), shape, True, pruning_map, settings), options)

    @property
    def _native(self) -> _native.Table:
        self._follow()
        return self._table

    @_native.setter
    def _native(self, table: Any) -> None:
        self._table: _native.Table = table

    def _follow(self) -> None:
        if (address := self._place.rows.data_ptr()) != self._address:
            self._table.follow_rows(self._place.rows.numpy())
            self._address = address

    def _bytes(self, row: int) -> NDArray[np.uint8]:
        """A row without its padding."""
        size = -(-self.dim * self.bits // 8) + 4 * (self.layout == "tbe")
        row = natural("row", row, IndexError, self.rows)
        view: NDArray[np.uint8] = self._place.rows.numpy()[row, :size]
        return view

    def set_row(self, row: int, data: ArrayLike) -> None:
        stored, new = self._bytes(row), typed("data", data, CODES[:1])
        if new.size != stored.size:
            raise ValueError(f"there are {new.size} bytes, but {stored.size} in a row")
        stored[:] = new.reshape(-1)
        self._native.accept_rows([row])

    def set_row_f32(self, row: int, values: ArrayLike) -> None:
        one = abft.EmbeddingBag.quantize(
            np.zeros((1, self.dim)), bits=self.bits, layout=self.layout
        )
        one.set_row_f32(0, values)
        self.set_row(row, one.row(0))

    def _flip_row(self, row: int, byte: int, mask: int) -> None:
        stored = self._bytes(row)
        stored[natural("byte", byte, IndexError, stored.size)] ^= mask

    def __reduce__(self) -> tuple[Any, ...]:
        return _owned, (), self.__getstate__()


class AllTables:
    """The ``op`` of a module with several tables. It scrubs them all; ``ops`` has each one."""

    def __init__(self, lender: "Lender") -> None:
        self._lender = lender

    def verify(self) -> None:
        """Scrubs all tables."""
        self._lender.verify()

    def scrub(self, cursor: abft.ScrubCursor, size: int) -> None:
        """Verifies about ``size`` bytes of one table. A pass of ``cursor`` goes over them all."""
        tables, scrubs = self._lender.tables, self._lender.scrubs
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


class Lender:
    """The tables of a module, kept in step with its tensor. It does not keep the module alive."""

    def __init__(self, module: Any, options: list[abft.Options], name: str) -> None:
        self._module, self._options, self.name = weakref.ref(module), options, name
        self._view, self._address = torch.empty(0, device="cpu"), -1
        self._tables: list[LentTable] = []
        self.batch: abft.TableBatch | None = None
        self.scrubs: dict[abft.ScrubCursor, tuple[int, abft.ScrubCursor]] = {}
        """For each pass of `AllTables.scrub` that is under way, its table and its place in that."""

    @property
    def options(self) -> list[abft.Options]:
        return [table.options for table in self._tables] or self._options

    @property
    def tables(self) -> list[LentTable]:
        self.sync()
        return self._tables

    @property
    def op(self) -> LentTable | AllTables:
        return tables[0] if len(tables := self.tables) == 1 else AllTables(self)

    def sync(self) -> bool:
        """Follows rows that have moved. Says whether the module has a new tensor, which is then
        taken as it is."""
        module = self._module()
        address = self._view.data_ptr()
        if module is not None and (module._memory().data_ptr() != address or not self._tables):
            self.bind()
            return True
        if address != self._address:
            for table in self._tables:
                table._follow()
            self._address = address
        return False

    def bind(self) -> None:
        """Takes all check words from the module's tensor."""
        module: Any = self._module()
        memory = module._memory()
        if not memory.is_cpu:
            raise ValueError(f"the weights of {self.name} are on {memory.device}, not on the CPU")
        places = zip(module._places(), self.options, strict=True)
        self._tables = [LentTable(place, options, self.name) for place, options in places]
        self.batch = module._batch(self._tables)
        self._view, self._address = memory.detach(), memory.data_ptr()

    def accept(self, table: int, rows: list[int] | None = None) -> None:
        """Takes these rows as they are now, or with ``None`` the whole table."""
        if not self.sync():
            self._tables[table]._native.accept_rows(rows)

    def verify(self) -> None:
        for table in self.tables:
            table.verify()
