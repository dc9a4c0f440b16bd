"""TorchRec's ``KeyedJaggedTensor``: how a call reads one, and what stands for it in a trace."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor

from .convert import twice
from .draft import Refused


def is_keyed(value: object) -> bool:
    return any(it.__name__ == "KeyedJaggedTensor" for it in type(value).__mro__)


def _require_plain(features: Any, name: str) -> None:
    if features.variable_stride_per_key() or features.inverse_indices_or_none() is not None:
        raise ValueError(f"the features of {name} do not all have one bag for each request")


def tensors_of(features: Any, name: str) -> list[tuple[str, Tensor]]:
    """Each under the name of the method that gives it."""
    _require_plain(features, name)
    division = "offsets" if features.lengths_or_none() is None else "lengths"
    methods = ["values", division] + ["weights"] * (features.weights_or_none() is not None)
    return [(it, getattr(features, it)()) for it in methods]


def read(features: Any, name: str, keys: list[str], methods: Sequence[str]) -> dict[str, Tensor]:
    """The tensors of ``methods``, for the features ``keys`` in that order."""
    if not hasattr(features, "lengths_or_none"):
        raise TypeError(f"{name} is a {type(features).__name__}, expected a KeyedJaggedTensor")
    _require_plain(features, name)
    if "weights" in methods and features.weights_or_none() is None:
        raise ValueError(f"{name} has no weights, but the model was frozen with some")
    if (own := features.keys()) == keys:
        found = {it: features.values() if it == "values" else getattr(features, f"{it}_or_none")() for it in methods}
        if not any(it is None for it in found.values()):
            return found
    if missing := [it for it in keys if it not in own]:
        raise ValueError(f"{name} lacks the features {missing}")

    def arranged() -> list[Tensor]:
        # A new one has kept no offsets or lengths from the first time.
        tensors = {it: getattr(features, f"{it}_or_none")() for it in ("weights", "lengths", "offsets")}
        fresh = type(features)(own, features.values(), **tensors)
        fresh = fresh if own == keys else fresh.permute([own.index(it) for it in keys])
        return [getattr(fresh, it)() for it in methods]

    return dict(zip(methods, twice(name, arranged), strict=True))


class _Bags:
    """Has the methods that a lookup needs."""

    def __init__(self, values: Tensor, offsets: Tensor, weights: Tensor | None) -> None:
        self.values: Callable[[], Tensor] = lambda: values
        self.offsets = self.offsets_or_none = lambda: offsets
        self.weights = self.weights_or_none = lambda: weights
        self.device = lambda: values.device

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        raise Refused(f"it calls {name}() on jagged features, which can only be passed to bags")


class Features(_Bags):
    """All features share their ids and weights, and each has its own part of the offsets."""

    def __init__(self, keys: Any, tensors: dict[str, Tensor]) -> None:
        """A trace has offsets in the place of lengths."""
        offsets = tensors["offsets" if "offsets" in tensors else "lengths"]
        super().__init__(tensors["values"], offsets, tensors.get("weights"))
        self.keys = lambda: list(keys)
        self.inverse_indices_or_none = lambda: None
        self.variable_stride_per_key = lambda: False
        self.stride = lambda: (offsets.shape[0] - 1) // len(keys)

    def __getitem__(self, key: str) -> _Bags:
        keys = self.keys()
        if key not in keys:
            raise Refused(f"it reads the feature {key!r}, which the example lacks")
        offsets = torch.ops.abft_freeze.offsets_of(self.offsets(), keys.index(key), len(keys))
        return _Bags(self.values(), offsets, self.weights())

    def to_dict(self) -> dict[str, _Bags]:
        return {key: self[key] for key in self.keys()}
