"""Each kind of module that can be protected, and how."""

from collections.abc import Iterator
from typing import Any

from torch import nn

from ..._modules.floats.interaction_arch import InteractionArch
from . import plain, quantizing, torchao, torchrec
from .job import Adapter, Job


def _is_of_torch_ao(module: nn.Module) -> bool:
    """Its modules are deprecated, so they are imported only for a model that has some."""
    if not type(module).__module__.startswith("torch.ao."):
        return False
    from . import torch_ao

    return torch_ao.accepts(module)


def _from_torch_ao(module: Any, name: str, job: Job) -> Any:
    from . import torch_ao

    return torch_ao.convert(module, name, job)


_QUANTIZED = "abft.torch.protect covers modules that are quantized already"
_TABLES = "float_tables=True checks float tables as they are"
_FLOATS = "protect with floats=True verifies float layers and tables as they are"
_CROSS = "cross_nets=True quantizes TorchRec's cross networks too"
_ENCODERS = "attention=True quantizes the layers inside PyTorch's attention and encoder layers too"
_LAYERS = "abft.torch.quantize covers float Linear layers"
_LOOKUPS = "embeddings=True quantizes Embedding modules too"

ADAPTERS = [
    Adapter("protect", None, _is_of_torch_ao, _from_torch_ao, True, _QUANTIZED),
    Adapter("protect", None, torchao.accepts, torchao.convert, True, _QUANTIZED),
    Adapter("protect", None, torchrec.is_table_batched, torchrec.lend_tables, False, _QUANTIZED),
    Adapter("protect", None, InteractionArch.accepts, torchrec.verify_interaction, False, ""),
    Adapter("protect", "float_tables", plain.is_table, plain.lend_table, False, _TABLES),
    Adapter("protect", "floats", plain.has_float_weights, plain.verify_floats, False, _FLOATS),
    Adapter("quantize", "cross_nets", torchrec.is_cross_net, torchrec.cross_net, False, _CROSS),
    Adapter("quantize", "attention", quantizing.is_encoder, quantizing.encoder, False, _ENCODERS),
    Adapter("quantize", None, plain.is_layer, quantizing.layer, True, _LAYERS),
    Adapter("quantize", None, plain.is_bag, quantizing.table, True, ""),
    Adapter("quantize", "embeddings", plain.is_lookup, quantizing.table, True, _LOOKUPS),
]


def adapters_for(module: nn.Module, job: Job) -> Iterator[Adapter]:
    """Each is asked when the one before it has had its turn."""
    return (it for it in ADAPTERS if it.is_on(job) and it.accepts(module))


def advice_for(module: nn.Module, job: Job) -> list[str]:
    """How to cover a module that was left: by a keyword, or by another function."""
    others = [it for it in ADAPTERS if not it.is_on(job) and it.accepts(module)]
    keywords = [it for it in others if it.function == job.function]
    is_layer = plain.is_layer(module)
    return [it.advice for it in (others if is_layer else keywords or others) if it.advice]
