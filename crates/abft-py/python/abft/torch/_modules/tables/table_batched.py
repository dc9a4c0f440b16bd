"""FBGEMM's table-batched embeddings, which hold the tables of TorchRec's quantized modules."""

import itertools
from typing import TYPE_CHECKING, Any

import torch
from fbgemm_gpu import split_table_batched_embeddings_ops_inference as fbgemm
from fbgemm_gpu.split_embedding_configs import SparseType
from torch import Tensor

from abft._bag import Layout

from ..._core.tensors import DTYPES, version_of
from ..._intent.loads import observed
from ..._memory.guard import refuse_corrupted
from .batched_call import NONE, RUN
from .module import LentModule
from .updates import update_pruned, update_table

Original = fbgemm.IntNBitTableBatchedEmbeddingBagsCodegen
ROWS: dict[str, tuple[Layout, int]] = {f"int{bits}": ("tbe", bits) for bits in (8, 4, 2)}
ROWS.update(fp16=("float", 16), fp32=("float", 32))
OUTPUTS = {SparseType.from_dtype(it).as_int(): it for it in DTYPES}


def validate(tbe: Any) -> None:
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


_MAPS = ("index_remappings_array", "index_remappings_array_offsets")
# Assigning one of these changes what the tables are.
_SHAPING = {
    *(*_MAPS, "index_remapping_hash_table", "index_remapping_hash_table_cpu"),
    *("embedding_specs", "feature_table_map", "output_dtype", "pooling_mode"),
    *("reverse_qparam", "row_alignment", "scale_bias_size_in_bytes", "weights_physical_offsets"),
    *("D_offsets", "rows_per_table", "weights_host", "weights_offsets", "weights_tys"),
}


class TableBatchedEmbeddings(LentModule, Original):  # type: ignore[misc, valid-type]
    """An ``IntNBitTableBatchedEmbeddingBagsCodegen`` whose lookups are one checked call."""

    __module__ = "abft.torch._tbe"
    _HELD = ("weights_host", *_MAPS)

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in _SHAPING and not torch.compiler.is_compiling():
            self._target.settle(is_reshaped=True)

    def _look(self) -> tuple[Any, ...]:
        """A call reads a checked copy of the map, and needs to know only that it was not edited."""
        buffers: Any = self._buffers
        rows, entries, bounds = self.weights_host, buffers[_MAPS[0]], buffers[_MAPS[1]]
        address = entries.data_ptr()
        edits = address and (version_of(entries), bounds.data_ptr(), version_of(bounds))
        return rows.data_ptr(), rows.nbytes, address, edits

    def _tensors(self) -> list[Tensor]:
        buffers: Any = self._buffers
        return [self.weights_host, buffers[_MAPS[0]], buffers[_MAPS[1]]]

    def _description(self) -> dict[str, Any]:
        tables = []
        for spec, start in zip(self.embedding_specs, self.weights_physical_offsets, strict=True):
            name, rows, dim, kind, _ = spec
            if kind.value not in ROWS:
                raise ValueError(f"table {name!r} has {kind.value} rows")
            stride = fbgemm.rounded_row_size_in_bytes(dim, kind, self.row_alignment)
            size = fbgemm.unpadded_row_size_in_bytes(dim, kind)
            tables.append((start, rows, size, stride, *ROWS[kind.value], dim))
        features = list(self.feature_table_map)
        return {"tables": tables, "features": features, "pooled": bool(self.pooling_mode != NONE)}

    def _validate(self) -> None:
        """FBGEMM's kernels read these buffers, and our tables the attributes they came from."""
        validate(self)
        specs = [self.embedding_specs[table] for table in self.feature_table_map]
        expected = {
            "D_offsets": [0, *itertools.accumulate(spec[2] for spec in specs)],
            "rows_per_table": [spec[1] for spec in specs],
            "weights_tys": [spec[3].as_int() for spec in specs],
            "weights_offsets": [self.weights_physical_offsets[it] for it in self.feature_table_map],
        }
        for name, values in expected.items():
            if (found := getattr(self, name).tolist()) != values:
                raise ValueError(f"its {name} is {found}, but its embedding_specs give {values}")

    def forward(
        self, indices: Tensor, offsets: Tensor, per_sample_weights: Tensor | None = None
    ) -> Tensor:
        if (dtype := OUTPUTS.get(self.output_dtype)) is None:
            validate(self)
        settings = int(self.pooling_mode), dtype, len(self.feature_table_map), self.total_D
        return RUN(self, (indices, offsets, per_sample_weights), *settings)

    _forward_impl = forward

    def prefetch(self, indices: Tensor, offsets: Tensor) -> None:
        """There is no cache on the CPU."""

    def fill_random_weights(self) -> None:
        self._target.settle()
        observed(super().fill_random_weights)

    def assign_embedding_weights(self, q_weight_list: list[tuple[Tensor, Tensor | None]]) -> None:
        self._target.settle()
        observed(lambda: Original.assign_embedding_weights(self, q_weight_list))

    def _embedding_inplace_update_per_table(
        self, update_table_idx: int, update_row_indices: list[int], update_weights: Tensor
    ) -> None:
        update_table(self._target, update_table_idx, update_row_indices, update_weights)

    def embedding_inplace_update_internal(
        self, update_table_indices: list[int], update_row_indices: list[int], update_weights: Tensor
    ) -> None:
        update = update_table_indices, update_row_indices, update_weights
        update_pruned(self._target, list(self.feature_table_map), *update)

    def set_index_remappings_array(self, index_remapping: list[Tensor]) -> None:
        refuse_corrupted(index_remapping)
        before = {name: getattr(self, name) for name in (*_MAPS, "original_rows_per_table")}
        try:
            super().set_index_remappings_array(index_remapping)
            self._target.sync()
        except (ValueError, IndexError):
            for name, tensor in before.items():
                setattr(self, name, tensor)
            raise

    def set_index_remappings(
        self,
        index_remapping: list[Tensor],
        pruning_hash_load_factor: float = 0.5,
        use_array_for_index_remapping: bool = True,
    ) -> None:
        if not use_array_for_index_remapping:
            raise ValueError("a protected module cannot prune through a hash table")
        self.set_index_remappings_array(index_remapping)


def _unexported(method: Any) -> Any:
    return lambda self, *args, **kwargs: method(self, *args, **kwargs)


# torch.jit.trace would try to script the methods that FBGEMM exports, and all that they reach.
for _name, _method in vars(Original).items():
    if hasattr(_method, "_torchscript_modifier") and _name not in vars(TableBatchedEmbeddings):
        setattr(TableBatchedEmbeddings, _name, _unexported(_method))
