"""FBGEMM's table-batched embeddings, which hold the tables of TorchRec's quantized modules."""

from typing import TYPE_CHECKING, Any

import torch
from fbgemm_gpu.split_embedding_configs import SparseType
from fbgemm_gpu.split_table_batched_embeddings_ops_common import PoolingMode
from fbgemm_gpu.split_table_batched_embeddings_ops_inference import (
    IntNBitTableBatchedEmbeddingBagsCodegen as Original,
)
from torch import Tensor

import abft

from .._bag import Layout
from ._graph import Kernel
from ._lender import Lender, LentTable, Place
from ._lent import LentModule
from ._tensors import DTYPES, array, tensor_of

ROWS: dict[str, tuple[Layout, int]] = {
    "int8": ("tbe", 8),
    "int4": ("tbe", 4),
    "int2": ("tbe", 2),
    "fp16": ("float", 16),
    "fp32": ("float", 32),
}
OUTPUTS = {
    SparseType.FP32.as_int(): torch.float32,
    SparseType.FP16.as_int(): torch.float16,
    SparseType.BF16.as_int(): torch.bfloat16,
}
MEAN, NONE = int(PoolingMode.MEAN), int(PoolingMode.NONE)


def _run(
    lender: Lender,
    indices: Tensor,
    offsets: Tensor,
    weights: Tensor | None,
    pooling: int,
    dtype: torch.dtype,
    *_: int,
) -> Tensor:
    bags = abft.Bags(
        array(indices),
        array(offsets),
        include_last_offset=True,
        weights=None if weights is None or pooling == NONE else array(weights),
        mode="mean" if pooling == MEAN else "sum",
        pruned=True,
    )
    lender.sync()
    batch: Any = lender.batch
    return tensor_of(batch._run(bags, DTYPES[dtype], torch.get_num_threads()), dtype)


def _fake(
    indices: Tensor,
    offsets: Tensor,
    weights: Tensor | None,
    pooling: int,
    dtype: torch.dtype,
    features: int,
    total_dim: int,
) -> Tensor:
    if pooling == NONE:
        return indices.new_empty((indices.shape[0], total_dim // features), dtype=dtype)
    return indices.new_empty(((offsets.shape[0] - 1) // features, total_dim), dtype=dtype)


_RUN = Kernel(
    "table_batched",
    "Tensor indices, Tensor offsets, Tensor? weights, int pooling, ScalarType dtype, "
    "int features, int total_dim",
    _run,
    _fake,
)


def _validate(tbe: Any) -> None:
    """Says why we cannot give the results of this module, if so."""
    if not (tbe.use_cpu and tbe.weight_initialized and tbe.weights_host.is_cpu):
        raise ValueError("its weights are not on the CPU")
    for name, _, _, kind, _ in tbe.embedding_specs:
        if kind.value not in ROWS:
            raise ValueError(f"table {name!r} has {kind.value} rows")
    if tbe.output_dtype not in OUTPUTS:
        raise ValueError(f"its output is {SparseType.from_int(tbe.output_dtype).value}")
    if tbe.reverse_qparam or tbe.scale_bias_size_in_bytes != 4:
        raise ValueError("its rows do not start with a 16-bit scale and bias")
    if tbe.index_remapping_hash_table_cpu is not None or tbe.index_remapping_hash_table.numel():
        raise ValueError("it prunes through a hash table")
    one_each = list(tbe.feature_table_map) == list(range(len(tbe.embedding_specs)))
    if tbe.index_remappings_array.numel() and not one_each:
        raise ValueError("it prunes, and its features are not its tables in order")


class TableBatchedEmbeddings(LentModule, Original):  # type: ignore[misc]
    """An ``IntNBitTableBatchedEmbeddingBagsCodegen`` whose lookups are one checked call."""

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    def _memory(self) -> Tensor:
        memory: Tensor = self.weights_host
        return memory

    def _places(self) -> list[Place]:
        _validate(self)
        places, bounds = [], self.index_remappings_array_offsets.tolist()
        for table, (rows, _) in enumerate(self.split_embedding_weights(split_scale_shifts=False)):
            _, _, dim, kind, _ = self.embedding_specs[table]
            entries = self.index_remappings_array[slice(*bounds[table : table + 2] or [0])]
            pruning_map = array(entries).copy() if len(entries) else None
            places.append(Place(rows, *ROWS[kind.value], dim, pruning_map))
        return places

    def _batch(self, tables: list[LentTable]) -> abft.TableBatch:
        return abft.TableBatch(tables, self.feature_table_map, pooled=self.pooling_mode != NONE)

    def _reads(self, table: int) -> int:
        return list(self.feature_table_map).count(table)

    def forward(
        self, indices: Tensor, offsets: Tensor, per_sample_weights: Tensor | None = None
    ) -> Tensor:
        settings = int(self.pooling_mode), OUTPUTS[self.output_dtype]
        sizes = len(self.feature_table_map), self.total_D
        return _RUN(self, (indices, offsets, per_sample_weights), *settings, *sizes)

    _forward_impl = forward

    def prefetch(self, indices: Tensor, offsets: Tensor) -> None:
        """There is no cache on the CPU."""

    def _remap(self) -> None:
        self._verify()
        self._target.bind()

    def fill_random_weights(self) -> None:
        super().fill_random_weights()
        self._accept_all()

    def assign_embedding_weights(self, q_weight_list: list[tuple[Tensor, Tensor | None]]) -> None:
        super().assign_embedding_weights(q_weight_list)
        self._accept_all()

    def _embedding_inplace_update_per_table(
        self, update_table_idx: int, update_row_indices: list[int], update_weights: Tensor
    ) -> None:
        super()._embedding_inplace_update_per_table(
            update_table_idx, update_row_indices, update_weights
        )
        self._target.accept(update_table_idx, update_row_indices)

    def embedding_inplace_update_internal(
        self, update_table_indices: list[int], update_row_indices: list[int], update_weights: Tensor
    ) -> None:
        super().embedding_inplace_update_internal(
            update_table_indices, update_row_indices, update_weights
        )
        tables, written = self._target.tables, dict[int, list[int]]()
        for table, index in zip(update_table_indices, update_row_indices, strict=True):
            pruning_map = tables[table]._place.pruning_map
            if (row := index if pruning_map is None else int(pruning_map[index])) >= 0:
                written.setdefault(table, []).append(row)
        for table, rows in written.items():
            self._target.accept(table, rows)

    def set_index_remappings_array(self, *args: Any, **kwargs: Any) -> None:
        super().set_index_remappings_array(*args, **kwargs)
        self._remap()

    def set_index_remappings(self, *args: Any, **kwargs: Any) -> None:
        super().set_index_remappings(*args, **kwargs)
        self._remap()

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        before = self.index_remappings_array.clone()
        super()._load_from_state_dict(state, prefix, *args)
        if not torch.equal(before, self.index_remappings_array):
            self._remap()


def _unexported(method: Any) -> Any:
    return lambda self, *args, **kwargs: method(self, *args, **kwargs)


# torch.jit.trace would try to script the methods that FBGEMM exports, and all that they reach.
for _name, _method in vars(Original).items():
    if hasattr(_method, "_torchscript_modifier") and _name not in vars(TableBatchedEmbeddings):
        setattr(TableBatchedEmbeddings, _name, _unexported(_method))


def convert(module: Any, name: str, options: abft.Options) -> None:
    if type(module) is Original:
        _validate(module)
        TableBatchedEmbeddings.convert(module, name, [options] * len(module.embedding_specs))
        # Only a GPU's cache needs these, and torch.export refuses a module that has them.
        module.timestep_counter = module.timestep_prefetch_size = None
        module.lxu_cache_locations_list = None
