"""What stands for TorchRec's ``KeyedJaggedTensor`` and ``JaggedTensor`` in a trace."""

from typing import NoReturn

import torch
from torch import Tensor

from .draft import Refused


class Bags:
    """Has the methods that a lookup needs."""

    def __init__(self, values: Tensor, offsets: Tensor, weights: Tensor | None) -> None:
        self._values, self._offsets, self._weights = values, offsets, weights

    def values(self) -> Tensor:
        return self._values

    def offsets(self) -> Tensor:
        return self._offsets

    def weights(self) -> Tensor | None:
        return self._weights

    def device(self) -> torch.device:
        return self._values.device

    offsets_or_none, weights_or_none = offsets, weights

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        raise Refused(f"it calls {name}() on jagged features, which can only be passed to bags")


class Features(Bags):
    """All features share their ids and weights, and each has its own part of the offsets."""

    def __init__(self, keys: list[str], tensors: dict[str, Tensor]) -> None:
        """A trace has offsets in the place of lengths."""
        offsets = tensors["offsets" if "offsets" in tensors else "lengths"]
        super().__init__(tensors["values"], offsets, tensors.get("weights"))
        self._keys = keys

    def keys(self) -> list[str]:
        return list(self._keys)

    def stride(self) -> int:
        return (self._offsets.shape[0] - 1) // len(self._keys)

    def inverse_indices_or_none(self) -> None:
        return None

    def variable_stride_per_key(self) -> bool:
        return False

    def __getitem__(self, key: str) -> Bags:
        if key not in self._keys:
            raise Refused(f"it reads the feature {key!r}, which the example lacks")
        which = self._keys.index(key), len(self._keys)
        offsets = torch.ops.abft_freeze.offsets_of(self._offsets, *which)
        return Bags(self._values, offsets, self._weights)

    def to_dict(self) -> dict[str, Bags]:
        return {key: self[key] for key in self._keys}
