"""The modules of TorchRec and FBGEMM. Neither is imported for a model that has none."""

from typing import Any

from torch import nn

from ..._modules.floats.interaction_arch import InteractionArch
from .job import Job


def is_table_batched(module: nn.Module) -> bool:
    """A subclass may compute something else."""
    home = "fbgemm_gpu.split_table_batched_embeddings_ops_inference"
    kind = type(module)
    return (kind.__module__, kind.__name__) == (home, "IntNBitTableBatchedEmbeddingBagsCodegen")


def lend_table_batched(module: Any, name: str, job: Job) -> None:
    from ..._modules.tables.table_batched import TableBatchedEmbeddings, validate

    validate(module)
    TableBatchedEmbeddings.convert(module, name, [job.options] * len(module.embedding_specs))
    # Only a GPU's cache needs these, and torch.export refuses a module that has them.
    module.timestep_counter = module.timestep_prefetch_size = None
    module.lxu_cache_locations_list = None


def verify_interaction(module: Any, name: str, job: Job) -> None:
    InteractionArch.convert(module, name, job.options)
