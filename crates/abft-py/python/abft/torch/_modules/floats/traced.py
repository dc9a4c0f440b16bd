"""Products with float weights, and other reads of them, as operators of a graph.

Their names and schemas are a stored format.
"""

import json
from typing import Any

import torch
from torch import Tensor

from ... import _torch_private as private
from ..._core.kernel import LIBRARY, define
from ..._core.registry import carried
from ..._intent.lending import are_aliases
from . import check
from .products import Call
from .weight import Account, Weight

_STORED = "Tensor handle, Tensor weight, Tensor words, str settings"
_PRODUCT = f"{_STORED}, Tensor first, Tensor second, Tensor? addend, str kind, bool is_first"
_READ = f"{_STORED}, Tensor view, Tensor? indices, Tensor result"


def new_weight(settings: str, tensor: Tensor, words: Tensor | None = None) -> Weight:
    """Without ``words``, the tensor is trusted."""
    saved = json.loads(settings)
    account = Account(saved["name"], saved["options"])
    weight = Weight(account, "a weight", None if words is None else (None, words))
    weight.settle(tensor)
    return weight


def _weight(handle: Tensor, base: Tensor, words: Tensor, settings: str) -> tuple[Weight, Tensor]:
    weight, stored = carried(handle, [base, words], lambda own: new_weight(settings, *own))
    return weight, stored[0]


def _product(handle: Tensor, base: Tensor, words: Tensor, settings: str, *rest: Any) -> Tensor:
    *operands, kind, is_first = rest
    with private.no_subclasses():
        weight, own = _weight(handle, base, words, settings)
        if own is not base:  # A package has passed it in a buffer that does not last.
            operands = [
                own if it is not None and are_aliases([base], [it]) else it for it in operands
            ]
        base, call = own, Call(kind, *operands)
        factor = call.first if is_first else call.second

        def ours(operand: Any) -> Any:
            return (weight, base) if operand is factor else None

        return check.product(weight.account, call, is_first, call.run, ours)


def _read(handle: Tensor, base: Tensor, words: Tensor, settings: str, *rest: Any) -> Tensor:
    """A copy of the result. The graph goes on with it, so no compiler drops the check."""
    view, indices, result = rest
    with private.no_subclasses():
        copy: Tensor = result.clone()
        check.verify_read(*_weight(handle, base, words, settings), view, indices)
    return copy


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[4:7])
    ctx.kind = inputs[7]


def _backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    """PyTorch's own gradients, which are not checked."""
    with private.no_subclasses(), torch.enable_grad():
        operands = [it if it is None else it.detach().requires_grad_() for it in ctx.saved_tensors]
        given = [it for it in operands if it is not None]
        grads = torch.autograd.grad(Call(ctx.kind, *operands).run(), given, grad)
    return (None,) * 4 + (*grads, None)[:3] + (None, None)


# The overload `no_grad` spares a call its way through autograd, which is in Python. The tag keeps a
# compiler from reading once, and keeping the result as a constant.
for _form in "", ".no_grad":
    define(f"float_product{_form}", _PRODUCT, _product, lambda *it: Call(it[7], *it[4:7]).run())
    _tag = torch.Tag.nondeterministic_seeded
    define(f"float_read{_form}", _READ, _read, lambda *it: it[6].clone(), _tag)
torch.library.register_autograd("abft::float_product", _backward, setup_context=_save, lib=LIBRARY)
torch.library.register_autograd("abft::float_read", lambda _, it: (*[None] * 6, it), lib=LIBRARY)


def record(name: str, *arguments: Any) -> Any:
    # An exported graph may later run with gradients. TorchScript also traces without them, and
    # compares.
    is_kept = torch.compiler.is_exporting() or private.jit_trace() is not None
    operator = getattr(torch.ops.abft, name)
    if is_kept or torch.is_grad_enabled():
        return operator.default(*arguments)
    handle, weight, words, *rest = arguments
    rest = [it.detach() if isinstance(it, Tensor) else it for it in rest]
    return operator.no_grad(handle, weight.detach(), words, *rest)
