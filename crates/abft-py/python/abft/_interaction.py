"""The checked feature interaction of a DLRM."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _native
from ._arrays import FLOATS, ranked, typed
from ._faults import SoftError
from ._operator import DEFAULTS, Options, get_num_threads, log_fault, native_options

MAX_VECTORS = 4096

Floats = NDArray[np.float32]
Batch = tuple[Floats, tuple[int, ...], Floats | None, bool]

_NATIVE_DEFAULTS = native_options(DEFAULTS)


def batch_of(vectors: ArrayLike, dense: ArrayLike | None, copy_dense: bool) -> Batch:
    """The arguments as the native module takes them."""
    rows = ranked("vectors", typed("vectors", vectors, FLOATS), 3)
    first = None if dense is None else typed("dense", dense, FLOATS)
    if first is not None and first.shape != rows.shape[::2]:
        raise ValueError(f"dense has shape {first.shape}, expected {rows.shape[::2]}")
    return rows, rows.shape, first, bool(copy_dense)


def run(batch: Batch, options: Options, threads: int) -> Floats:
    _, (requests, count, dim), dense, copy_dense = batch
    count += dense is not None
    # This comes before the output is allocated, which grows with the square.
    if count > MAX_VECTORS:
        raise ValueError(f"a request has {count} vectors, above the limit of {MAX_VECTORS}")
    out = np.empty((requests, dim * copy_dense + count * (count - 1) // 2), FLOATS[0])
    settings = _NATIVE_DEFAULTS if options is DEFAULTS else native_options(options)
    try:
        recovered = _native.interact(threads, batch, settings, out)
    except SoftError as fault:
        log_fault(fault, recovered=False)
        raise
    if recovered is not None:
        log_fault(recovered, recovered=True)
    return out


def interact(
    vectors: ArrayLike,
    *,
    dense: ArrayLike | None = None,
    copy_dense: bool = False,
    options: Options = DEFAULTS,
) -> Floats:
    """The dot products of all pairs of each request's vectors, which are float32 ``[batch, F, d]``.

    The result is ``[batch, F * (F - 1) / 2]``, in the order of ``numpy.tril_indices(F, -1)``.
    ``dense`` is ``[batch, d]``, and counts as one more vector, before the others. With
    ``copy_dense``, each row of the result starts with a copy of the first vector. A failed check
    raises `SoftError`.
    """
    return run(batch_of(vectors, dense, copy_dense), options, get_num_threads())
