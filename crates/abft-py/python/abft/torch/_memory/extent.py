"""Which bytes of its storage a tensor has."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

Rows = NDArray[np.int64]
NO_ROWS: Rows = np.empty(0, np.int64)


def _reach(tensor: Tensor, first_dim: int = 0) -> int:
    """The bytes from the first value to the end of the last, along these dimensions."""
    steps = zip(tensor.shape[first_dim:], tensor.stride()[first_dim:], strict=True)
    return (1 + sum((count - 1) * step for count, step in steps)) * tensor.element_size()


def _start(tensor: Tensor) -> int:
    return int(tensor.storage_offset()) * tensor.element_size()


class Extent(NamedTuple):
    """``rows`` runs of ``size`` bytes, ``stride`` apart."""

    start: int
    rows: int
    size: int
    stride: int

    @classmethod
    def around(cls, tensor: Tensor) -> "Extent":
        """One run, with all bytes of ``tensor`` and any gaps between them."""
        size = _reach(tensor) if tensor.numel() else 0
        return cls(_start(tensor), int(size > 0), size, size)

    @classmethod
    def of(cls, tensor: Tensor) -> "Extent | None":
        """Exactly the bytes of ``tensor``, unless they follow a more complex pattern."""
        size, item = tensor.element_size(), tensor.element_size()
        pairs = zip(tensor.stride(), tensor.shape, strict=True)
        steps = sorted((step * item, count) for step, count in pairs if count > 1)
        while steps and steps[0][0] == size:
            size *= steps.pop(0)[1]
        if not steps or not tensor.numel():
            return cls.around(tensor)
        stride, rows = steps[0]
        is_simple = len(steps) == 1 and stride > size
        return cls(_start(tensor), rows, size, stride) if is_simple else None

    @classmethod
    def by_index(cls, tensor: Tensor) -> "Extent":
        """One run around each ``tensor[i]``. These may overlap."""
        if not tensor.ndim or not tensor.numel():
            return cls.around(tensor)
        stride = tensor.stride(0) * tensor.element_size()
        return cls(_start(tensor), len(tensor), _reach(tensor, 1), stride)

    @property
    def end(self) -> int:
        return self.start + (self.rows - 1) * self.stride + self.size if self.rows else self.start

    def starts(self, rows: Rows) -> Rows:
        return self.start + rows * self.stride

    def view(self, memory: NDArray[np.uint8]) -> NDArray[np.uint8]:
        """Its bytes among those of the storage, as ``[rows, size]``."""
        return np.ndarray((self.rows, self.size), np.uint8, memory, self.start, (self.stride, 1))

    def _bounds(self, starts: Any, ends: Any) -> tuple[Any, Any]:
        if not self.stride:
            return starts * 0, ((starts < self.end) & (self.start < ends)) * self.rows
        first = (starts - self.start - self.size) // self.stride + 1
        return first, (ends - self.start - 1) // self.stride + 1

    def between(self, other: "Extent") -> range:
        """Its rows that lie, at least in part, between the ends of ``other``."""
        first, end = self._bounds(other.start, other.end)
        return range(max(first, 0), min(end, self.rows)) if other.rows else range(0)

    def meeting(self, starts: Rows, sizes: Rows | int) -> Rows:
        """Its rows that share a byte with any of these runs, in order."""
        first, end = (np.clip(it, 0, self.rows) for it in self._bounds(starts, starts + sizes))
        counts = np.maximum(end - first, 0)
        offsets = np.repeat(first - counts.cumsum() + counts, counts)
        return np.unique(offsets + np.arange(counts.sum()))

    def _below(self, positions: Any) -> Any:
        inside = np.clip(positions - self.start, 0, self.rows * self.stride)
        row, column = divmod(inside, self.stride)
        return row * self.size + np.minimum(column, self.size)

    def shared(self, starts: Any, size: int) -> Any:
        """How many bytes it has in each of these runs. Its own must not overlap."""
        return self._below(starts + size) - self._below(starts)

    def contains(self, other: "Extent") -> bool:
        """It may miss a case in which the strides differ."""
        if not (self.rows and self.start <= other.start and other.end <= self.end):
            return False
        if self.size == self.stride:
            return True
        in_step = other.rows == 1 or other.stride % self.stride == 0
        return in_step and (other.start - self.start) % self.stride + other.size <= self.size

    def is_apart_from(self, other: "Extent") -> bool:
        """As `contains`, it errs towards no."""
        if other.end <= self.start or self.end <= other.start:
            return True
        column = (other.start - self.start) % self.stride
        return self.stride == other.stride and self.size <= column <= self.stride - other.size
