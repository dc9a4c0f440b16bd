"""The modules that take the place of fully connected layers."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

import abft

from ... import _torch_private as private
from ..._core.holder import Holder
from ..._core.kernel import Kernel, is_recorded
from ..._core.tensors import DTYPES, array
from ..base import ProtectedModule
from .slot import Scales, Slot, saved_arrays
from .weights import dequantized, quantized_weight


class Layer(ProtectedModule[abft.Linear]):
    """Has the attributes of ``torch.nn.Linear``."""

    _has_bias = False

    def _loaded(self) -> None:
        self.out_features, self.in_features = self.op.n, self.op.k
        self._has_bias = not self._target.is_empty and "bias" in saved_arrays(self.op)

    @property
    def weight(self) -> Any:
        """A read-only copy, as the replaced module has it: a tensor, or in torch.ao a method."""
        if self._like_ao:
            return lambda: quantized_weight(self.op)
        return dequantized(self, "weight", [self.out_features, self.in_features])

    @property
    def bias(self) -> Any:
        """As `weight`."""
        bias = dequantized(self, "bias", [self.out_features]) if self._has_bias else None
        return (lambda: None if bias is None else bias.clone()) if self._like_ao else bias


def _requantized(slot: Slot[abft.Linear], x: Tensor, output: abft.Quant, label: float) -> Tensor:
    if x.dtype != torch.quint8:
        raise TypeError(f"the input has dtype {x.dtype}, expected torch.quint8")
    quant, threads = abft.Quant(x.q_scale(), x.q_zero_point()), torch.get_num_threads()
    codes = slot.op._run(x.int_repr().numpy(), quant, None, np.uint8, threads, output, None)
    return private.per_tensor_quantized(torch.from_numpy(codes), label, output.zero_point)


def _static(slot: Slot[abft.Linear], x: Tensor, scale: float, zero_point: int) -> Tensor:
    return _requantized(slot, x, abft.Quant(scale, zero_point), scale)


def _no_fake(*_: object) -> Tensor:
    raise RuntimeError(
        "a statically quantized layer cannot be exported or compiled whole, since PyTorch has no "
        "fake quantized tensors: quantize with PT2E and call abft.torch.lower, or use "
        "torch.compile without fullgraph, or torch.fx"
    )


_STATIC = Kernel("linear_static", "Tensor x, float scale, int zero", _static, _no_fake)


class Linear(Layer):
    """A statically quantized layer, from quint8 to quint8."""

    __module__ = "abft.torch"
    _KEYS = ("packed", "scale", "zero_point")
    _like_ao = True

    def __init__(self, op: abft.Linear, *, scale: float, zero_point: int) -> None:
        super().__init__(op)
        self._output, self._scale = abft.Quant(scale, zero_point), float(scale)

    @property
    def scale(self) -> float:
        """The scale of the output."""
        # PyTorch labels the output with a double. Arithmetic uses only its checked float32.
        checked = self._output.scale
        return self._scale if abs(self._scale - checked) <= checked * 2**-24 else checked

    @scale.setter
    def scale(self, scale: float) -> None:
        self._output._verify()
        self._output, self._scale = abft.Quant(float(scale), self.zero_point), float(scale)

    @property
    def zero_point(self) -> int:
        """The zero point of the output."""
        return self._output.zero_point

    @zero_point.setter
    def zero_point(self, zero_point: int) -> None:
        self._output._verify()
        self._output = abft.Quant(self.scale, int(zero_point))

    def _verify_scales(self) -> None:
        self.op._watched(self._output._verify)

    def _holders(self) -> list[Holder]:
        return [self._target, Scales(self._target, self._verify_scales)]

    def named_modules(self, *args: Any, **kwargs: Any) -> Any:
        """An export asks this first. It would then fail in PyTorch's stubs, with no advice."""
        if torch.compiler.is_exporting():
            _no_fake()
        return super().named_modules(*args, **kwargs)

    def forward(self, x: Tensor) -> Tensor:
        if torch.compiler.is_dynamo_compiling():
            output: Tensor = torch.compiler.disable(self.forward)(x)  # It has no fake: see above.
            return output
        if not is_recorded(x, x):  # This Quant has carried its checksum since the module was made.
            return _requantized(self._target, x, self._output, self.scale)
        return _STATIC(self, (x,), self.scale, self._output.zero_point)

    def _state(self) -> dict[str, Tensor]:
        self._verify_scales()
        scale = torch.tensor(self.scale, dtype=torch.float64, device="cpu")
        return {"scale": scale, "zero_point": torch.tensor(self.zero_point, device="cpu")}

    def _restore(self, state: dict[str, Tensor]) -> None:
        output = abft.Quant(float(state["scale"]), int(state["zero_point"]))
        super()._restore(state)
        self._output, self._scale = output, float(state["scale"])


def _dynamic(slot: Slot[abft.Linear], x: Tensor, *settings: Any) -> Tensor:
    dtype, (_, per_row, reduce_range, double) = x.dtype, settings
    if dtype not in DTYPES and not (double and dtype is torch.float64):
        raise TypeError(f"the input has dtype {dtype}, expected torch.float32 or a 16-bit float")
    out = slot.op._run_dynamic(array(x), per_row, reduce_range, torch.get_num_threads())
    return torch.from_numpy(out) if dtype is torch.float32 else torch.from_numpy(out).to(dtype)


def fake_linear(x: Tensor, n: int, *_: object) -> Tensor:
    return x.new_empty((*x.shape[:-1], n))


_ARGUMENTS = "Tensor x, int n, bool per_row, bool reduce_range, bool double"
_DYNAMIC = Kernel("linear_dynamic", _ARGUMENTS, _dynamic, fake_linear)


class DynamicLinear(Layer):
    """A layer that quantizes its float input on each call. The output has the input's type."""

    __module__ = "abft.torch"
    _SETTINGS = ("per_row", "reduce_range")

    def __init__(
        self, op: abft.Linear, *, per_row: bool = False, reduce_range: bool = False
    ) -> None:
        super().__init__(op)
        self.per_row, self.reduce_range = per_row, reduce_range

    def forward(self, input: Tensor | None = None, *, x: Tensor | None = None) -> Tensor:
        """The quantized module calls the input ``x``."""
        settings = self.per_row, self.reduce_range, self._dtype is torch.float64
        return _DYNAMIC(self, (x if input is None else input,), self.out_features, *settings)
