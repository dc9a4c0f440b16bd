"""A holder whose weights stay in PyTorch's tensors."""

import functools
from collections.abc import Iterator
from typing import Any

from .._core.holder import Holder, Part
from .._core.tensors import is_unread
from .._patches import on_registration
from .extent import Extent
from .guard import Grip
from .hold import Hold
from .keeper import watch_a_tie
from .writes import Writes


class Follower(Holder):
    """Has a `Hold` on each of some tensors, and keeps what points into them in step."""

    def __init__(self, holds: list[Hold]) -> None:
        self.holds = holds
        on_registration(watch_a_tie)

    @property
    def key(self) -> object:
        return tuple(hold.own.region if hold.own else hold for hold in self.holds)

    def _native(self, hold: Hold, span: int) -> Any:
        """A table on one span of a tensor, where that is now."""
        if (grip := hold.own) is None or span >= len(grip.region.spans) or is_unread(grip.view):
            return None
        return None if grip.region.is_edited else self._table(grip, span)

    def _table(self, grip: Grip, span: int) -> Any:
        return grip.region.table(span)

    def _label(self, hold: Hold, what: str) -> None:
        if hold.used:
            hold.used.region.what, hold.used.region.counts = what, self.counts

    def scrub_parts(self) -> Iterator[Part]:
        for hold, region in [(it, it.own.region) for it in self.holds if it.own]:
            region.refuse_edited()
            for at, (extent, *_) in enumerate(region.spans):
                native = functools.partial(self._native, hold, at)
                yield Part(extent.rows * extent.size, native, hold, at)

    def refresh(self, writes: Writes) -> None:
        for grip in filter(None, (hold.own for hold in self.holds)):
            grip.guard.retired.clear()
            for span in grip.region.spans:
                writes.trust(grip.guard, span.extent)
            # Its spans may divide the rows of another region, of which each must be written whole.
            if extent := Extent.of(grip.view):
                writes.trust(grip.guard, extent)
