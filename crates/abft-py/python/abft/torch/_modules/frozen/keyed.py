"""TorchRec's ``KeyedJaggedTensor``, as a call reads it."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .convert import twice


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


def read(
    features: Any, name: str, keys: list[str], methods: Sequence[str], had_weights: bool
) -> dict[str, Tensor]:
    """The tensors of ``methods``, for the features ``keys`` in that order. Unless the example
    ``had_weights``, nobody knows what the model would do with some."""
    if not hasattr(features, "lengths_or_none"):
        raise TypeError(f"{name} is a {type(features).__name__}, expected a KeyedJaggedTensor")
    _require_plain(features, name)
    if "weights" in methods and features.weights_or_none() is None:
        raise ValueError(f"{name} has no weights, but the model was frozen with some")
    if not had_weights and features.weights_or_none() is not None:
        raise ValueError(f"{name} has weights, but the model was frozen with an example without")
    if (own := features.keys()) == keys:
        found = {
            it: features.values() if it == "values" else getattr(features, f"{it}_or_none")()
            for it in methods
        }
        if not any(it is None for it in found.values()):
            return found
    if missing := [it for it in keys if it not in own]:
        raise ValueError(f"{name} lacks the features {missing}")

    def arranged() -> list[Tensor]:
        # A new one has kept no offsets or lengths from the first time.
        tensors = {
            it: getattr(features, f"{it}_or_none")() for it in ("weights", "lengths", "offsets")
        }
        fresh = type(features)(own, features.values(), **tensors)
        fresh = fresh if own == keys else fresh.permute([own.index(it) for it in keys])
        return [getattr(fresh, it)() for it in methods]

    return dict(zip(methods, twice(name, arranged), strict=True))
