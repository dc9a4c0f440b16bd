"""Scrubs a model from a background thread."""

import math
import threading
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

import abft
from abft._operator import LOG

from .._core.holder import Holder, Part
from .._core.walk import modules
from .._intent.scrubs import is_being_loaded
from .._memory.guard import LOCK
from .._patches import at_fork
from .holders import distinct, holders_in

# Each step takes the GIL, and so delays a call. Few and large steps keep such calls under 1%.
_SECONDS_OF_A_STEP = 0.25
# No write waits longer for the scrubber than this many bytes take.
_MOST_BYTES = 16 << 20

_STEP = threading.Lock()
"""Held while memory is read, so that a fork copies none of the locks that go with that."""

at_fork(before=_STEP.acquire, after_in_parent=_STEP.release, after_in_child=_STEP.release)


def _read(part: Part, action: Callable[[Any], Any]) -> Any:
    """Calls ``action`` on the native half of a part, while nothing writes or moves its memory."""
    storage: Any = torch.storage
    while True:
        with LOCK, _STEP, storage._share_memory_lock:
            if not storage._share_memory_map:
                return None if (native := part.native()) is None else action(native)
        time.sleep(0.01)


class Scrubber:
    """Scrubs all protected weights of ``model`` again and again, while it is used as a context.

    Each fault is logged and passed to ``on_fault``, in the scrubber's thread. One that is not
    repaired comes again in each pass. Loads and updates may be made meanwhile. A forked child does
    not have the thread, and needs a scrubber of its own.
    """

    __module__ = "abft.torch"

    def __init__(
        self,
        model: nn.Module,
        bytes_per_second: float = 32e6,
        on_fault: Callable[[abft.SoftError], object] | None = None,
    ) -> None:
        modules(model)
        if not 0 < bytes_per_second < math.inf:
            raise ValueError(f"bytes_per_second is {bytes_per_second}, expected a positive number")
        if on_fault is not None and not callable(on_fault):
            raise TypeError(f"on_fault is {on_fault!r}, expected a function")
        self._model, self._rate, self._on_fault = model, bytes_per_second, on_fault
        self._thread: threading.Thread | None = None
        self._stop, self._budget, self._woke = threading.Event(), 0.0, 0.0
        self._passes, self._bytes, self._done, self._total = 0, 0, 0, 0

    @property
    def passes(self) -> int:
        """How many times it has been through the whole model."""
        return self._passes

    @property
    def bytes_scrubbed(self) -> int:
        """In all passes."""
        return self._bytes

    @property
    def progress(self) -> float:
        """The share of the current pass that is done, from 0 to 1."""
        return min(self._done / max(self._total, 1), 1.0)

    def __enter__(self) -> "Scrubber":
        if self._thread is not None and self._thread.is_alive():
            raise RuntimeError("the scrubber is running already")
        self._stop, self._budget, self._woke = threading.Event(), 0.0, time.monotonic()
        self._thread = threading.Thread(target=self._run, name="abft-scrubber", daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._thread is not None and self._thread.is_alive():
            self._stop.set()
            if self._thread is not threading.current_thread():
                self._thread.join()

    def _rest(self) -> bool:
        """Waits for the next step, and says whether to go on."""
        stops = self._stop.wait(max(self._woke + _SECONDS_OF_A_STEP - time.monotonic(), 0.001))
        self._woke = time.monotonic()
        self._budget = min(self._budget, 0) + self._rate * _SECONDS_OF_A_STEP
        return not stops

    def _run(self) -> None:
        while self._rest():
            try:
                parts = self._parts()
                self._done, self._total = 0, sum(part.size for _, part in parts)
                if all(self._scrub(*each) for each in parts):
                    self._passes, self._done = self._passes + 1, 0
            except abft.SoftError as fault:
                self._tell(fault)
            except Exception:
                LOG.exception("a pass of the scrubber failed, and starts again")

    def _parts(self) -> list[tuple[Holder, Part]]:
        parts = []
        for holder in distinct(holders_in(modules(self._model, quick=True))):
            try:
                with LOCK:
                    parts += [(holder, part) for part in holder.scrub_parts()]
            except abft.SoftError as fault:
                self._tell(fault)
            except RuntimeError as error:
                LOG.error("the scrubber skips %s", error)
        return parts

    def _scrub(self, holder: Holder, part: Part) -> bool:
        cursor, left = abft.ScrubCursor(), part.size
        while not cursor.passes:
            while self._budget < 1:
                if not self._rest():
                    return False
            size = max(min(int(self._budget), _MOST_BYTES, left), 1) if left else _MOST_BYTES
            try:
                if _read(part, lambda native: (native.scrub(cursor, size),)) is None:  # noqa: B023
                    break
            except abft.SoftError as fault:
                if not is_being_loaded(part, _read, self._rest):
                    if part.hold and (grip := part.hold.own):
                        grip.region.describe(fault, part.span)
                    self._tell(holder.report(fault))
            done = left if cursor.passes else min(size, left)
            self._budget, left = self._budget - done, left - done
            self._done, self._bytes = self._done + done, self._bytes + done
        return not self._stop.is_set()

    def _tell(self, fault: abft.SoftError) -> None:
        try:
            if self._on_fault is not None:
                self._on_fault(fault)
        except Exception:
            LOG.exception("on_fault failed")
