"""The modules of TorchRec and FBGEMM. Neither is imported for a model that has none."""

from typing import Any

from torch import Tensor, nn

from ..._modules.floats.interaction_arch import InteractionArch
from ..._modules.packed import crossnets
from ..._modules.packed.linear import DynamicLinear
from ..._patches import swap_class
from .job import Job
from .quantizing import quantized_layer


def is_table_batched(module: nn.Module) -> bool:
    """A subclass may compute something else."""
    home = "fbgemm_gpu.split_table_batched_embeddings_ops_inference"
    kind = type(module)
    return (kind.__module__, kind.__name__) == (home, "IntNBitTableBatchedEmbeddingBagsCodegen")


def lend_tables(module: Any, name: str, job: Job) -> None:
    from ..._modules.tables.table_batched import TableBatchedEmbeddings, validate

    validate(module)
    TableBatchedEmbeddings.convert(module, name, [job.options] * len(module.embedding_specs))
    # Only a GPU's cache needs these, and torch.export refuses a module that has them.
    module.timestep_counter = module.timestep_prefetch_size = None
    module.lxu_cache_locations_list = None


def verify_interaction(module: Any, name: str, job: Job) -> None:
    InteractionArch.convert(module, name, job.options)


def is_cross_net(module: nn.Module) -> bool:
    kind = type(module)
    return kind.__module__ == "torchrec.modules.crossnet" and hasattr(crossnets, kind.__name__)


def cross_net(module: Any, name: str, job: Job) -> None:
    """Each list of kernels becomes a list of layers. The last of a step takes the step's bias."""
    twin = getattr(crossnets, type(module).__name__)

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
