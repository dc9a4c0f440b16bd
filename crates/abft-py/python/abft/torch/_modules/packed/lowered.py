"""The module that takes the place of a quantized layer of a PT2E graph."""

import struct
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

import abft
from abft._faults import found_fault

from ..._core.holder import Holder
from ..._core.kernel import Kernel
from ..._core.tensors import DTYPES
from .linear import Layer
from .slot import Scales, Slot


def _chosen(x: Tensor, top: int, epsilon: float) -> tuple[float, int]:
    """The scale and zero point that ``quantized_decomposed.choose_qparams`` gives, in float32."""
    low, high = (np.float32(it.item()) for it in x.aminmax()) if x.numel() else (np.float32(0),) * 2
    low, high = min(low, np.float32(0)), max(high, np.float32(0))
    if not np.isfinite(high - low):
        raise ValueError(f"the input ranges from {low} to {high}")
    scale = max((high - low) / np.float32(top), np.float32(epsilon))
    return float(scale), min(-int(np.rint(low / scale)), top)


def _run(slot: Slot[abft.Linear], x: Tensor, n: int, *settings: Any) -> Tensor:
    """``scales`` is of the input and any output, and ``codes`` has the zero point and the largest
    code of each. The scale of a dynamic input is its least."""
    scales, codes, is_dynamic = settings
    op, shape, x = slot.op, x.shape, x.float() if x.dtype in DTYPES else x
    if x.dtype is not torch.float32 and (is_dynamic or x.dtype is not torch.uint8):
        raise TypeError(f"the input has dtype {x.dtype}, expected torch.float32")
    if not shape or shape[-1] != op._shape[1]:
        raise ValueError(f"the input has shape {tuple(shape)}, expected [..., {op._shape[1]}]")
    given = *(_chosen(x, codes[1], scales[0]) if is_dynamic else (scales[0], codes[0])), codes[1]
    wanted = (scales[1], codes[2], codes[3]) if len(scales) > 1 else None
    out = np.empty((*shape[:-1], n), np.uint8 if wanted else np.float32)
    call = op._counts, torch.get_num_threads(), out.size // n
    op._watched(op._native.run_lowered, call, x.contiguous(), given, wanted, out)
    return torch.from_numpy(out)


def _fake(x: Tensor, n: int, scales: Sequence[float], *_: object) -> Tensor:
    return x.new_empty((*x.shape[:-1], n), dtype=torch.uint8 if len(scales) > 1 else torch.float32)


_ARGUMENTS = "Tensor x, int n, float[] scales, int[] codes, bool is_dynamic"
_RUN = Kernel("linear_lowered", _ARGUMENTS, _run, _fake)


def _crc(scales: list[float], codes: list[int]) -> int:
    return zlib.crc32(struct.pack(f"<{len(scales) + len(codes)}d", *scales, *codes))


class LoweredLinear(Layer):
    """From floats or uint8 codes, to floats or uint8 codes."""

    __module__ = "abft.torch._exported"
    _KEYS = ("packed", "scales", "codes")

    def __init__(self, op: Any, scales: list[float], codes: list[int], is_dynamic: bool) -> None:
        super().__init__(op)
        self._set(scales, codes)
        self.is_dynamic = is_dynamic

    def _set(self, scales: list[float], codes: list[int]) -> None:
        for at, scale in enumerate(scales):
            if not 0 <= codes[2 * at] <= codes[2 * at + 1] <= 255:
                raise ValueError(f"a zero point and a largest code are {codes[2 * at :][:2]}")
            abft.Quant(scale, codes[2 * at])
        # One assignment, so that a scrubber never sees new scales with the old sum.
        self._quants = scales, codes, _crc(scales, codes)

    scales = property(lambda self: self._quants[0])
    codes = property(lambda self: self._quants[1])

    def _verify_scales(self, in_a_call: bool = False) -> None:
        scales, codes, crc = self._quants
        if crc != _crc(scales, codes):
            what = "its scales do not match their checksum"
            fault = found_fault("Linear", "parameters", "persistent", what)
            raise self._target.conclude(fault) if in_a_call else self._target.report(fault)

    def _holders(self) -> list[Holder]:
        return [self._target, Scales(self._target, self._verify_scales)]

    def forward(self, x: Tensor) -> Tensor:
        if not torch.compiler.is_compiling() and self.op.options.check != "off":
            self._verify_scales(in_a_call=True)
        y = _RUN(self, (x,), self.out_features, self.scales, self.codes, self.is_dynamic)
        is_cast = len(self.scales) == 1 and torch.is_autocast_enabled("cpu")
        return y.to(torch.get_autocast_dtype("cpu")) if is_cast else y

    def _state(self) -> dict[str, Tensor]:
        self._verify_scales()
        scales = torch.tensor(self.scales, dtype=torch.float64, device="cpu")
        return {"scales": scales, "codes": torch.tensor(self.codes, device="cpu")}

    def _restore(self, state: dict[str, Any]) -> None:
        scales, codes, before = state["scales"].tolist(), state["codes"].tolist(), self._quants
        if (len(scales), len(codes)) != (len(self.scales), len(self.codes)):
            raise ValueError(f"it has {len(scales)} scales, expected {len(self.scales)}")
        self._set(scales, codes)
        try:
            super()._restore(state)
        except ValueError:
            self._quants = before
            raise
