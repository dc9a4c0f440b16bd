"""Faults on demand, to test that checks and alerts work.

Each takes a `Linear`, an `EmbeddingBag` or a `Model`, as far as that has the part.
A frozen module and a session of `abft.onnxruntime` count as models. In a session, a layer or a
table has the name of its initializer.
"""

from typing import Any

from ._arrays import natural
from ._model import Model
from ._provider import link_of

__all__ = ["corrupt_next", "flip_row", "flip_weight"]


def _operator(value: Any) -> Any:
    """A frozen module stands for its model."""
    return value.op if isinstance(getattr(value, "op", None), Model) else value


def _whole(value: Any) -> Any:
    """What takes the flips of a model or of a session. It is `None` for a single operator."""
    return model._native if isinstance(model := _operator(value), Model) else link_of(value)


def _part(name: str | None, what: str) -> str:
    if name is None:
        raise TypeError(f"a model needs name=, the name of the {what} to corrupt")
    return name


def _unnamed(name: str | None) -> None:
    if name is not None:
        raise TypeError(f"name is {name!r}, but only an abft.Model has named parts")


def flip_weight(
    layer: Any, output: int, input: int, mask: int = 1, *, name: str | None = None
) -> None:
    """Flips the bits of ``mask`` in the stored weight from ``input`` to ``output``.

    In a model, ``name`` is that of the layer. A float weight has 32 bits, and an int8 weight 8.
    """
    place = natural("output", output, IndexError), natural("input", input, IndexError)
    if whole := _whole(layer):
        whole.flip_weight(_part(name, "layer"), *place, natural("mask", mask, limit=2**32))
    else:
        _unnamed(name)
        layer._native.flip_weight(*place, natural("mask", mask, limit=256))


def flip_row(
    table: Any,
    row: int,
    byte: int = 0,
    mask: int = 1,
    *,
    name: str | None = None,
) -> None:
    """Flips the bits of ``mask`` in one byte of a stored row. In a model, ``name`` is the table."""
    place = natural("row", row, IndexError), natural("byte", byte, IndexError)
    mask = natural("mask", mask, limit=256)
    if whole := _whole(table):
        whole.flip_row(_part(name, "table"), *place, mask)
    else:
        _unnamed(name)
        table._flip_row(*place, mask)


def corrupt_next(operator: Any, times: int = 1) -> None:
    """Corrupts an accumulator of the first row or bag, the next ``times`` that it is computed.

    In a model, it corrupts what the last step gives for the first request.
    """
    (_whole(operator) or operator._native).corrupt_next(natural("times", times))
