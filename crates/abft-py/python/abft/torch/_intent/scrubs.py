"""Guess 6: a mismatch in a scrub is a load under way, for as long as the bad rows keep changing."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._core.holder import Part
from .._memory.guard import runs_of
from .checkpoints import was_filled


def is_being_loaded(part: Part, read: Callable[..., Any], rest: Callable[[], bool]) -> bool:
    """A checkpoint may be on its way into a ``state_dict``, which PyTorch tells only later.

    ``read`` calls a function on the part, and ``rest`` waits and says whether to go on.
    """
    before = None
    while part.hold and (grip := part.hold.own) and len(grip.guard.handed_out):
        if any(map(was_filled, list(grip.guard.handed_out))):
            return True
        now = read(part, lambda it: it.corrupted_rows(runs_of(range(it.shape()[0]))))
        if now is None or not len(now) or np.array_equal(before, now):  # type: ignore[arg-type]
            return now is None or not len(now)
        if not rest():
            return True
        before = now
    return before is not None  # The state is gone, and the next pass decides.
