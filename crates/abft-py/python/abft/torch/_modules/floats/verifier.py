"""Holds the result of an interaction that PyTorch computed to the checksum identity."""

import functools
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from abft import _native
from abft._faults import SoftError, Stats
from abft._interaction import MAX_VECTORS, Floats
from abft._operator import DEFAULTS, Options, native_options

from ..._core.holder import Holder, finish_a_pass
from ..._core.registry import OBJECTS, register
from ..._core.tensors import Room, array, untraced
from .precision import is_autocast, matmul_precision, read_environment

MAX_DIM = 1 << 16
EXACT = ("none", "ieee")


def _array(tensor: Tensor) -> Floats:
    view = array(tensor)
    flags = view.flags
    return view if flags.c_contiguous and flags.aligned else np.require(view, None, ["C", "A"])


@functools.cache
def _usual_pairs(features: int) -> Tensor:
    with untraced():
        return torch.triu_indices(features + 1, features + 1, 1, device="cpu")


def require_usual(pairs: Tensor | None, features: int, name: str | None) -> None:
    if not (pairs is None or pairs.is_meta or torch.equal(pairs.cpu(), _usual_pairs(features))):
        raise ValueError(
            f"{name}: its triu_indices were changed, and abft verifies only TorchRec's own order. "
            "Change them before protect, which then leaves this module unchecked"
        )


class Verifier(Holder):
    """The name, settings and counts of one `InteractionArch`. A copy starts with no counts."""

    __module__ = "abft.torch._verifier"

    def __init__(self, options: Options = DEFAULTS, name: str | None = None) -> None:
        self.options, self.name = options, name
        self.counts, self._key = _native.Counts(), register(self)
        self._skipped = ""
        """The last reason for which it left something unchecked, for an audit."""
        self._buffers: dict[str, Any] = {}
        """Those of TorchRec's module, which say in what order it gives the products."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.options, self.name)

    @property
    def options(self) -> Options:
        """Its settings. Assign to change them."""
        return self._options

    @options.setter
    def options(self, options: Options) -> None:
        self._native, self._options = native_options(options), options

    @property
    def stats(self) -> Stats:
        """Its counts, since it was built or copied."""
        return Stats(*self.counts.read())

    def scrub(self, cursor: _native.ScrubCursor, size: int) -> None:
        """It stores nothing, so each call completes a pass."""
        finish_a_pass(cursor)

    def _skip(self, reason: str) -> None:
        """Tells the user that a call is not checked."""
        self._skipped = reason
        name = self.name or "an InteractionArch"
        warnings.warn(f"abft left {name} unchecked: {reason}", stacklevel=2)

    def _find_fault(self, result: Tensor, dense: Tensor, sparse: Tensor) -> SoftError | None:
        """The fault in ``result``, if any. It warns about requests that no bound applies to."""
        return self._judge(_native.verify_interaction, dense, sparse, _array(result))

    def _compute(self, dense: Tensor, sparse: Tensor) -> tuple[Tensor, SoftError | None]:
        """TorchRec's result and its fault. Its own indexing would take longer than the check."""
        vectors = torch.cat((dense.unsqueeze(1), sparse), 1)
        requests, count, dim = vectors.shape
        products = torch.bmm(vectors, vectors.transpose(1, 2)).numpy()
        room = Room(vectors, (requests, dim + count * (count - 1) // 2))
        fault = self._judge(_native.gather_interaction, dense, sparse, products, np.asarray(room))
        return room.tensor, fault

    def _judge(self, call: Any, dense: Tensor, sparse: Tensor, *results: Any) -> SoftError | None:
        require_usual(self._buffers.get("triu_indices"), sparse.shape[1], self.name)
        vectors = _array(sparse)
        batch = vectors, vectors.shape, _array(dense), True
        try:
            judged = call(torch.get_num_threads(), batch, self._native, *results)
        except SoftError as fault:
            read_environment()
            if (precision := matmul_precision()) in EXACT:
                return fault
            self._skip(f"the precision of float32 products is {precision!r}")
            return None
        if not judged:
            self._skip("the vectors of some requests are not finite, or their products overflow")
        return None


def is_readable(tensor: Tensor) -> bool:
    return tensor.dtype is torch.float32 and tensor.is_cpu


def bad_setting(check: str) -> str:
    """Why no call can be checked now, if so. A graph fixes these settings when it is recorded."""
    if check == "paper":
        return "the level 'paper' has no check for the interaction"
    return "autocast is on" if is_autocast() else ""


def bad_call(result: Tensor, dense: Tensor, sparse: Tensor) -> str:
    """Why the bound, which is for all pairs and sums in float32, does not apply, if so."""
    for tensor in dense, sparse, result:
        if not is_readable(tensor):
            return f"a tensor is {tensor.dtype} on {tensor.device}"
    if direction := _native.rounding():
        return f"floats are rounded {direction}"
    if (precision := matmul_precision()) not in EXACT:
        return f"the precision of float32 products is {precision!r}"
    _, count, dim = sparse.shape
    if count >= MAX_VECTORS or dim > MAX_DIM:
        return f"{count + 1} vectors of {dim} floats are beyond abft's limits"
    if result.shape[1] != dim + count * (count + 1) // 2:
        return f"it was not built for {count} sparse features"
    return ""


@torch.library.custom_op("abft::verified_interaction", mutates_args=())
def _verified(result: Tensor, dense: Tensor, sparse: Tensor, key: str, skip: str = "") -> Tensor:
    """A verified copy of ``result``. The graph goes on with it, so no compiler drops the check."""
    copy, verifier = result.clone(), OBJECTS.get(key) or Verifier()
    if reason := skip or bad_call(result, dense, sparse):
        verifier._skip(reason)
    else:
        verifier.counts.add_check()
        if fault := verifier._find_fault(copy, dense, sparse):
            verifier.conclude(fault)
    return copy


_verified.register_fake(lambda result, *_: torch.empty_like(result))
_verified.register_autograd(lambda _, grad: (grad, None, None, None, None))
