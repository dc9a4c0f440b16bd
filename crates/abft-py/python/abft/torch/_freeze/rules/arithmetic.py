"""Casts, arithmetic, comparisons and choices, each value by value."""

import math
import operator
from typing import Any

import torch
from torch import Tensor

from ..draft import Refused
from ..values import (
    Counting,
    Symbol,
    Value,
    aligned,
    bound_of,
    context,
    holding,
    in_few_axes,
    joint,
    node_of,
    require_exact,
    require_floats,
)
from .registry import rule
from .shapes import JAGGED

# The size of a whole result, from those of its operands. Any other is no greater than both.
_BOUNDS: Any = {
    "add": operator.add,
    "sub": operator.add,
    "mul": lambda a, b: a and b and a * b,
    "remainder": lambda _, b: b,
    "and": lambda a, b: 2 * max(a, b),
}


def _type_of(a: Any, b: Any) -> torch.dtype:
    """The type that PyTorch computes in."""
    a, b = (
        torch.empty([1][: it.ndim], dtype=it.dtype) if isinstance(it, Tensor) else it
        for it in (a, b)
    )
    return torch.result_type(a, b)


def unary(function: str, x: Tensor) -> Value:
    """A function of ``abft-model`` from floats to floats."""
    assert isinstance(x, Value)
    require_floats(x.dtype, x)
    node = node_of(x, "floats")
    return x.computed(context().draft.node("unary", node.shape, function=function, x=node))


def binary(function: str, a: Any, b: Any, dtype: torch.dtype | None = None) -> Value:
    """One of two operands, for floats or ids. It computes in ``dtype``, or as PyTorch would."""
    dtype, draft = dtype or _type_of(a, b), context().draft
    require_floats(dtype, a, b)
    operands, owns, place = aligned([a, b])
    holds, shapes = holding(operands, dtype), in_few_axes(owns)
    nodes = [node_of(it, holds) for it in operands]
    x, y = (
        it if it.shape == () else draft.reshape(it, own)
        for it, own in zip(nodes, shapes, strict=True)
    )
    op, shape = "combine_ids" if holds == "ids" else "binary", joint(shapes)
    node = draft.node(op, shape, holds, function=function, a=x, b=y)
    if function in ("less", "equal") or dtype.is_floating_point:
        return Value.of(
            node, joint(owns), place, torch.bool if function in ("less", "equal") else dtype
        )
    bound = _BOUNDS.get(function, max)(*map(bound_of, operands))
    if function in ("sub", "mul") and dtype.is_signed and bound == torch.iinfo(dtype).max:
        bound += 1  # The least number of a type is greater in size, and wraps if it is negated.
    if holds == "floats":
        require_exact(bound)
    return _narrowed(Value.of(node, joint(owns), place, torch.int64, bound=bound), dtype)


def _narrowed(x: Value, dtype: torch.dtype) -> Value:
    """Whole numbers as ``dtype`` has them, which may wrap them around."""
    if dtype is torch.bool:
        return x.computed(x.node, dtype) if x.bound <= 1 else _is_true(x)
    info = torch.iinfo(dtype)
    if dtype is not torch.int64 and (x.bound > info.max or not info.min):
        low = binary("sub", x.computed(x.node, torch.int64, bound=x.bound), info.min)
        x = binary("add", _divide("remainder", low, 1 << info.bits), info.min)
        return x.computed(x.node, dtype, bound=info.max)
    return x.computed(x.node, dtype, bound=x.bound)


def _is_true(x: Any) -> Any:
    return x if getattr(x, "dtype", None) is torch.bool else x != 0


@rule("_to_copy prims::convert_element_type", jagged=True)
def cast(x: Any, dtype: torch.dtype | None = None, device: Any = None, **_: Any) -> Tensor:
    if device is not None and device.type != "cpu":
        raise Refused(f"it moves a tensor to {device}")
    if dtype is None or dtype is x.dtype:
        return x  # type: ignore[no-any-return]
    if not isinstance(x, Value):
        if not {dtype, x.dtype} <= {torch.int32, torch.int64} and (dtype, x.dtype) != (
            torch.float32,
            torch.float64,
        ):
            raise Refused(JAGGED)
        return type(x)(x.shape, dtype, **vars(x))  # type: ignore[no-any-return]
    if x.is_coded and x.grid and not x.is_floating_point():
        codes = (x.computed(x.node) / x.grid.scale).round() + x.grid.zero_point
        return (codes - 128 if x.dtype is torch.int8 else codes).to(dtype)
    require_floats(dtype, x)
    if dtype.is_floating_point:
        return x.computed(node_of(x, "floats"))
    if dtype is torch.bool:
        return _is_true(x)  # type: ignore[no-any-return]
    if x.dtype is torch.bool:
        return x.computed(x.node, dtype, bound=1)
    if not x.is_floating_point():
        return _narrowed(x, dtype)
    require_floats(x.dtype)
    if x.node.is_given:
        return _narrowed(
            x.computed(context().draft.node("to_ids", x.node.shape, "ids", x=x.node), torch.int64),
            dtype,
        )
    whole: Any = x.trunc()
    return x.computed(whole.node, dtype, bound=torch.iinfo(dtype).max)


@rule("to", jagged=True)
def _to(x: Tensor, *how: Any, **keywords: Any) -> Tensor:
    for each in how:
        if isinstance(each, Tensor | torch.dtype):
            keywords["dtype"] = getattr(each, "dtype", each)
        elif isinstance(each, torch.device):
            keywords["device"] = each
    return cast(x, **keywords)


rule("type_as", jagged=True)(lambda x, like: x.to(like.dtype))


@rule("add")
def _add(a: Any, b: Any, alpha: float = 1) -> Value:
    return binary("add", a, b if alpha == 1 else b * alpha)


@rule("sub")
def _sub(a: Any, b: Any, alpha: float = 1) -> Value:
    return binary("sub", a, b if alpha == 1 else b * alpha)


@rule("mul", jagged=True)
def _mul(a: Any, b: Any) -> Tensor:
    if isinstance(a, Counting) and type(b) is int and 0 < b < context().batch:
        return Counting(a.shape, a.dtype, step=a.step * b)  # type: ignore[no-any-return]
    if any(isinstance(it, Symbol) and not isinstance(it, Value) for it in (a, b)):
        raise Refused(JAGGED)
    return binary("mul", a, b)


def _divide(function: str, a: Any, b: Any) -> Value:
    """``floor_div`` or ``remainder``, of ids or of small whole numbers."""
    if (dtype := _type_of(a, b)).is_floating_point:
        raise Refused("it divides floats with a remainder")
    if isinstance(b, Symbol) or not torch.as_tensor(b).all():
        raise Refused("it divides whole numbers by something that may be 0")
    if holding([a, b], dtype) == "ids":
        return binary(function, a, b)
    quotient: Any = (a / b).floor()
    quotient = quotient.computed(quotient.node, torch.int64, bound=a.bound)
    return _narrowed(quotient if function == "floor_div" else a - quotient * b, dtype)


@rule("div")
def _div(a: Any, b: Any, rounding_mode: str | None = None) -> Tensor:
    if rounding_mode == "trunc":
        return _divide("floor_div", a - _fmod(a, b), b)
    if rounding_mode:
        return _divide("floor_div", a, b)
    dtype = _type_of(a, b)
    return binary("div", a, b, dtype if dtype.is_floating_point else torch.float32)


@rule("fmod")
def _fmod(a: Any, b: Any) -> Tensor:
    dtype = _type_of(a, b)
    if not dtype.is_floating_point:  # In its own type, the least number has no absolute value.
        a, b = a.long(), b.long() if isinstance(b, Tensor) else b
    return (_divide("remainder", a.abs(), abs(b)) * a.sign()).to(dtype)  # type: ignore[no-any-return]


@rule("neg")
def _neg(x: Value) -> Value:
    return binary("mul", x, -1)


@rule("abs")
def _abs(x: Value) -> Value:
    if x.is_floating_point():
        return unary("abs", x)
    return binary("maximum", x, -x) if x.dtype.is_signed else x


@rule("sign sgn")
def _sign(x: Value) -> Tensor:
    return (x > 0).to(x.dtype) - (x < 0).to(x.dtype)


@rule("clamp clip hardtanh")
def _clamp(x: Any, low: Any = None, high: Any = None) -> Tensor:
    for function, end, endless in ("maximum", low, -math.inf), ("minimum", high, math.inf):
        if isinstance(end, Tensor) or end not in (None, endless):
            x = binary(function, x, end)
    if not x.is_floating_point() and low is not None and high is not None:
        x = x.computed(x.node, x.dtype, bound=max(bound_of(low), bound_of(high)))
    return x  # type: ignore[no-any-return]


@rule("logical_not")
def _not(x: Any) -> Value:
    x = _is_true(x)
    return binary("equal", x, 0)


@rule("bitwise_not")
def _invert(x: Value) -> Tensor:
    return _not(x) if x.dtype is torch.bool else -1 - x


@rule("bitwise_and")
def _bitwise_and(a: Any, b: Any) -> Value:
    if (dtype := _type_of(a, b)) is not torch.bool and holding([a, b], dtype) != "ids":
        raise Refused("it takes the bits of numbers that come from floats or from sums")
    return binary("minimum" if dtype is torch.bool else "and", a, b)


@rule("bitwise_or")
def _bitwise_or(a: Any, b: Any) -> Any:
    return binary("maximum", a, b) if _type_of(a, b) is torch.bool else a + b - (a & b)


@rule("bitwise_xor")
def _bitwise_xor(a: Any, b: Any) -> Any:
    return a != b if _type_of(a, b) is torch.bool else a + b - 2 * (a & b)


@rule("le")
def _at_most(a: Any, b: Any) -> Tensor:
    if _type_of(a, b).is_floating_point:  # A NaN is neither above nor below.
        return binary("less", a, b) | binary("equal", a, b)
    return _not(binary("less", b, a))


@rule("where")
def _where(condition: Any, a: Any, b: Any) -> Tensor:
    dtype, condition = _type_of(a, b), _is_true(condition)
    if not dtype.is_floating_point:
        a, b = (it.long() if isinstance(it, Tensor) else int(it) for it in (a, b))
        chosen: Any = b + (a - b) * condition.long()
        bound = max(bound_of(a), bound_of(b))
        return _narrowed(chosen.computed(chosen.node, torch.int64, bound=bound), dtype)

    def kept(x: Any, where: Tensor) -> Any:
        if isinstance(x, Symbol) or isinstance(where, Symbol):
            return binary("mask", x, where, dtype)
        return torch.where(where, x, 0).to(dtype)

    is_zero = [
        not isinstance(it, Symbol) and getattr(it, "ndim", 0) == 0 and it == 0 for it in (a, b)
    ]
    if is_zero[0] or is_zero[1]:
        return kept(a, condition) if is_zero[1] else kept(b, ~condition)  # type: ignore[no-any-return]
    return kept(a, condition) + kept(b, ~condition)  # type: ignore[no-any-return]


@rule("masked_fill")
def _masked_fill(x: Tensor, mask: Tensor, value: Any) -> Tensor:
    value = value.to(x.dtype) if isinstance(value, Tensor) else torch.full((), value, dtype=x.dtype)
    return _where(mask, value, x)


rule("rsub")(lambda a, b, alpha=1: _sub(b, a, alpha))
rule("floor_divide")(lambda a, b: _divide("floor_div", a, b))
rule("remainder")(lambda a, b: _divide("remainder", a, b))
rule("maximum max.other clamp_min")(lambda a, b: binary("maximum", a, b))
rule("minimum min.other clamp_max")(lambda a, b: binary("minimum", a, b))
rule("lt")(lambda a, b: binary("less", a, b))
rule("gt")(lambda a, b: binary("less", b, a))
rule("ge")(lambda a, b: _at_most(b, a))
rule("eq")(lambda a, b: binary("equal", a, b))
rule("ne")(lambda a, b: _not(binary("equal", a, b)))
rule("logical_and")(lambda a, b: _is_true(a) & _is_true(b))
rule("logical_or")(lambda a, b: _is_true(a) | _is_true(b))
rule("logical_xor")(lambda a, b: _is_true(a) ^ _is_true(b))
rule("isnan")(lambda x: x != x)
rule("isinf")(lambda x: x.abs() == math.inf)
rule("isposinf")(lambda x: x == math.inf)
rule("isneginf")(lambda x: x == -math.inf)
rule("isfinite")(lambda x: x.abs() < math.inf)
