"""torchao's int8 layers with dynamic activations. A protected one does not need torchao."""

import zlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

import abft
from abft._faults import found_fault
from abft._linear import IDENTITY

from ..._core.holder import Outcome
from ..._core.kernel import Kernel
from ..._core.tensors import DTYPES, array
from .linear import Layer, fake_linear
from .slot import Slot, saved_arrays

EPSILON = torch.finfo(torch.float32).eps


def _parameters(slot: Slot[abft.Linear]) -> tuple[Tensor, int]:
    """The scales, with the bias below them if there is one, and their CRC."""
    if slot.derived is None:
        saved = saved_arrays(slot.op)
        rows = [np.broadcast_to(saved[key], slot.op.n) for key in ("scale", "bias") if key in saved]
        values = np.stack(rows)
        slot.derived = torch.from_numpy(values), zlib.crc32(values.data)
    return slot.derived  # type: ignore[no-any-return]


def _finish(slot: Slot[abft.Linear], scaled: Tensor) -> Outcome[Tensor]:
    """Applies the scales and the bias, and then verifies them."""
    parameters, crc = _parameters(slot)
    y = scaled * parameters[0]
    if len(parameters) > 1:
        y += parameters[1]
    if slot.op.options.check == "off" or zlib.crc32(parameters.numpy().data) == crc:
        return y, None
    slot.derived = None  # They are taken from the operator again.
    what = "its scales or its bias do not match their checksum"
    return y, found_fault("Linear", "parameters", "unknown", what)


def _run(slot: Slot[abft.Linear], x: Tensor, n: int, per_row: bool, reduce_range: bool) -> Tensor:
    """The steps of torchao, which round otherwise than ours, around the checked product."""
    if x.dtype not in DTYPES:
        raise TypeError(f"the input has dtype {x.dtype}, expected one of {list(DTYPES)}")
    op, x, top = slot.op, x.detach(), 63 if reduce_range else 127
    largest = x.abs().amax(-1, keepdim=True) if per_row else x.abs().max()
    scale = (largest / (top + 0.5)).clamp_(min=EPSILON).float()
    codes = (x.float() * (1.0 / scale)).round_().clamp_(-top - 1, top).to(torch.int8)
    product = op._run(array(codes), IDENTITY, None, np.int32, torch.get_num_threads())
    scaled = (torch.from_numpy(product).float() * scale).to(x.dtype)
    y = slot.recover(op.options, _finish(slot, scaled), lambda: _finish(slot, scaled), retries=1)
    return y.to(x.dtype)


_RUN = Kernel("linear_int8", "Tensor x, int n, bool per_row, bool reduce_range", _run, fake_linear)


class Int8Linear(Layer):
    """A layer that quantizes its input symmetrically on each call, as torchao does."""

    __module__ = "abft.torch._torchao"
    _SETTINGS = ("scale_per_row", "reduce_range")

    def __init__(self, op: abft.Linear, *, per_row: bool, reduce_range: bool) -> None:
        super().__init__(op)
        self.scale_per_row, self.reduce_range = per_row, reduce_range

    def _cast(self, dtype: torch.dtype) -> None:
        """torchao keeps its scales in float32, but the bias is a parameter like any other."""
        if self._has_bias and dtype in (torch.float16, torch.bfloat16):
            saved = saved_arrays(self.op)
            bias = torch.tensor(saved["bias"], device="cpu").to(dtype).float().numpy()
            if not np.array_equal(bias, saved["bias"]):
                parts: Any = {"scale": saved["scale"], "bias": bias, "options": self.op.options}
                self._target.replace(abft.Linear(saved["weight"], layout="kn", **parts))
        self._dtype = dtype

    def _restore(self, state: dict[str, Tensor]) -> None:
        super()._restore(state)
        self._cast(self._dtype or torch.float32)

    def forward(self, input: Tensor) -> Tensor:
        return _RUN(self, (input,), self.out_features, self.scale_per_row, self.reduce_range)
