"""A wrapper that verifies the result of TorchRec's ``InteractionArch``. It imports no TorchRec."""

import zlib
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, fx, nn
from torch.autograd import forward_ad

from abft import _native
from abft._faults import SoftError, Stats, found_fault
from abft._interaction import MAX_VECTORS
from abft._operator import DEFAULTS, Options

from ..._core.holder import Holder, Outcome
from ..._core.kernel import is_recorded, leaf, refuse_scripting
from ..._core.tensors import array
from ..._core.walk import Modules
from ..._patches import swap_class
from .precision import matmul_precision
from .verifier import EXACT, MAX_DIM, Verifier, bad_call, bad_setting, is_readable, require_usual


def _digest(*tensors: Tensor) -> list[int]:
    return [zlib.crc32(np.ravel(array(tensor)).data) for tensor in tensors]


def _computes_as_we_do(inner: Any) -> bool:
    """Whether this release of TorchRec gives the bits of `Verifier._compute`, on a trial input."""
    if not 0 < inner.F < MAX_VECTORS or bad_setting("default") or matmul_precision() not in EXACT:
        return False
    if _native.rounding():
        return False
    trial = torch.from_numpy(np.random.default_rng(0).random((2, inner.F + 1, 40), np.float32))
    dense, sparse = trial[:, 0], trial[:, 1:]
    ours, fault = Verifier()._compute(dense, sparse)
    return fault is None and torch.equal(ours, inner.forward(dense, sparse))


class InteractionArch(nn.Module):
    """Runs TorchRec's module, and holds its result to the round-off bound of the checksum identity.

    The result and its gradients are TorchRec's own, bit for bit, so ``"strict"`` cannot be exact:
    it adds only that the input did not change during the call. In a compiled or exported graph
    the products are verified too, but the input is not watched, and so a fault always raises.
    """

    __module__ = "abft.torch._interaction_arch"
    _is_plain = False
    """Whether ``inner`` is a twin of our own making, whose result `Verifier._compute` gives."""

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
            op._skip("its forward was replaced")
        elif hasattr(module, "inner") or hasattr(module, "op"):
            op._skip("it has an attribute 'inner' or 'op' already")
        elif not pairs.is_meta and not torch.equal(pairs.cpu(), inner.triu_indices):
            op._skip("its triu_indices were changed")
        else:
            module._is_plain = _computes_as_we_do(inner)
            if not pairs.is_meta:
                inner.triu_indices = pairs
            swap_class(module, cls)
            module.inner, module.op = inner.train(module.training), op
            op._buffers = module._buffers

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.op._buffers = self._buffers

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "triu_indices":
            require_usual(value, self.F, self.op.name)
        super().__setattr__(name, value)
        if name in ("F", "triu_indices") and "inner" in self._modules:
            setattr(self.inner, name, value)

    __prepare_scriptable__ = refuse_scripting

    @property
    def stats(self) -> Stats:
        """Its counts of checks, faults and recoveries."""
        return self.op.stats

    def _holders(self) -> list[Holder]:
        return [self.op]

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
                skip = bad_setting(check)
                result = torch.ops.abft.verified_interaction(result, dense, sparse, op._key, skip)
        elif check == "off" or self.F <= 0:
            result = inner(dense, sparse)
        else:
            result = self._checked(inner, dense, sparse)
        return result

    def _takes_short_way(self, inner: nn.Module, dense: Tensor, sparse: Tensor) -> bool:
        """Whether nothing could tell `Verifier._compute` from a call of ``inner``."""
        shape = sparse.shape
        if not self._is_plain or inner._forward_hooks or inner._forward_pre_hooks:
            return False
        if dense.requires_grad or sparse.requires_grad or forward_ad._current_level >= 0:
            return False
        if len(shape) != 3 or not (shape[0] and shape[1] == self.F and 0 < shape[2] <= MAX_DIM):
            return False
        is_exact = matmul_precision() in EXACT and not _native.rounding()
        return is_exact and is_readable(dense) and dense.is_contiguous() and is_readable(sparse)

    def _checked(self, inner: nn.Module, dense: Tensor, sparse: Tensor) -> Tensor:
        options = self.op.options
        strict, recovers = options.check == "strict", options.on_fault == "recover"
        watches = (strict or recovers) and all(map(is_readable, (dense, sparse)))
        before = _digest(dense, sparse) if watches else None
        reason = bad_setting(options.check)
        if not reason and self._takes_short_way(inner, dense, sparse):
            result, fault = self.op._compute(dense, sparse)
        else:
            result = cast(Tensor, inner(dense, sparse))
            if reason := reason or bad_call(result, dense, sparse):
                self.op._skip(reason)
                return result
            fault = self.op._find_fault(result, dense, sparse)
        self.op.counts.add_check()
        if not (fault or strict):
            return result

        def again() -> Outcome[Tensor]:
            return (result := inner(dense, sparse)), self.op._find_fault(result, dense, sparse)

        def input_fault() -> SoftError | None:
            changed = found_fault("Interaction", "arguments", "persistent")
            changed.rows = list(range(len(dense)))
            return None if before == _digest(dense, sparse) else changed

        return self.op.recover(options, (result, fault), again, input_fault)


def wrapped(found: Modules) -> set[int]:
    """The ids of the modules that are inside a wrapper."""
    return {id(module.inner) for _, module in found if isinstance(module, InteractionArch)}
