"""Reads TorchRec's cross networks. It does not import TorchRec."""

from typing import Any

from torch import Tensor, nn

from ..._modules.packed import crossnets
from ..._modules.packed.linear import DynamicLinear
from ..._patches import swap_class
from .job import Job
from .quantizing import quantized_layer

_TWINS = {
    "CrossNet": crossnets.CrossNet,
    "LowRankCrossNet": crossnets.LowRankCrossNet,
    "LowRankMixtureCrossNet": crossnets.LowRankMixtureCrossNet,
    "VectorCrossNet": crossnets.VectorCrossNet,
}


def accepts(module: nn.Module) -> bool:
    return (
        type(module).__module__ == "torchrec.modules.crossnet" and type(module).__name__ in _TWINS
    )


def convert(module: Any, name: str, job: Job) -> None:
    """Each list of kernels becomes a list of layers. The last of a step takes the step's bias."""
    twin = _TWINS[type(module).__name__]

    def layers(path: str, kernel: Tensor, bias: Tensor | None) -> nn.ModuleList | DynamicLinear:
        if kernel.ndim == 3:
            return nn.ModuleList(layers(f"{path}.{at}", it, bias) for at, it in enumerate(kernel))
        kernel = kernel.T if twin is crossnets.VectorCrossNet else kernel
        layer = quantized_layer(kernel, None if bias is None else bias.flatten(), job)
        layer.op.name = f"{name}.{path}"
        return layer

    made = {
        key: nn.ModuleList(
            layers(f"{key}.{at}", kernel, module.bias[at] if key == twin._BIASED else None)
            for at, kernel in enumerate(child)
        )
        for key, child in module.named_children()
        if key.endswith("kernels")
    }
    module._modules.update(made)
    if twin._BIASED:
        del module.bias
    swap_class(module, twin)
