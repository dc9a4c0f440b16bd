"""torchao's int8 layers with dynamic activations. A protected one does not need torchao."""

import zlib
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import abft

from .._linear import IDENTITY
from .._operator import log_fault
from ._graph import Kernel
from ._linear import Layer, fake_linear
from ._slot import Slot, saved_arrays
from ._tensors import DTYPES, array, floats

EPSILON = torch.finfo(torch.float32).eps


def _parameters(slot: Slot[abft.Linear]) -> tuple[Tensor, int]:
    """The scales, with the bias below them if there is one, and their CRC."""
    if slot.derived is None:
        saved = saved_arrays(slot.op)
        rows = [np.broadcast_to(saved[key], slot.op.n) for key in ("scale", "bias") if key in saved]
        values = np.stack(rows)
        slot.derived = torch.from_numpy(values), zlib.crc32(values.data)
    return slot.derived  # type: ignore[no-any-return]


def _finish(slot: Slot[abft.Linear], scaled: Tensor) -> tuple[Tensor, bool]:
    """Applies the scales and the bias, and says whether they were intact."""
    parameters, crc = _parameters(slot)
    y = scaled * parameters[0]
    if len(parameters) > 1:
        y += parameters[1]
    intact = slot.op.options.check == "off" or zlib.crc32(parameters.numpy().data) == crc
    if not intact:
        slot.derived = None  # They are taken from the operator again.
    return y, intact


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
    y, intact = _finish(slot, scaled)
    if not intact:
        fault = abft.SoftError(
            "soft error in Linear: its scales or its bias do not match their checksum"
        )
        fault.operator, fault.cause, fault.module = "Linear", "parameters", op.name
        if op.options.on_fault == "recover":
            y, intact = _finish(slot, scaled)
            fault.persistence = "transient" if intact else "persistent"
        op._counts.add_fault(intact)
        log_fault(fault, recovered=intact)
        if not intact:
            raise fault
    return y.to(x.dtype)


_RUN = Kernel("linear_int8", "Tensor x, int n, bool per_row, bool reduce_range", _run, fake_linear)


class Int8Linear(Layer):
    """A layer that quantizes its input symmetrically on each call, as torchao does."""

    _SETTINGS = ("scale_per_row", "reduce_range")

    def __init__(self, op: abft.Linear, *, per_row: bool, reduce_range: bool) -> None:
        super().__init__(op)
        self.scale_per_row, self.reduce_range = per_row, reduce_range

    def forward(self, input: Tensor) -> Tensor:
        return _RUN(self, (input,), self.out_features, self.scale_per_row, self.reduce_range)


def is_torchao(module: nn.Module) -> bool:
    kind = type(getattr(module, "weight", None) if type(module) is nn.Linear else None)
    return kind.__module__.startswith("torchao.") and kind.__name__ == "Int8Tensor"


def replacement(module: Any, options: abft.Options) -> Int8Linear:
    weight, how = module.weight, module.weight.act_quant_kwargs
    if how is None:
        raise ValueError("its activations are not quantized")
    if weight.act_quant_scale is not None or weight.act_pre_scale is not None:
        raise ValueError("its activations have a static scale")
    granularity = type(how.granularity).__name__
    per_row = granularity == "PerRow" and getattr(how.granularity, "dim", -1) == -1
    if how.mapping_type.name != "SYMMETRIC" or not (per_row or granularity == "PerTensor"):
        raise ValueError(f"its activations are {how.mapping_type.name}, {how.granularity}")
    if weight.scale.dtype != torch.float32 or weight.scale.shape[-1] != 1 or not weight.is_cpu:
        raise ValueError("its scales are not float32 on the CPU, one for each output or for all")
    op = abft.Linear(
        array(weight.qdata),
        scale=floats(weight.scale.flatten().expand(len(weight.qdata))),
        bias=None if module.bias is None else floats(module.bias),
        options=options,
    )
    twin = Int8Linear(op, per_row=per_row, reduce_range=bool(how.reduce_range))
    twin._dtype = weight.dtype
    return twin
