"""The checked embedding table."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _native
from ._arrays import CODES, integers, natural, ranked, reals, typed
from ._bags import Bags, Dtype, output, shape_of
from ._faults import SoftError
from ._operator import DEFAULTS, Operator, Options, get_num_threads, native_options

Layout = Literal["fused", "tbe", "float", "bfloat"]

# The layout of an array of floats. NumPy has no bfloat16, so its bits come as uint16.
FLOAT_ROWS: dict[np.dtype[Any], Layout] = {
    np.dtype(np.float32): "float",
    np.dtype(np.float16): "float",
    np.dtype(np.uint16): "bfloat",
}


def watched_many(
    call: Callable[..., SoftError | None], tables: Sequence["EmbeddingBag"], *args: object
) -> None:
    """Makes a native call on many tables, and names and logs each of its faults."""
    try:
        if recovered := call(*args):
            _report(recovered, tables)
    except SoftError as fault:
        _report(fault, tables)
        raise


def _report(first: SoftError, tables: Sequence["EmbeddingBag"]) -> None:
    for fault in (first, *first.others):
        tables[fault.table or 0]._log(fault, recovered=fault.persistence == "transient")


def _whole_row(stride: int, bits: int, layout: Layout) -> int:
    """The dimension of quantized rows of ``stride`` bytes, if they have no padding."""
    if layout in FLOAT_ROWS.values():
        raise ValueError(f"rows of the layout {layout!r} that are given as bytes need dim")
    parameters = 8 if (bits, layout) == (8, "fused") else 4
    dim = max(stride - parameters, 0) * 8 // max(bits, 1)
    if layout == "tbe" and stride % 8 == 0:
        warnings.warn(
            f"rows of {stride} bytes are read as {dim} values, but FBGEMM may have padded them: "
            "give dim",
            stacklevel=3,
        )
    return dim


def _in_a_tensor(owner: object) -> bool:
    while isinstance(owner, np.ndarray):
        owner = owner.base
    return hasattr(owner, "share_memory_")


def _pruning_map(entries: ArrayLike | None) -> NDArray[Any] | None:
    return None if entries is None else ranked("pruning_map", integers("pruning_map", entries), 1)


class EmbeddingBag(Operator):
    """A table of quantized or float rows, each under a check word.

    ``rows`` is uint8 ``[rows, bytes]``, as from PyTorch's ``embedding_bag_*_prepack``: by default
    of 8 ``bits`` in the ``layout`` ``"fused"``. Give ``dim`` if the rows are padded. Or it is
    ``[rows, dim]`` of float32, of float16, or with ``layout="bfloat"`` of bfloat16 bits as uint16.

    ``pruning_map`` sends an index to a row, or with -1 to none. With ``borrow``, the rows stay
    where they are, as in a ``numpy.memmap``. Their memory must then not be written, resized or
    unmapped.
    """

    __module__ = "abft"
    _KIND = _native.Table
    _REPAIR = "rewrite each of the fault's stored_rows with set_row, or load good weights"
    _owner: Any = None
    """If its rows can move, that which follows them: ``sync()`` comes before each native call."""
    _native: _native.Table
    _shape: tuple[int, int, int, Layout]

    def __init__(
        self,
        rows: ArrayLike,
        *,
        bits: int | None = None,
        dim: int | None = None,
        layout: Layout | None = None,
        pruning_map: ArrayLike | None = None,
        borrow: bool = False,
        options: Options = DEFAULTS,
    ) -> None:
        array = ranked("rows", typed("rows", rows, (CODES[0], *FLOAT_ROWS)), 2)
        if borrow and _in_a_tensor(array):
            raise TypeError("cannot borrow the rows of a torch.Tensor, whose memory can move")
        if own := FLOAT_ROWS.get(array.dtype):
            if (layout or "float") != own or bits not in (None, 8 * array.itemsize):
                given = f"layout={layout!r} and bits={bits}"
                raise TypeError(f"rows has dtype {array.dtype}, which does not go with {given}")
            layout, bits, dim = own, 8 * array.itemsize, array.shape[1] if dim is None else dim
            array = array.view(np.uint8)
        layout, bits = layout or "fused", natural("bits", 8 if bits is None else bits, limit=33)
        if dim is None:
            dim = _whole_row(array.shape[1], bits, layout)
        shape = (layout, bits, natural("dim", dim), array.shape[1])
        entries, settings = _pruning_map(pruning_map), native_options(options)
        self._adopt(_native.Table(array, shape, borrow, entries, settings), options)

    @classmethod
    def quantize(
        cls,
        values: ArrayLike,
        *,
        bits: int = 8,
        layout: Layout = "fused",
        pruning_map: ArrayLike | None = None,
        options: Options = DEFAULTS,
    ) -> "EmbeddingBag":
        """A table from ``[rows, dim]`` floats, with the bytes of PyTorch's prepacking.

        The layouts ``"float"`` (32 or 16 ``bits``) and ``"bfloat"`` (16) round to nearest.
        """
        array = ranked("values", reals("values", values), 2)
        shape = (layout, natural("bits", bits, limit=33), array.shape[1], None)
        entries, settings = _pruning_map(pruning_map), native_options(options)
        return cls.__new__(cls)._adopt(
            _native.Table(array, shape, False, entries, settings), options
        )

    @property
    def rows(self) -> int:
        """The number of stored rows."""
        return self._shape[0]

    @property
    def dim(self) -> int:
        """The number of values in a row."""
        return self._shape[1]

    @property
    def bits(self) -> int:
        """The width of a value: 8, 4 or 2 for codes, and 32 or 16 for floats."""
        return self._shape[2]

    @property
    def layout(self) -> Layout:
        """Whether scale and bias follow the codes (``"fused"``) or lead them (``"tbe"``), or the
        rows hold IEEE floats (``"float"``) or bfloat16 (``"bfloat"``)."""
        return self._shape[3]

    def run(self, bags: Bags, *, dtype: Dtype = "float32") -> NDArray[Any]:
        """One row for each bag. NumPy has no bfloat16, so its bits come as uint16."""
        shape_of(bags)
        return self._run(bags, dtype, get_num_threads())

    def _run(self, bags: Bags, dtype: Dtype, threads: int) -> NDArray[Any]:
        out = output(bags._shape + self._shape[1:2], dtype)
        self._watched(self._native.run, self._counts, threads, bags._native, out)
        return out

    @staticmethod
    def run_many(
        lookups: Sequence[tuple["EmbeddingBag", Bags]], *, dtype: Dtype = "float32"
    ) -> NDArray[Any]:
        """Pools as many bags from each table. Row b of the result holds bag b of every table."""
        if not lookups:
            raise ValueError("there are no lookups")
        if not all(isinstance(t, EmbeddingBag) and isinstance(b, Bags) for t, b in lookups):
            raise TypeError("each lookup must be an abft.EmbeddingBag and its abft.Bags")
        tables = [table for table, _ in lookups]
        out = output((*lookups[0][1]._shape, sum(table.dim for table in tables)), dtype)
        natives, bags = [(t._native, t._counts) for t in tables], [b._native for _, b in lookups]
        watched_many(_native.run_many, tables, get_num_threads(), natives, bags, out)
        return out

    def row(self, row: int) -> NDArray[np.uint8]:
        """The verified bytes of a stored row."""
        return self._watched(self._native.row, natural("row", row, IndexError))

    def set_row(self, row: int, data: ArrayLike) -> None:
        """Replaces a stored row by its uint8 bytes, as `row` gives them, and protects it."""
        self._native.set_row(natural("row", row, IndexError), typed("data", data, CODES[:1]))

    def set_row_f32(self, row: int, values: ArrayLike) -> None:
        """Quantizes or rounds ``values``, and replaces a stored row by them."""
        self._native.set_row(natural("row", row, IndexError), reals("values", values))

    def _flip_row(self, row: int, byte: int, mask: int) -> None:
        self._native.flip_row(row, byte, mask)

    def __repr__(self) -> str:
        shape = f"rows={self.rows}, dim={self.dim}, bits={self.bits}"
        return f"abft.EmbeddingBag({shape}, backend={self.backend!r})"
