"""Float layers, other products, and the interaction."""

import math
import re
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
from .quantized import through_layer
from .registry import rule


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
        raise Refused(f"its weight is a {type(weight).__name__}")
    if (result := quantized.pt2e_layer(x, weight, bias)) is not None:
        return result
    require_floats(torch.promote_types(x.dtype, weight.dtype), x)
    if not x.is_floating_point():
        raise Refused("it multiplies matrices of whole numbers")
    (n, k), key = weight.shape, (layout_of(weight), bias is None or layout_of(bias))

    def make() -> object:
        return floats(weight.contiguous()), floats(
            torch.zeros(n) if bias is None else bias.contiguous()
        )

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
    x, y = (
        draft.reshape(node_of(it, "floats"), shape)
        for it, shape in zip(operands, shapes, strict=True)
    )
    node = draft.node("mat_mul", (*joint(outers), *own[-2:]), a=x, b=y)
    return Value.of(node, own, place._replace(axis=min(place.axis, len(own) - 1)), torch.float32)


@rule("addmm baddbmm addmv")
def _add_product(addend: Tensor, a: Tensor, b: Tensor, beta: float = 1, alpha: float = 1) -> Tensor:
    if (beta, alpha, b.ndim) == (1, 1, 2):
        return linear(a, b.t(), addend)
    product = matmul(a, b) if alpha == 1 else matmul(a, b) * alpha
    return torch.add(product, addend, alpha=beta) if beta else product


@rule("einsum")
def _einsum(equation: str, operands: list[Tensor], **_: Any) -> Any:
    """From left to right. PyTorch would join the batch with other axes, and a batch of one that is
    fixed could then not be told from them."""
    if not (found := re.fullmatch(r"(\w+),(\w+)((?:,\w+)*)->(\w+)", equation.replace(" ", ""))):
        return NotImplemented
    left, right, others, out = found.groups()
    if others:
        kept = "".join(it for it in dict.fromkeys(left + right) if it in others + out)
        first = torch.einsum(f"{left},{right}->{kept}", operands[:2])
        return torch.einsum(f"{kept}{others}->{out}", [first, *operands[2:]])
    inner = [it for it in left if it not in out]
    is_plain = all(len(set(it)) == len(it) for it in (left, right))
    sizes = dict(zip(left + right, (*operands[0].shape, *operands[1].shape), strict=True))
    if (
        not is_plain
        or set(inner) != set(right) - set(out)
        or operands[0].shape != tuple(sizes[it] for it in left)
    ):
        return NotImplemented
    pairs = list(zip((left, right), operands, strict=True))
    batches = {labels[it.place.axis] for labels, it in pairs if isinstance(it, Value)}
    outer = [it for it in out if it in batches or (it in left and it in right)]
    rows, columns = (
        [it for it in out if it in labels and it not in outer] for labels in (left, right)
    )

    def matrices(labels: str, x: Tensor, first: list[str], second: list[str]) -> Tensor:
        for label in (it for it in outer if it not in labels):
            labels, x = labels + label, x.unsqueeze(-1)
        x = x.permute([labels.index(it) for it in (*outer, *first, *second)])
        return x.reshape(
            *x.shape[: len(outer)],
            *(math.prod(sizes[it] for it in each) for each in (first, second)),
        )

    product = matmul(matrices(*pairs[0], rows, inner), matrices(*pairs[1], inner, columns))
    order = [*outer, *rows, *columns]
    return product.reshape([sizes[it] for it in order]).permute([order.index(it) for it in out])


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


rule("lstm gru rnn_tanh rnn_relu lstm_cell gru_cell rnn_tanh_cell rnn_relu_cell")(
    _out_of_scope("recurrent layers")
)
rule("conv2d conv3d conv_transpose1d conv_transpose2d")(_out_of_scope("convolutions"))


@rule("conv1d convolution")
def _pointwise(x: Tensor, weight: Tensor, bias: Any, stride: Any, padding: Any, *rest: Any) -> Any:
    """A kernel of one place is a layer over the channels. ``rest`` may tell second whether it is
    transposed, and ends in the groups."""
    is_plain = set(stride) == {1} and (isinstance(padding, str) or set(padding) == {0})
    if not is_plain or weight.shape[2:] != (1,) or rest[-1] != 1 or (len(rest) > 2 and rest[1]):
        raise Refused("abft has no convolutions, other than those of size 1 along one axis")
    return linear(x.mT, weight[:, :, 0], bias).mT
