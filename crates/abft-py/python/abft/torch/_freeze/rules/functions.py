"""Activations, other functions of one value, and norms."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..draft import MAX_RANK, Refused, bits_of
from ..values import Grid, Symbol, Value, context, require_floats, squeezed
from .arithmetic import binary, unary
from .quantized import coded
from .registry import rule

TRAINS = "it is in training mode: call eval() on the model"

# What PyTorch quantizes the results of these functions to, whatever their input was.
_OUTPUT_GRIDS = {"sigmoid": Grid(1 / 256, 0), "tanh": Grid(2 / 256, 128)}


def _add_function(name: str) -> None:
    @rule(name)
    def apply(x: Value) -> Value:
        if x.is_coded and x.is_floating_point() and name in _OUTPUT_GRIDS:
            return coded(unary(name, x.computed(x.node)), _OUTPUT_GRIDS[name])
        return unary(name, x)


for _name in "sigmoid", "tanh", "exp", "log", "sqrt", "erf":
    _add_function(_name)


@rule("relu")
def _relu(x: Value) -> Value:
    if not x.is_floating_point():
        return binary("maximum", x, 0)
    return x.moved(unary("relu", x.computed(x.node, x.dtype)).node, x.own, x.place)


@rule("prelu")
def _prelu(x: Tensor, slopes: Tensor) -> Value:
    return binary("prelu", x, slopes.reshape(-1, *[1] * (x.ndim - 2)))


@rule("gelu")
def _gelu(x: Tensor, approximate: str = "none") -> Tensor:
    if approximate == "tanh":
        return x * 0.5 * (1 + (math.sqrt(2 / math.pi) * (x + 0.044715 * x**3)).tanh())
    return unary("gelu", x)


@rule("elu")
def _elu(x: Tensor, alpha: float, scale: float, input_scale: float) -> Tensor:
    return x.relu() * scale + (x.clamp(max=0) * input_scale).expm1() * (alpha * scale)


@rule("softplus")
def _softplus(x: Tensor, beta: float, threshold: float) -> Tensor:
    scaled = x * beta
    return torch.where(
        scaled > threshold, x, (scaled.relu() + (-scaled.abs()).exp().log1p()) / beta
    )


@rule("log1p")
def _log1p(x: Tensor) -> Tensor:
    """The second term makes up for what rounding ``1 + x`` has lost."""
    above = x + 1.0
    return above.log() + torch.where(x.abs() < 0.5, (x - (above - 1)) / above, 0.0)


@rule("expm1")
def _expm1(x: Tensor) -> Tensor:
    """Unlike ``exp(x) - 1``, this loses no digits near 0."""
    return (x * 0.5).tanh() * (x.exp() + 1)


@rule("pow.Tensor_Scalar")
def _power(x: Tensor, exponent: float) -> Tensor:
    if exponent < 0:
        return 1.0 / _power(x.float(), -exponent)
    x = x.float() if isinstance(exponent, float) and not x.is_floating_point() else x
    if exponent % 1:
        return x.sqrt() if exponent == 0.5 else (x.log() * exponent).exp()
    if exponent <= 1:
        return x if exponent else torch.ones_like(x)
    half = _power(x, int(exponent) // 2)
    return half * half * x if exponent % 2 else half * half


@rule("pow.Scalar")
def _power_of(base: float, x: Tensor) -> Tensor:
    if base <= 0 or not x.is_floating_point():
        raise Refused(f"it raises {base} to a power of {x.dtype}")
    return (x * math.log(base)).exp()


@rule("round")
def _round(x: Value, decimals: int = 0) -> Tensor:
    if decimals:
        raise Refused("it rounds to decimals")
    return unary("round", x) if x.is_floating_point() else x


@rule("floor")
def _floor(x: Tensor) -> Tensor:
    return x.round() - (x < x.round()).to(x.dtype)


@rule("nan_to_num")
def _finite(x: Tensor, nan: float | None, high: float | None, low: float | None) -> Tensor:
    most = torch.finfo(torch.float32).max
    x = torch.where(x.isposinf(), most if high is None else high, x)
    x = torch.where(x.isneginf(), -most if low is None else low, x)
    return torch.where(x == x, x, nan or 0.0)


rule("leaky_relu")(lambda x, slope: binary("prelu", x, slope))
rule("silu")(lambda x: x * x.sigmoid())
rule("mish")(lambda x: x * torch.nn.functional.softplus(x).tanh())
rule("celu")(lambda x, alpha: _elu(x, alpha, 1.0, 1 / alpha))
rule("hardsigmoid")(lambda x: (x + 3).clamp(0, 6) / 6)
rule("hardswish")(lambda x: x * (x + 3).clamp(0, 6) / 6)
rule("log_sigmoid")(lambda x: x.clamp(max=0) - (-x.abs()).exp().log1p())
rule("reciprocal")(lambda x: binary("div", 1.0, x))
rule("rsqrt")(lambda x: x.sqrt().reciprocal())
rule("log2")(lambda x: x.log() / math.log(2))
rule("log10")(lambda x: x.log() / math.log(10))
rule("ceil")(lambda x: -(-x).floor())
rule("trunc")(lambda x: x.abs().floor() * x.sign())


@rule("dropout feature_dropout alpha_dropout feature_alpha_dropout", always=True)
def _dropout(x: Tensor, share: float, is_training: bool) -> Tensor:
    if is_training and share:
        raise Refused(TRAINS)
    return x


@rule("batch_norm", always=True)
def _batch_norm(x: Tensor, weight: Any, bias: Any, mean: Any, variance: Any, *rest: Any) -> Tensor:
    is_training, _, epsilon = rest[:3]
    if is_training:
        raise Refused(TRAINS if mean is not None else "it uses the statistics of each batch")
    scale = (variance + epsilon).rsqrt() * (1 if weight is None else weight)
    shift, shape = (0 if bias is None else bias) - mean * scale, (-1, *[1] * (x.ndim - 2))
    return x * scale.reshape(shape) + shift.reshape(shape)  # type: ignore[no-any-return]


@rule("_native_batch_norm_legit_no_training")
def _trained_batch_norm(*arguments: Any) -> tuple[Any, ...]:
    x, weight, bias, mean, variance, *rest = arguments
    return _batch_norm(x, weight, bias, mean, variance, False, *rest), None, None


def _normalized(x: Any, shape: Sequence[int], epsilon: float, centres: bool) -> Tensor:
    """Without the weight and the bias, which ``abft-model`` then fuses into it."""
    require_floats(x.dtype, x)
    first, draft = min(x.dim_within(-1 - at) for at in range(len(shape))), context().draft
    rows = squeezed(x.own[:first])
    own = (*(rows if len(rows) < MAX_RANK else (math.prod(rows),)), math.prod(shape))
    how = {"weight": None, "bias": None, "centres": centres, "epsilon_bits": bits_of(epsilon)}
    return x.computed(draft.node("norm", own, x=draft.reshape(x.node, own), **how))  # type: ignore[no-any-return]


@rule("rms_norm")
def _rms_norm(x: Tensor, shape: Sequence[int], weight: Any, epsilon: float | None) -> Tensor:
    x = _normalized(x, shape, torch.finfo(x.dtype).eps if epsilon is None else epsilon, False)
    return x if weight is None else x * weight


@rule("layer_norm")
def _layer_norm(x: Tensor, shape: Sequence[int], weight: Any, bias: Any, *rest: Any) -> Tensor:
    x = _normalized(x, shape, rest[0], True)
    x = x if weight is None else x * weight
    return x if bias is None else x + bias


rule("native_layer_norm")(lambda *arguments: (_layer_norm(*arguments), None, None))


@rule("item _local_scalar_dense is_nonzero")
def _read(x: Symbol) -> None:
    raise Refused("it reads a value of the requests into Python")
