"""The modules that take the place of PyTorch's. They run on the CPU, and have no gradients."""

import multiprocessing
from typing import Any, Generic, Literal, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

import abft

# In a forked worker, OpenMP would wait for its parent's threads.
if not (multiprocessing.parent_process() and multiprocessing.get_start_method(True) == "fork"):
    abft._native.use_openmp_of(torch._C)

Op = TypeVar("Op", abft.Linear, abft.EmbeddingBag)


def _array(tensor: Tensor) -> NDArray[Any]:
    if not isinstance(tensor, Tensor):
        raise TypeError(f"expected a tensor, not {type(tensor).__name__}")
    return (tensor.detach() if tensor.requires_grad else tensor).numpy()


class ProtectedModule(nn.Module, Generic[Op]):
    """A module around a checked operator, which `op` gives access to."""

    def __init__(self, op: Op) -> None:
        super().__init__()
        self.op: Op = op

    @property
    def stats(self) -> abft.Stats:
        """Its counts of checks, faults and recoveries."""
        return self.op.stats

    def _eagerly(self, *args: object) -> Tensor:
        """Calls `forward` outside the graph, since torch.compile cannot trace native code."""
        output: Tensor = torch.compiler.disable(self.forward)(*args)
        return output

    def extra_repr(self) -> str:
        return repr(self.op)

    def _state(self) -> dict[str, Tensor]:
        return {"packed": torch.from_numpy(self.op._to_array())}

    def _restore(self, state: dict[str, Tensor]) -> None:
        data = state["packed"].contiguous().numpy().data
        op = type(self.op).from_bytes(data, options=self.op.options)
        if op._shape != self.op._shape:
            raise ValueError(f"it holds {op!r}, expected {self.op!r}")
        op.name, self.op = self.op.name, op

    _KEYS: tuple[str, ...] = ("packed",)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        destination.update({prefix + key: value for key, value in self._state().items()})

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: object,
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        keys = {prefix + key: key for key in self._KEYS}
        unexpected_keys += [key for key in state_dict if key.startswith(prefix) and key not in keys]
        if missing := [key for key in keys if key not in state_dict]:
            missing_keys += missing
            return
        try:
            self._restore({short: state_dict[key] for key, short in keys.items()})
        except ValueError as error:
            error_msgs.append(f"{prefix}packed: {error}")


class Linear(ProtectedModule[abft.Linear]):
    """A statically quantized layer, from quint8 to quint8."""

    __module__ = "abft.torch"
    _KEYS = ("packed", "scale", "zero_point")

    def __init__(self, op: abft.Linear, *, scale: float, zero_point: int) -> None:
        super().__init__(op)
        self.out_features, self.in_features = op.n, op.k
        self._output, self._scale = abft.Quant(scale, zero_point), float(scale)

    @property
    def scale(self) -> float:
        """The scale of the output."""
        # PyTorch labels the output with a double. Arithmetic uses only its checked float32.
        checked = self._output.scale
        return self._scale if abs(self._scale - checked) <= checked * 2**-24 else checked

    @property
    def zero_point(self) -> int:
        """The zero point of the output."""
        return self._output.zero_point

    def forward(self, x: Tensor) -> Tensor:
        if torch.compiler.is_dynamo_compiling():
            return self._eagerly(x)
        if x.dtype != torch.quint8:
            raise TypeError(f"the input has dtype {x.dtype}, expected torch.quint8")
        quant, output = abft.Quant(x.q_scale(), x.q_zero_point()), self._output
        threads = torch.get_num_threads()
        codes = self.op._run(x.int_repr().numpy(), quant, None, np.uint8, threads, output, None)
        return torch._make_per_tensor_quantized_tensor(
            torch.from_numpy(codes), self.scale, output.zero_point
        )

    def _state(self) -> dict[str, Tensor]:
        scale = torch.tensor(self.scale, dtype=torch.float64)
        zero_point = torch.tensor(self.zero_point)
        return {**super()._state(), "scale": scale, "zero_point": zero_point}

    def _restore(self, state: dict[str, Tensor]) -> None:
        output = abft.Quant(float(state["scale"]), int(state["zero_point"]))
        super()._restore(state)
        self._output, self._scale = output, float(state["scale"])


class DynamicLinear(ProtectedModule[abft.Linear]):
    """A layer from float32 to float32, which quantizes its input on each call."""

    __module__ = "abft.torch"

    def __init__(
        self, op: abft.Linear, *, per_row: bool = False, reduce_range: bool = False
    ) -> None:
        super().__init__(op)
        self.out_features, self.in_features = op.n, op.k
        self.per_row, self.reduce_range = per_row, reduce_range

    def forward(self, input: Tensor) -> Tensor:
        if torch.compiler.is_dynamo_compiling():
            return self._eagerly(input)
        if input.dtype != torch.float32:
            raise TypeError(f"the input has dtype {input.dtype}, expected torch.float32")
        threads = torch.get_num_threads()
        return torch.from_numpy(
            self.op._run_dynamic(_array(input), self.per_row, self.reduce_range, threads)
        )


class EmbeddingBag(ProtectedModule[abft.EmbeddingBag]):
    """Pools bags of rows, and is called as ``torch.nn.EmbeddingBag`` is."""

    __module__ = "abft.torch"

    def __init__(
        self,
        op: abft.EmbeddingBag,
        *,
        mode: Literal["sum", "mean"] = "sum",
        include_last_offset: bool = False,
        padding_idx: int | None = None,
    ) -> None:
        super().__init__(op)
        self.num_embeddings, self.embedding_dim = op.rows, op.dim
        self.mode, self.padding_idx = mode, padding_idx
        self.include_last_offset = include_last_offset

    def forward(
        self,
        indices: Tensor | None = None,
        offsets: Tensor | None = None,
        per_sample_weights: Tensor | None = None,
        compressed_indices_mapping: Tensor | None = None,
        input: Tensor | None = None,
    ) -> Tensor:
        """The float module calls the indices ``input``. The mapping is ignored, as it is by a
        quantized module whose weights are not pruned."""
        indices = input if indices is None else indices
        if torch.compiler.is_dynamo_compiling():
            return self._eagerly(indices, offsets, per_sample_weights)
        if indices is None:
            raise TypeError("there are no indices")
        flat, starts, lengths = _array(indices), None, None
        weights = None if per_sample_weights is None else _array(per_sample_weights)
        if flat.ndim == 1 and offsets is not None:
            starts = _array(offsets)
        elif flat.ndim == 2 and offsets is None:
            lengths, flat = np.full(len(flat), flat.shape[1]), flat.reshape(-1)
            weights = None if weights is None else weights.reshape(-1)
        else:
            raise ValueError(
                f"the indices have shape {flat.shape}: expected 1-D with offsets, or 2-D without"
            )
        bags = abft.Bags(
            flat,
            starts,
            include_last_offset=self.include_last_offset,
            lengths=lengths,
            weights=weights,
            mode=self.mode,
            padding_idx=self.padding_idx,
        )
        return torch.from_numpy(self.op._run(bags, "float32", torch.get_num_threads()))


class Embedding(ProtectedModule[abft.EmbeddingBag]):
    """Looks up one row for each index."""

    __module__ = "abft.torch"

    def __init__(self, op: abft.EmbeddingBag) -> None:
        super().__init__(op)
        self.num_embeddings, self.embedding_dim = op.rows, op.dim

    def forward(self, indices: Tensor) -> Tensor:
        if torch.compiler.is_dynamo_compiling():
            return self._eagerly(indices)
        bags = abft.Bags(_array(indices))
        return torch.from_numpy(self.op._run(bags, "float32", torch.get_num_threads()))
