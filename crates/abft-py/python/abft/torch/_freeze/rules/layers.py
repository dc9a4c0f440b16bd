"""Float layers, other products, and the interaction."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._core.tensors import floats, is_wrapper, layout_of
from ..._modules.floats.products import Call
from ..draft import MAX_RANK, Refused
from ..values import (
    MIXES,
    Symbol,
    Value,
    aligned,
    context,
    in_few_axes,
    joint,
    node_of,
    require_floats,
)
from . import quantized
from .registry import rule
from .quantized import through_layer


@rule("linear")
def linear(x: Any, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    now = context()
    is_own = bias is None or (not isinstance(bias, Symbol) and bias.shape == weight.shape[:1])
    if isinstance(weight, Symbol) or weight.ndim != 2 or not isinstance(x, Value):
        product = matmul(x, weight.t())
        return product if bias is None else product + bias
    if not is_own:
        return linear(x, weight) + bias  # type: ignore[operator]
    if is_wrapper(type(weight)):
        return quantized.torchao_layer(x, weight, bias)
    if (result := quantized.pt2e_layer(x, weight, bias)) is not None:
        return result
    require_floats(torch.promote_types(x.dtype, weight.dtype), x)
    if not x.is_floating_point():
        raise Refused("it multiplies matrices of whole numbers")
    (n, k), key = weight.shape, (layout_of(weight), bias is None or layout_of(bias))

    def make() -> object:
        return floats(weight.contiguous()), floats(torch.zeros(n) if bias is None else bias.contiguous())

    name = now.name_of(weight, "weight").removesuffix(".weight")
    part = now.draft.part(key, name, {"float_layer": {"n": n, "k": k}}, make)
    now.draft.step = now.module or name
    return through_layer(x, x.node, n, "linear", part=part, to=None)


def _is_matrix(x: Tensor) -> bool:
    return not isinstance(x, Symbol) and math.prod(x.shape[:-2]) == 1


@rule("matmul mm bmm mv")
def matmul(a: Tensor, b: Tensor) -> Tensor:
    if not isinstance(a, Symbol) and not isinstance(b, Symbol):
        return a @ b
    if b.ndim == 1:
        return matmul(a, b.unsqueeze(1)).squeeze(-1)
    if a.ndim == 1:
        return matmul(a.unsqueeze(0), b).squeeze(-2)
    if _is_matrix(b):
        return linear(a[(None,) * (b.ndim - a.ndim)], b.reshape(b.shape[-2:]).t())
    if _is_matrix(a):
        return matmul(b.mT, a.mT).mT
    require_floats(a.dtype, a, b)
    if not a.is_floating_point():
        raise Refused("it multiplies matrices of whole numbers")
    # As shapes of [..., m, k, n], they broadcast.
    operands, (left, right), place = aligned([a.unsqueeze(-1), b.unsqueeze(-3)])
    own, draft = (*joint([left, right])[:-2], right[-1]), context().draft
    if place.axis == len(left) - 2:
        raise Refused(MIXES)
    outers = in_few_axes([left[:-3], right[:-3]], MAX_RANK - 2)
    shapes = (*outers[0], *left[-3:-1]), (*outers[1], *right[-2:])
    x, y = (draft.reshape(node_of(it, "floats"), shape) for it, shape in zip(operands, shapes, strict=True))
    node = draft.node("mat_mul", (*joint(outers), *own[-2:]), a=x, b=y)
    return Value.of(node, own, place._replace(axis=min(place.axis, len(own) - 1)), torch.float32)


@rule("addmm baddbmm addmv")
def _add_product(addend: Tensor, a: Tensor, b: Tensor, beta: float = 1, alpha: float = 1) -> Tensor:
    if (beta, alpha, b.ndim) == (1, 1, 2):
        return linear(a, b.t(), addend)
    product = matmul(a, b) if alpha == 1 else matmul(a, b) * alpha
    return torch.add(product, addend, alpha=beta) if beta else product


@rule("bilinear")
def _bilinear(a: Tensor, b: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    return linear((a.unsqueeze(-1) * b.unsqueeze(-2)).flatten(-2), weight.flatten(1), bias)


@rule("abft::interact")
def _interact(vectors: Tensor, dense: Tensor | None, copy_dense: bool, *_: Any) -> Tensor:
    every: Any = vectors if dense is None else torch.cat([dense.unsqueeze(1), vectors], 1)
    require_floats(every.dtype, every)
    draft, (count, dim) = context().draft, every.own[1:]
    if every.place.axis or every.own[0] > 1:
        raise Refused("its first axis is not the batch")
    pairs = count * (count - 1) // 2
    node = draft.node("interaction", (pairs,), x=draft.reshape(every.node, (count, dim)))
    products = Value.of(node, (1, pairs), every.place, torch.float32)
    return torch.cat([every[:, 0], products], 1) if copy_dense else products


@rule("abft::float_product", always=True)
def _checked_product(*arguments: Any) -> Tensor:
    return Call(arguments[7], *arguments[4:7]).run()


rule("abft::float_read", always=True)(lambda *arguments: arguments[6])
rule("abft::verified_interaction")(lambda result, *_: result)


def _out_of_scope(what: str) -> Callable[..., None]:
    def refuse(*_: Any, **__: Any) -> None:
        raise Refused(f"abft has no {what}")

    return refuse


rule("lstm gru rnn_tanh rnn_relu lstm_cell gru_cell rnn_tanh_cell rnn_relu_cell")(_out_of_scope("recurrent layers"))
rule("convolution conv1d conv2d conv3d conv_transpose1d conv_transpose2d")(_out_of_scope("convolutions"))
