"""Scrubs a model from a background thread."""

import contextlib
import math
import os
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

import abft

from ..._faults import found_fault
from ..._operator import LOG, log_fault
from .._borrowed.guard import LOCK
from .._borrowed.hold import Hold
from .._borrowed.module import LentModule
from .._borrowed.states import was_filled
from .._owned.module import ProtectedModule
from .._runtime.tensors import is_unread
from .._verified.holders import FloatLinear, weights_of
from .._walk import modules
from . import exported

# Each step takes the GIL, and so delays a call. Few and large steps keep such calls under 1%.
_SECONDS_OF_A_STEP = 0.25
# No write waits longer for the scrubber than this many bytes take.
_MOST_BYTES = 16 << 20

_STEP = threading.Lock()
"""Held while memory is read, so that a fork copies none of the locks that go with that."""

if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_STEP.acquire, after_in_parent=_STEP.release, after_in_child=_STEP.release
    )


class _Part(NamedTuple):
    """One operator, or one span of a tensor."""

    name: str | None
    size: int
    native: Callable[[], Any]
    """It is `None` if there is nothing to scrub any more."""
    hold: Hold | None = None
    span: int = 0


def _of_hold(name: str, hold: Hold, table: Callable[[int], Any] | None = None) -> Iterator[_Part]:
    def native(span: int) -> Any:
        if (grip := hold.own) is None or span >= len(grip.region.spans) or is_unread(grip.view):
            return None
        return (table and table(span)) or grip.region.table(span)

    for at, span in enumerate(hold.own.region.spans if hold.own else ()):
        yield _Part(name, span.extent.rows * span.extent.size, lambda at=at: native(at), hold, at)  # type: ignore[misc]


def _of_operator(op: Any, native: Callable[[], Any]) -> _Part:
    size = op.n * op.k if isinstance(op, abft.Linear) else op.rows * op.dim * op.bits // 8
    return _Part(op.name, size, native)


def _of_packed(slot: Callable[[], Any]) -> _Part:
    def native() -> Any:
        with contextlib.suppress(abft.SoftError):  # The next pass tells of bytes that do not open.
            return slot().op._native

    return _of_operator(slot().op, native)


def _misfit(hold: Hold) -> abft.SoftError:
    what = "the graph's weights do not go with their check words"
    fault = found_fault("EmbeddingBag", "checksums", "persistent", what)
    fault.module = hold.name
    log_fault(fault, recovered=False)
    return fault


def _parts(model: nn.Module, faults: list[abft.SoftError]) -> list[_Part]:
    """What modules share comes once. What is found to be wrong on the way adds to ``faults``."""
    found: dict[object, list[_Part]] = {}

    def add_hold(name: str, hold: Hold, table: Any = None) -> None:
        if hold.own and hold.own.region not in found:
            found[hold.own.region] = list(_of_hold(name, hold, table))

    for _, module in modules(model):
        if isinstance(module, LentModule):
            lender = module._target
            for at, hold in enumerate(lender.holds):
                add_hold(lender.name, hold, None if at else lender.bound_table)
        elif isinstance(module, ProtectedModule) and not isinstance(module, FloatLinear):
            if not module._target.is_empty and not getattr(op := module.op, "_owner", None):
                found[id(op)] = [_of_operator(op, lambda op=op: op._native)]  # type: ignore[misc]
            faults += module._scale_faults()
        for weight in weights_of(module):
            add_hold(weight.account.name, weight.hold)
        for hold in exported.holds(module):
            add_hold(hold.name, hold)
            if hold.count is not None:
                faults.append(_misfit(hold))
        for slot in exported.slots(module):
            try:
                found[id(slot().op)] = [_of_packed(slot)]
            except abft.SoftError as fault:
                faults.append(fault)
    return [part for each in found.values() for part in each]


def _read(part: _Part, action: Callable[[Any], Any]) -> Any:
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
                faults: list[abft.SoftError] = []
                with LOCK:
                    parts = _parts(self._model, faults)
                for each in faults:
                    self._tell(each)
                self._done, self._total = 0, sum(part.size for part in parts)
                if all(map(self._scrub, parts)):
                    self._passes, self._done = self._passes + 1, 0
            except abft.SoftError as fault:
                self._tell(fault)
            except Exception:  # Such as a module that was changed during the walk.
                LOG.exception("a pass of the scrubber failed, and starts again")

    def _scrub(self, part: _Part) -> bool:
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
                if not self._is_being_loaded(part):
                    log_fault(self._named(fault, part), recovered=False)
                    self._tell(fault)
            done = left if cursor.passes else min(size, left)
            self._budget, left = self._budget - done, left - done
            self._done, self._bytes = self._done + done, self._bytes + done
        return not self._stop.is_set()

    @staticmethod
    def _named(fault: abft.SoftError, part: _Part) -> abft.SoftError:
        fault.module = part.name
        if part.hold and (grip := part.hold.own):
            grip.region.describe(fault, part.span)
        return fault

    def _is_being_loaded(self, part: _Part) -> bool:
        """A checkpoint may be on its way into a ``state_dict``, which PyTorch tells only later."""
        before = None
        while part.hold and (grip := part.hold.own) and len(grip.guard.handed_out):
            if any(map(was_filled, list(grip.guard.handed_out))):
                return True
            rows = range(grip.region.spans[part.span].extent.rows)
            now = _read(part, lambda _: grip.region.corrupted(part.span, rows))  # noqa: B023
            if before is not None and np.array_equal(before, now):
                return not len(now)
            if not self._rest():
                return True
            before = now
        return before is not None and self._is_intact(part)

    @staticmethod
    def _is_intact(part: _Part) -> bool:
        try:
            _read(part, lambda native: native.verify())
        except abft.SoftError:
            return False
        return True

    def _tell(self, fault: abft.SoftError) -> None:
        try:
            if self._on_fault is not None:
                self._on_fault(fault)
        except Exception:
            LOG.exception("on_fault failed")
