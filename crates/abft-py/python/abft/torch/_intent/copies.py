"""Guess 5: a new tensor that repeats a corrupted row is a copy of it, and so is corrupted too."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._memory.extent import Extent, Rows
from .._memory.guard import Grip


def _matching(matrix: Tensor, wanted: Tensor) -> Rows:
    """The rows of ``matrix`` that start as one of ``wanted`` does, in the type of the first."""
    width = min(matrix.shape[1], wanted.shape[1])

    def keys(rows: Tensor) -> Any:
        dense = rows.new_empty((len(rows), width), dtype=matrix.dtype).copy_(rows[:, :width])
        return dense.view(torch.uint8).numpy().view(f"V{width * matrix.element_size()}")[:, 0]

    known, step = set(keys(wanted).tolist()), 1 << 16
    parts = (keys(matrix[at : at + step]).tolist() for at in range(0, len(matrix), step))
    return np.flatnonzero([key in known for part in parts for key in part])


def _matrices(grip: Grip) -> list[Tensor]:
    """What its rows hold, in a form that a cast or a slice keeps."""
    if grip.view.ndim == 2:
        return [grip.view]
    memory = torch.from_numpy(grip.guard.memory)
    extents = (span.extent for span in grip.region.spans)
    return [memory.as_strided((it.rows, it.size), (it.stride, 1), it.start) for it in extents]


def carry(old: Grip, corrupted: list[tuple[Rows, int]], new: Grip) -> None:
    """Condemns those rows of ``new``, also if they were cast or cut on the way."""
    condemned: dict[int, Rows] = {}
    for before, after in zip(_matrices(old), _matrices(new), strict=False):
        bad = np.concatenate([Extent.by_index(before).meeting(*each) for each in corrupted])
        if len(bad) and after.numel():
            runs = Extent.by_index(after)
            starts = runs.starts(_matching(after, before[torch.from_numpy(bad)]))
            for index, span in enumerate(new.region.spans):
                rows = span.extent.meeting(starts, runs.size)
                condemned[index] = np.union1d(condemned.get(index, rows), rows)
    is_alike = [it.kind for it in old.region.spans] == [it.kind for it in new.region.spans]
    for index, rows in condemned.items():
        if is_alike:  # A good copy shares its other rows with a corrupted block, but has its word.
            rows = rows[new.region.words_of(index)[rows] != old.region.words_of(index)[rows]]
        new.region.condemn(index, np.setdiff1d(rows, new.region.corrupted(index, rows)))
