"""The checked embedding table."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _native
from ._arrays import CODES, integers, natural, ranked, reals, typed
from ._faults import SoftError
from ._operator import DEFAULTS, Operator, Options, get_num_threads, log_fault, native_options

Dtype = Literal["float32", "float16", "bfloat16"]
Layout = Literal["fused", "tbe"]

DTYPES = {"float32": np.float32, "float16": np.float16, "bfloat16": np.uint16}
OFFSETS, STARTS, LENGTHS, SINGLES = range(4)


class Bags:
    """A batch of bags of row indices. An empty bag gives zeros.

    Bag b starts at ``offsets[b]``, and the last runs to the end unless ``include_last_offset``
    says that ``offsets`` has one more entry. Or it has the next ``lengths[b]`` indices. With
    neither, nothing is pooled: each index gives one row.
    """

    __module__ = "abft"
    __slots__ = ("_native", "_shape")

    def __init__(
        self,
        indices: ArrayLike,
        offsets: ArrayLike | None = None,
        *,
        include_last_offset: bool = False,
        lengths: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        mode: Literal["sum", "mean"] = "sum",
        padding_idx: int | None = None,
    ) -> None:
        if mode not in ("sum", "mean"):
            raise ValueError(f"mode is {mode!r}, not 'sum' or 'mean'")
        indices = integers("indices", indices)
        if offsets is not None:
            if lengths is not None:
                raise ValueError("both offsets and lengths are given")
            how = OFFSETS if include_last_offset else STARTS
            by = ranked("offsets", integers("offsets", offsets), 1)
        elif lengths is not None:
            how, by = LENGTHS, ranked("lengths", integers("lengths", lengths), 1)
        else:
            how, by = SINGLES, indices
        self._shape: tuple[int, ...] = indices.shape
        if how != SINGLES:
            ranked("indices", indices, 1)
            self._shape = (max(len(by) - (how == OFFSETS), 0),)
        if weights is not None:
            weights = reals("weights", weights)
            if weights.shape != indices.shape:
                raise ValueError(f"weights has shape {weights.shape}, but indices {indices.shape}")
        if padding_idx is not None:
            padding_idx = natural("padding_idx", padding_idx, IndexError)
        self._native = (indices, how, by, weights, mode == "mean", padding_idx)


def _output(bags: Bags, width: int, dtype: Dtype) -> NDArray[Any]:
    if not isinstance(bags, Bags):
        raise TypeError(f"expected abft.Bags, not {type(bags).__name__}")
    if dtype not in DTYPES:
        raise ValueError(f"dtype is {dtype!r}, not one of {list(DTYPES)}")
    return np.empty((*bags._shape, width), DTYPES[dtype])


def _in_a_tensor(owner: object) -> bool:
    while isinstance(owner, np.ndarray):
        owner = owner.base
    return hasattr(owner, "share_memory_")


def _pruning_map(entries: ArrayLike | None) -> NDArray[Any] | None:
    return None if entries is None else ranked("pruning_map", integers("pruning_map", entries), 1)


class EmbeddingBag(Operator):
    """A table of quantized rows, each under a check word.

    ``rows`` is uint8 ``[rows, bytes]``, as from PyTorch's ``embedding_bag_*_prepack``. Give ``dim``
    if the rows are padded. ``pruning_map`` sends an index to a row, or with -1 to none. With
    ``borrow``, the rows stay where they are, as in a ``numpy.memmap``. Their memory must then not
    be written, resized or unmapped.
    """

    __module__ = "abft"
    _KIND = _native.Table
    _native: _native.Table
    _shape: tuple[int, int, int, Layout]

    def __init__(
        self,
        rows: ArrayLike,
        *,
        bits: int = 8,
        dim: int | None = None,
        layout: Layout = "fused",
        pruning_map: ArrayLike | None = None,
        borrow: bool = False,
        options: Options = DEFAULTS,
    ) -> None:
        array = ranked("rows", typed("rows", rows, CODES[:1]), 2)
        if borrow and _in_a_tensor(array):
            raise TypeError("cannot borrow the rows of a torch.Tensor, whose memory can move")
        bits, stride = natural("bits", bits, limit=9), array.shape[1]
        if dim is None:
            parameters = 8 if (bits, layout) == (8, "fused") else 4
            dim = max(stride - parameters, 0) * 8 // max(bits, 1)
        shape = (layout, bits, natural("dim", dim), stride)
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
        """A table from ``[rows, dim]`` floats, with the bytes of PyTorch's prepacking."""
        array = ranked("values", reals("values", values), 2)
        shape = (layout, natural("bits", bits, limit=9), array.shape[1], None)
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
        """The width of a code: 8, 4 or 2."""
        return self._shape[2]

    @property
    def layout(self) -> Layout:
        """Whether scale and bias follow the codes (``"fused"``) or lead them (``"tbe"``)."""
        return self._shape[3]

    def run(self, bags: Bags, *, dtype: Dtype = "float32") -> NDArray[Any]:
        """One row for each bag. NumPy has no bfloat16, so its bits come as uint16."""
        return self._run(bags, dtype, get_num_threads())

    def _run(self, bags: Bags, dtype: Dtype, threads: int) -> NDArray[Any]:
        out = _output(bags, self._shape[1], dtype)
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
        out = _output(lookups[0][1], sum(table.dim for table, _ in lookups), dtype)
        native = [(table._native, table._counts, bags._native) for table, bags in lookups]

        def report(first: SoftError) -> None:
            for fault in (first, *first.others):
                fault.module = lookups[fault.table or 0][0].name
                log_fault(fault, recovered=fault.persistence == "transient")

        try:
            if recovered := _native.run_many(get_num_threads(), native, out):
                report(recovered)
        except SoftError as fault:
            report(fault)
            raise
        return out

    def row(self, row: int) -> NDArray[np.uint8]:
        """The verified bytes of a stored row."""
        return self._watched(self._native.row, natural("row", row, IndexError))

    def set_row(self, row: int, data: ArrayLike) -> None:
        """Replaces a stored row by quantized uint8 bytes, and protects it."""
        self._native.set_row(natural("row", row, IndexError), typed("data", data, CODES[:1]))

    def set_row_f32(self, row: int, values: ArrayLike) -> None:
        """Quantizes ``values``, and replaces a stored row by them."""
        self._native.set_row(natural("row", row, IndexError), reals("values", values))

    def __repr__(self) -> str:
        shape = f"rows={self.rows}, dim={self.dim}, bits={self.bits}"
        return f"abft.EmbeddingBag({shape}, backend={self.backend!r})"
