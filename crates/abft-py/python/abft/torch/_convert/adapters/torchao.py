"""Reads torchao's int8 layers. It does not import torchao."""

from typing import Any

import torch
from torch import nn

import abft

from ..._core.tensors import array, floats
from ..._modules.packed.int8 import Int8Linear
from .job import Job


def accepts(module: nn.Module) -> bool:
    kind = type(getattr(module, "weight", None) if type(module) is nn.Linear else None)
    return kind.__module__.startswith("torchao.") and kind.__name__ == "Int8Tensor"


def convert(module: Any, name: str, job: Job) -> Int8Linear:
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
    scale = floats(weight.scale.flatten().expand(len(weight.qdata)))
    bias = None if module.bias is None else floats(module.bias)
    op = abft.Linear(array(weight.qdata), scale=scale, bias=bias, options=job.options)
    twin = Int8Linear(op, per_row=per_row, reduce_range=bool(how.reduce_range))
    twin._dtype = weight.dtype
    return twin
