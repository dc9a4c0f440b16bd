"""A wrapper that verifies the result of TorchRec's ``InteractionArch``. It imports no TorchRec."""

import threading
import uuid
import warnings
import weakref
import zlib
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .. import _native
from .._faults import SoftError, Stats
from .._interaction import batch_of
from .._operator import DEFAULTS, Options, log_fault, native_options
from ._interaction import is_recorded

RETRIES = 3

# A graph can hold only plain values, so it names its verifier by a key.
_VERIFIERS: "weakref.WeakValueDictionary[str, Verifier]" = weakref.WeakValueDictionary()
_COUNTING = threading.Lock()


class Verifier:
    """The name, settings and counts of one `InteractionArch`. A copy starts with no counts."""

    def __init__(self, options: Options = DEFAULTS, name: str | None = None) -> None:
        native_options(options)
        self.options, self.name = options, name
        self.stats, self.key = Stats(0, 0, 0), uuid.uuid4().hex
        _VERIFIERS[self.key] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.options, self.name)

    def find_fault(self, result: Tensor, dense: Tensor, sparse: Tensor) -> SoftError | None:
        batch = batch_of(sparse.numpy(force=True), dense.numpy(force=True), copy_dense=True)
        outputs = np.require(result.numpy(force=True), requirements=["C", "A"])
        options = native_options(self.options)
        try:
            _native.verify_interaction(torch.get_num_threads(), batch, options, outputs)
        except SoftError as fault:
            return fault
        return None

    def conclude(self, fault: SoftError | None, recovered: bool = False) -> None:
        """Counts a checked call, logs its fault, and raises that unless it was recovered from."""
        with _COUNTING:
            was, met = self.stats, fault is not None
            self.stats = Stats(was.checks + 1, was.faults + met, was.recoveries + recovered)
        if fault is not None:
            fault.module = self.name
            log_fault(fault, recovered)
            if not recovered:
                raise fault


def _is_verifiable(*tensors: Tensor) -> bool:
    """Whether the products are sums in float32, for which the bound holds. It warns if not."""
    matmul = getattr(torch.backends.mkldnn, "matmul", None)
    precision = matmul.fp32_precision if matmul else torch.get_float32_matmul_precision()
    if odd := [t for t in tensors if t.dtype != torch.float32 or not t.is_cpu]:
        reason = f"a tensor is {odd[0].dtype} on {odd[0].device}"
    elif torch.is_autocast_enabled("cpu"):
        reason = "autocast is on"
    elif precision not in ("none", "ieee", "highest"):
        reason = f"the precision of float32 products is {precision!r}"
    else:
        return True
    warnings.warn(f"abft left an InteractionArch unchecked: {reason}", stacklevel=2)
    return False


def _digest(*tensors: Tensor) -> list[int]:
    return [zlib.crc32(np.ravel(tensor.numpy(force=True)).data) for tensor in tensors]


def _changed_input(requests: int) -> SoftError:
    fault = SoftError("persistent soft error in Interaction: the arguments check failed")
    fault.operator, fault.cause, fault.persistence = "Interaction", "arguments", "persistent"
    fault.rows = list(range(requests))
    return fault


@torch.library.custom_op("abft::verified_interaction", mutates_args=())
def _verified(result: Tensor, dense: Tensor, sparse: Tensor, key: str) -> Tensor:
    """A verified copy of ``result``. The graph goes on with it, so no compiler drops the check."""
    copy = result.clone()
    if _is_verifiable(result, dense, sparse):
        verifier = _VERIFIERS.get(key) or Verifier()
        verifier.conclude(verifier.find_fault(copy, dense, sparse))
    return copy


_verified.register_fake(lambda result, *_: torch.empty_like(result))
_verified.register_autograd(lambda _, grad: (grad, None, None, None))


class InteractionArch(nn.Module):
    """Runs TorchRec's module, and holds its result to the round-off bound of the checksum identity.

    The result and its gradients are TorchRec's own, bit for bit, so ``"strict"`` cannot be exact:
    it adds only that the input did not change during the call. In a traced or compiled graph the
    products are verified too, but the input is not watched, and so a fault always raises.
    """

    def __init__(self, inner: nn.Module, *, options: Options = DEFAULTS) -> None:
        super().__init__()
        count = getattr(inner, "F", None)
        if not isinstance(count, int) or not hasattr(inner, "triu_indices"):
            raise TypeError(f"expected TorchRec's InteractionArch, not {type(inner).__name__}")
        self.inner, self.F, self.op = inner, count, Verifier(options)

    @staticmethod
    def accepts(module: nn.Module) -> bool:
        """Whether ``module`` is TorchRec's own class. A subclass may compute something else."""
        kind = type(module)
        return (kind.__module__, kind.__name__) == ("torchrec.models.dlrm", "InteractionArch")

    @property
    def stats(self) -> Stats:
        """Its counts of checks, faults and recoveries."""
        return self.op.stats

    def forward(self, dense_features: Tensor, sparse_features: Tensor) -> Tensor:
        dense, sparse = dense_features, sparse_features
        checks = self.F > 0 and self.op.options.check in ("default", "strict")
        recorded = is_recorded(dense, sparse)
        if checks and not recorded and _is_verifiable(dense, sparse):
            return self._checked(dense, sparse)
        result: Tensor = self.inner(dense, sparse)
        # A compiled graph has its casts built in, and runs with autocast off.
        if checks and recorded and not torch.is_autocast_enabled("cpu"):
            result = torch.ops.abft.verified_interaction(result, dense, sparse, self.op.key)
        return result

    def _checked(self, dense: Tensor, sparse: Tensor) -> Tensor:
        options = self.op.options
        strict, recovers = options.check == "strict", options.on_fault == "recover"
        before = _digest(dense, sparse) if strict or recovers else None
        result: Tensor = self.inner(dense, sparse)
        first = fault = self.op.find_fault(result, dense, sparse)
        if first is not None and recovers:
            for _ in range(RETRIES):
                result = self.inner(dense, sparse)
                if (fault := self.op.find_fault(result, dense, sparse)) is None:
                    break
            (fault or first).persistence = "persistent" if fault else "transient"
        if fault is None and (strict or first) and before != _digest(dense, sparse):
            fault = _changed_input(len(dense))
        self.op.conclude(fault or first, recovered=fault is None and first is not None)
        return result
