"""The row updates of a table-batched module. Each is validated before it writes anything."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from abft._arrays import integers, natural, ranked

from ..._core.tensors import array
from ..._memory.extent import Rows
from ..._memory.guard import LOCK
from ..._memory.writes import corrupted_indices, write_rows
from .lender import Lender


def _numbers(name: str, values: Any) -> Rows:
    return ranked(name, integers(name, values), 1).astype(np.int64)


def _refuse_outside(name: str, numbers: Rows, count: int) -> None:
    if len(outside := numbers[(numbers < 0) | (numbers >= count)]):
        raise IndexError(f"{name} {outside[0]} is outside 0..{count}")


def _bytes(values: Tensor) -> NDArray[np.uint8]:
    if values.dtype is not torch.uint8:
        raise TypeError(f"the new rows have dtype {values.dtype}, expected torch.uint8")
    return array(values)


def update_table(lender: Lender, table: int, numbers: Any, values: Tensor) -> None:
    """Writes ``values[i]`` to the start of the stored row ``numbers[i]``."""
    if not len(rows := _numbers("rows", numbers)):
        return
    with LOCK:
        lender.sync(settle=True)
        grip, new = lender.holds[0].used, _bytes(values)
        count = len(grip.region.spans)
        table = natural("table", table + count * (table < 0), IndexError, count)
        extent = grip.region.spans[table].extent
        _refuse_outside("row", rows, extent.rows)
        if new.ndim != 2 or len(new) != len(rows) or new.shape[1] > extent.stride:
            raise ValueError(f"the new rows are {new.shape}, expected {len(rows), extent.stride}")
        write_rows(grip.guard, extent, rows, new, corrupted_indices(values))


def _stored_rows(lender: Lender, table: int, indices: Rows) -> Rows:
    if (bounds := lender.maps[table]) is None:
        _refuse_outside("row", indices, lender.ops[table].rows)
        return indices
    _refuse_outside("row", indices, bounds[1] - bounds[0])
    lender.refuse_entries(bounds[0] + indices)
    return np.asarray(array(lender.holds[1].used.view)[bounds[0] + indices], np.int64)


def update_pruned(
    lender: Lender, tables: list[int], features: Any, numbers: Any, values: Tensor
) -> None:
    """Writes padded rows, which follow each other in ``values``, through the pruning maps.

    An index that is pruned is skipped. FBGEMM would write it before the start of its table.
    """
    features, indices = _numbers("tables", features), _numbers("rows", numbers)
    if len(features) != len(indices):
        raise ValueError(f"there are {len(features)} tables for {len(indices)} rows")
    with LOCK:
        lender.sync(settle=True)
        grip, new = lender.holds[0].used, _bytes(values).reshape(-1)
        extents = [span.extent for span in grip.region.spans]
        _refuse_outside("table", features, min(len(extents), len(tables)))
        sizes = np.array([extent.stride for extent in extents])[features]
        if sizes.sum() > len(new):
            raise ValueError(f"the rows take {sizes.sum()} bytes, but there are {len(new)}")
        starts, spoiled = sizes.cumsum() - sizes, corrupted_indices(values.reshape(-1))
        planned = []
        for feature in np.unique(features):
            # FBGEMM takes the place from the feature, and the size from the table of that number.
            extent, chosen = extents[tables[feature]], features == feature
            if extent.stride != extents[feature].stride:
                raise ValueError(f"feature {feature} does not read rows of the size of its table")
            rows = _stored_rows(lender, tables[feature], indices[chosen])
            places = starts[chosen][rows >= 0, None] + np.arange(extent.stride)
            bad = np.flatnonzero(np.isin(places, spoiled).any(1))
            planned.append((extent, rows[rows >= 0], new[places], bad))
        for update in planned:
            write_rows(grip.guard, *update)
