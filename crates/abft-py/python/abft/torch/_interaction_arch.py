"""A wrapper that verifies the result of TorchRec's ``InteractionArch``. It imports no TorchRec."""

import threading
import uuid
import warnings
import weakref
import zlib
from collections.abc import Iterable
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor, fx, nn

from .. import _native
from .._faults import SoftError, Stats
from .._interaction import MAX_VECTORS, Floats
from .._operator import DEFAULTS, Options, log_fault, native_options
from ._graph import leaf
from ._interaction import is_recorded
from ._tensors import array

RETRIES = 3
MAX_DIM = 1 << 16

# A graph can hold only plain values, so it names its verifier by a key.
_VERIFIERS: "weakref.WeakValueDictionary[str, Verifier]" = weakref.WeakValueDictionary()
_COUNTING = threading.Lock()


def _array(tensor: Tensor) -> Floats:
    view = array(tensor)
    flags = view.flags
    return view if flags.c_contiguous and flags.aligned else np.require(view, None, ["C", "A"])


class Verifier:
    """The name, settings and counts of one `InteractionArch`. A copy starts with no counts."""

    def __init__(self, options: Options = DEFAULTS, name: str | None = None) -> None:
        self.options, self.name = options, name
        self._counts, self.key = (0, 0, 0), uuid.uuid4().hex
        _VERIFIERS[self.key] = self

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
        return Stats(*self._counts)

    def skip(self, reason: str) -> None:
        """Tells the user that a call is not checked."""
        name = self.name or "an InteractionArch"
        warnings.warn(f"abft left {name} unchecked: {reason}", stacklevel=2)

    def find_fault(self, result: Tensor, dense: Tensor, sparse: Tensor) -> SoftError | None:
        """The fault in ``result``, if any. It warns about requests that no bound applies to."""
        vectors = _array(sparse)
        batch = vectors, vectors.shape, _array(dense), True
        threads = torch.get_num_threads()
        try:
            judged = _native.verify_interaction(threads, batch, self._native, _array(result))
        except SoftError as fault:
            return fault
        if not judged:
            self.skip("the vectors of some requests are not finite, or their products overflow")
        return None

    def conclude(self, fault: SoftError | None, recovered: bool = False) -> None:
        """Counts a checked call, logs its fault, and raises that unless it was recovered from."""
        with _COUNTING:
            checks, faults, recoveries = self._counts
            self._counts = checks + 1, faults + (fault is not None), recoveries + recovered
        if fault is not None:
            fault.module = self.name
            log_fault(fault, recovered)
            if not recovered:
                raise fault


def _is_readable(tensor: Tensor) -> bool:
    return tensor.dtype is torch.float32 and tensor.is_cpu


def _bad_setting(check: str) -> str:
    """Why no call can be checked now, if so. A graph fixes these settings when it is recorded."""
    if check == "paper":
        return "the level 'paper' has no check for the interaction"
    return "autocast is on" if torch.is_autocast_enabled("cpu") else ""


def _bad_call(result: Tensor, dense: Tensor, sparse: Tensor) -> str:
    """Why the bound, which is for all pairs and sums in float32, does not apply, if so."""
    for tensor in dense, sparse, result:
        if not _is_readable(tensor):
            return f"a tensor is {tensor.dtype} on {tensor.device}"
    # This is `torch.backends.mkldnn.matmul.fp32_precision`, without its layers of Python.
    precision = torch._C._get_fp32_precision_getter("mkldnn", "matmul")
    if precision not in ("none", "ieee"):
        return f"the precision of float32 products is {precision!r}"
    _, count, dim = sparse.shape
    if count >= MAX_VECTORS or dim > MAX_DIM:
        return f"{count + 1} vectors of {dim} floats are beyond abft's limits"
    if result.shape[1] != dim + count * (count + 1) // 2:
        return f"it was not built for {count} sparse features"
    return ""


def _digest(*tensors: Tensor) -> list[int]:
    return [zlib.crc32(np.ravel(array(tensor)).data) for tensor in tensors]


def _changed_input(requests: int) -> SoftError:
    fault = SoftError("persistent soft error in Interaction: the arguments check failed")
    fault.operator, fault.cause, fault.persistence = "Interaction", "arguments", "persistent"
    fault.rows = list(range(requests))
    return fault


@torch.library.custom_op("abft::verified_interaction", mutates_args=())
def _verified(result: Tensor, dense: Tensor, sparse: Tensor, key: str, skip: str = "") -> Tensor:
    """A verified copy of ``result``. The graph goes on with it, so no compiler drops the check."""
    copy, verifier = result.clone(), _VERIFIERS.get(key) or Verifier()
    if reason := skip or _bad_call(result, dense, sparse):
        verifier.skip(reason)
    else:
        verifier.conclude(verifier.find_fault(copy, dense, sparse))
    return copy


_verified.register_fake(lambda result, *_: torch.empty_like(result))
_verified.register_autograd(lambda _, grad: (grad, None, None, None, None))


class InteractionArch(nn.Module):
    """Runs TorchRec's module, and holds its result to the round-off bound of the checksum identity.

    The result and its gradients are TorchRec's own, bit for bit, so ``"strict"`` cannot be exact:
    it adds only that the input did not change during the call. In a compiled or exported graph
    the products are verified too, but the input is not watched, and so a fault always raises.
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

    @classmethod
    def convert(cls, module: Any, name: str, options: Options) -> None:
        """Turns TorchRec's module into a wrapper around a bare twin of itself.

        Hooks, attributes and state stay on the outside. So a hook runs once, also in a call that
        is retried, and what it does to the input or the result is not taken for a fault.
        """
        with torch.device("cpu"):
            inner = type(module)(module.F)
        pairs, op = module.triu_indices, Verifier(options, name)
        if "forward" in vars(module):
            op.skip("its forward was replaced")
        elif hasattr(module, "inner") or hasattr(module, "op"):
            op.skip("it has an attribute 'inner' or 'op' already")
        elif not pairs.is_meta and not torch.equal(pairs.cpu(), inner.triu_indices):
            op.skip("its triu_indices were changed")
        else:
            if not pairs.is_meta:
                inner.triu_indices = pairs
            module.__class__ = cls
            module.inner, module.op = inner.train(module.training), op

    def __prepare_scriptable__(self) -> NoReturn:
        raise RuntimeError("abft's modules cannot be scripted: use torch.compile or torch.export")

    @property
    def stats(self) -> Stats:
        """Its counts of checks, faults and recoveries."""
        return self.op.stats

    def forward(self, dense_features: Tensor, sparse_features: Tensor) -> Tensor:
        dense, sparse, op = dense_features, sparse_features, self.op
        # Looking in `_modules` saves the slow `__getattr__` of a module.
        inner: Any = self._modules["inner"]
        check, result = op.options.check, dense
        if is_recorded(dense, sparse):
            for value in dense, sparse:
                if isinstance(value, fx.Proxy):
                    result = leaf(value.tracer, self, (dense, sparse))
                    return result
            result = inner(dense, sparse)
            if check != "off" and self.F > 0:
                skip = _bad_setting(check)
                result = torch.ops.abft.verified_interaction(result, dense, sparse, op.key, skip)
        elif check == "off" or self.F <= 0:
            result = inner(dense, sparse)
        else:
            result = self._checked(inner, dense, sparse)
        return result

    def _checked(self, inner: nn.Module, dense: Tensor, sparse: Tensor) -> Tensor:
        options = self.op.options
        strict, recovers = options.check == "strict", options.on_fault == "recover"
        watches = (strict or recovers) and all(map(_is_readable, (dense, sparse)))
        before = _digest(dense, sparse) if watches else None
        result: Tensor = inner(dense, sparse)
        if reason := _bad_setting(options.check) or _bad_call(result, dense, sparse):
            self.op.skip(reason)
            return result
        first = fault = self.op.find_fault(result, dense, sparse)
        if first is not None and recovers:
            for _ in range(RETRIES):
                result = inner(dense, sparse)
                if (fault := self.op.find_fault(result, dense, sparse)) is None:
                    break
            (fault or first).persistence = "persistent" if fault else "transient"
        if fault is None and (strict or first) and before != _digest(dense, sparse):
            fault = _changed_input(len(dense))
        self.op.conclude(fault or first, recovered=fault is None and first is not None)
        return result


def wrapped(found: Iterable[tuple[str, nn.Module]]) -> set[int]:
    """The ids of the modules that are inside a wrapper."""
    return {id(module.inner) for _, module in found if isinstance(module, InteractionArch)}
