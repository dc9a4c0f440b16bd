"""PyTorch's float modules."""

from typing import Any

import torch
from torch import Tensor, nn

from ..._core.tensors import DTYPES
from ..._modules.floats import parameters
from ..._modules.floats.checked import Checked
from ..._modules.floats.parameters import FloatLinear, can_adopt
from ..._modules.tables.floats import FloatEmbedding, FloatEmbeddingBag
from .job import Job


def _has_plain_weight(module: nn.Module) -> bool:
    """False if a hook derives the weight on each call, as after pruning, or it is of a subclass."""
    weight = dict(module._parameters.items()).get("weight")
    return weight is not None and type(weight.data) is Tensor


def is_layer(module: nn.Module) -> bool:
    return type(module) in (nn.Linear, FloatLinear) and _has_plain_weight(module)


def is_lookup(module: nn.Module) -> bool:
    return type(module) is nn.Embedding and _has_plain_weight(module) and module.max_norm is None


def is_bag(module: nn.Module) -> bool:
    """Whether it is a table that does no more than sum or average."""
    is_plain_bag = type(module) is nn.EmbeddingBag and _has_plain_weight(module)
    return is_plain_bag and module.max_norm is None and module.mode != "max"


def is_table(module: nn.Module) -> bool:
    return is_lookup(module) or is_bag(module)


def lend_table(module: Any, name: str, job: Job) -> None:
    if not module.weight.is_meta or module.weight.dtype in DTYPES:
        kind = FloatEmbedding if type(module) is nn.Embedding else FloatEmbeddingBag
        kind.convert(module, name, [job.options])


# PyTorch's other modules pass their weights to operators for which there is no check.
_OPEN = (nn.Module, nn.Sequential, nn.ModuleList, nn.ModuleDict, nn.ParameterList, nn.ParameterDict)


def has_float_weights(module: nn.Module) -> bool:
    """Whether it is a float layer, or has float parameters that its own code may multiply by."""
    floats = (can_adopt(it) or type(it) is Checked for _, it in module._parameters.items())
    if isinstance(module, torch.jit.ScriptModule) or not any(floats):
        return False
    if isinstance(module, nn.Linear):
        return _has_plain_weight(module)
    if isinstance(module, nn.Embedding | nn.EmbeddingBag):
        return isinstance(module, FloatEmbedding | FloatEmbeddingBag)
    stock = "torch.nn.", "torch.ao."
    return all(it in _OPEN for it in type(module).__mro__ if it.__module__.startswith(stock))


def verify_floats(module: Any, name: str, job: Job) -> None:
    parameters.convert(module, name, job.options, job.left)
