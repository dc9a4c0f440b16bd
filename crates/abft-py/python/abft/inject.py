"""Faults on demand, to test that checks and alerts work."""

from ._arrays import natural
from ._bag import EmbeddingBag
from ._linear import Linear

__all__ = ["corrupt_next", "flip_row", "flip_weight"]


def flip_weight(layer: Linear, output: int, input: int, mask: int = 1) -> None:
    """Flips the bits of ``mask`` in the stored weight from ``input`` to ``output``."""
    place = natural("output", output, IndexError), natural("input", input, IndexError)
    layer._native.flip_weight(*place, natural("mask", mask, limit=256))


def flip_row(table: EmbeddingBag, row: int, byte: int = 0, mask: int = 1) -> None:
    """Flips the bits of ``mask`` in one byte of a stored row."""
    place = natural("row", row, IndexError), natural("byte", byte, IndexError)
    table._flip_row(*place, natural("mask", mask, limit=256))


def corrupt_next(operator: Linear | EmbeddingBag, times: int = 1) -> None:
    """Corrupts an accumulator of the first row or bag, the next ``times`` that it is computed."""
    operator._native.corrupt_next(natural("times", times))
