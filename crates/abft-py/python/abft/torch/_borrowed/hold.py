"""Follows one tensor of a module, as it is moved, sliced, cast or replaced."""

import weakref
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._runtime.tensors import is_unread, untraced, version_of
from . import states
from .extent import Extent, Rows
from .guard import Guard, Region, Span
from .writes import Writes

Saved = tuple[list[tuple[Any, ...]] | None, Tensor]
"""The kinds of some spans, if they are known, and their check words."""

_WITNESSING = weakref.WeakSet[Guard]()
"""Every guard that has witnesses."""


class Grip:
    """A tensor and its region. It keeps both alive."""

    def __init__(self, tensor: Tensor, region: Region, is_private: bool) -> None:
        self.view, self.region, self.guard = tensor.detach(), region, Guard.of(tensor)
        self.version = version_of(tensor) if is_private else None
        """That of a tensor that is only passing through, whose writes nobody announces."""
        if not is_private:
            self.guard.users[self] = region

    def still_covers(self, guard: Guard, spans: tuple[Span, ...]) -> bool:
        """Whether it is of a tensor that passed through with these rows, and is unwritten since."""
        is_alike = self.guard is guard and self.region.spans == spans
        return is_alike and self.version == version_of(self.view)

    def matrices(self) -> list[Tensor]:
        """What its rows hold, in a form that a cast or a slice keeps."""
        if self.view.ndim == 2:
            return [self.view]
        memory = torch.from_numpy(self.guard.memory)
        extents = (span.extent for span in self.region.spans)
        return [memory.as_strided((it.rows, it.size), (it.stride, 1), it.start) for it in extents]

    def corrupted(self) -> list[tuple[Rows, int]]:
        """For each span, where its corrupted rows start, and their size."""
        region, extents = self.region, enumerate(span.extent for span in self.region.spans)
        return [(it.starts(region.corrupted(at, range(it.rows))), it.size) for at, it in extents]


def _matching(matrix: Tensor, wanted: Tensor) -> Rows:
    """The rows of ``matrix`` that start as one of ``wanted`` does, in the type of the first."""
    width = min(matrix.shape[1], wanted.shape[1])

    def keys(rows: Tensor) -> Any:
        dense = rows.new_empty((len(rows), width), dtype=matrix.dtype).copy_(rows[:, :width])
        return dense.view(torch.uint8).numpy().view(f"V{width * matrix.element_size()}")[:, 0]

    known, step = set(keys(wanted).tolist()), 1 << 16
    parts = (keys(matrix[at : at + step]).tolist() for at in range(0, len(matrix), step))
    return np.flatnonzero([key in known for part in parts for key in part])


def _carry(old: Grip, corrupted: list[tuple[Rows, int]], new: Grip) -> None:
    """A copy of a corrupted row is corrupted too, also if it was cast or cut on the way."""
    condemned: dict[int, Rows] = {}
    for before, after in zip(old.matrices(), new.matrices(), strict=False):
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


def _is_witnessed(guard: Guard, tensor: Tensor) -> bool:
    """Whether it shares its version counter with a tensor that a module has had."""
    version = tensor._version
    alike = [it for it in guard.witnesses if it._version == version]
    states.set_version(tensor, version + 1)
    is_shared = any(it._version != version for it in alike)
    states.set_version(tensor, version)
    return is_shared


def _welcome(guard: Guard, tensor: Tensor, is_assigned: bool) -> None:
    """Trusts a view of guarded memory that was written in place, and then assigned.

    A module's first tensor is not: unpickling raises a version counter too.
    """
    if states.is_handed_out(tensor):
        states.take_in([tensor])
    elif not tensor.is_inference() and not _is_witnessed(guard, tensor):
        if is_assigned and tensor._version and (extent := Extent.of(tensor)):
            # One that a module has had in other memory counts the writes to that.
            if not any(_is_witnessed(it, tensor) for it in list(_WITNESSING)):
                with Writes() as writes:
                    writes.trust(guard, extent)
        with torch.inference_mode(False):
            witness = tensor.detach()
            witness.data = tensor.new_empty(0)
        guard.witnesses.append(witness)
        _WITNESSING.add(guard)


def trust(holds: Iterable["Hold"]) -> None:
    """Takes these tensors as they are now."""
    with Writes() as writes:
        for grip in filter(None, (hold.own for hold in holds)):
            grip.guard.retired.clear()
            for span in grip.region.spans:
                writes.trust(grip.guard, span.extent)
            # Its spans may divide the rows of another region, of which each must be written whole.
            if extent := Extent.of(grip.view):
                writes.trust(grip.guard, extent)


class Hold:
    """Its methods other than `is_current` need `guard.LOCK`."""

    def __init__(self, name: str, saved: Saved | None, is_copied: bool) -> None:
        """If the tensor ``is_copied`` by its user, a deliberate write makes that copy stale."""
        self.name, self._saved, self._is_copied = name, saved, is_copied
        self.own: Grip | None = None
        """The module's tensor, unless that is not on the CPU."""
        self.used: Any = None
        """The same, or the one that ``functional_call`` has put in its place."""
        self.shown: Tensor | None = None
        """The constant in which graphs have the words of `own`. It follows them."""
        self._id = 0
        self._seen: tuple[Any, ...] | None = None

    @property
    def has_words(self) -> bool:
        """Whether following the module's tensor does not need to read it."""
        return self.own is not None or self._saved is not None

    @property
    def count(self) -> int | None:
        """How many check words came with the tensor, until it has first been followed."""
        return None if self._saved is None else len(self._saved[1])

    def is_current(self, tensor: Tensor) -> bool:
        """Whether it has followed ``tensor``, and neither that nor its words have moved since."""
        grip = self.used
        return (
            grip is not None
            and self._seen == self._look(tensor, grip)
            and (grip.version is None or grip.version == version_of(tensor))
            and (grip is self.own or id(tensor) != self._id)
        )

    def _look(self, tensor: Tensor, grip: Grip) -> tuple[Any, ...]:
        region = grip.region
        return (
            tensor.data_ptr(),
            tensor.shape,
            tensor.stride(),
            tensor.dtype,
            grip.view.data_ptr(),
            region.words.data_ptr(),
            self._is_copied and region.generation,
        )

    def follow(self, tensor: Tensor, spans: tuple[Span, ...], settle: bool) -> None:
        """With ``settle``, the tensor is the module's own, even if it is a new object."""
        is_own, last, self.used = settle or self._id in (0, id(tensor)), self.used, None
        with untraced():
            grip = self._grip(tensor, spans, is_own, last) if tensor.is_cpu else None
            if grip and not is_unread(tensor) and tensor.is_shared():
                grip.region.words.share_memory_()
        if is_own:
            self.own, self._id, self._saved = grip, id(tensor), None
            if grip and self.shown is not None:
                with untraced(), torch.inference_mode():
                    self.shown.set_(grip.region.words)  # type: ignore[call-overload]
        if grip:
            self.used, self._seen = grip, self._look(tensor, grip)

    def words_for_a_graph(self) -> Tensor:
        assert self.own is not None
        if self.shown is None:
            with untraced():
                self.shown = self.own.region.words.detach()
        return self.shown

    def succeed(self, other: "Hold") -> None:
        """Starts where ``other`` is, so that a copy of a corrupted row is noticed."""
        self.own, self.used = other.own, other.used
        if self.own:
            self.words_for_a_graph()

    def _grip(self, tensor: Tensor, spans: tuple[Span, ...], is_own: bool, last: Any) -> Grip:
        size = tensor.untyped_storage().nbytes()
        if (end := max((span.extent.end for span in spans), default=0)) > size:
            raise ValueError(f"{self.name} needs {end} bytes of a storage that has {size}")
        guard, old = Guard.of(tensor), self.own
        if is_own:
            # New `data` leaves a tensor its version, which counts writes to the old memory.
            _welcome(guard, tensor, old is not None and id(tensor) != self._id)
        region = next((it for it in guard.regions(True) if it.spans == spans), None)
        region = region or self._restored(guard, tensor, spans)
        if region is None and is_own and last and last.still_covers(guard, spans):
            region = last.region  # New words would take in any flip since it passed through.
        if old and region is old.region:
            return Grip(tensor, region, False)
        is_new, is_private = region is None, not is_own and not guard.regions(True)
        grip = Grip(tensor, region or guard.new_region(spans, self.name), is_private)
        corrupted = old.corrupted() if old else []
        if old and any(len(starts) for starts, _ in corrupted):
            if is_new and old.guard is not guard:
                _carry(old, corrupted, grip)
            if is_own and old.region not in old.guard.retired:
                old.guard.retired.append(old.region)
        return grip

    def _restored(self, guard: Guard, tensor: Tensor, spans: tuple[Span, ...]) -> Region | None:
        """The words that came in the same pickle, so that a flip on the way shows."""
        if self._saved is None:
            return None
        kinds, words = self._saved
        if kinds is None and len(words) != sum(span.extent.rows for span in spans):
            raise ValueError(f"the weights of {self.name} do not go with their check words")
        if kinds not in (None, [span.kind for span in spans]) or not words.is_cpu:
            return None
        if kinds is None:  # A graph's own words must stay up to date.
            self.shown = words
            return Region(guard, spans, self.name, words.detach())
        # `deepcopy` may give two copies of the rows one copy of the words.
        is_theirs = is_unread(words) or (words.is_shared() and tensor.is_shared())
        return Region(
            guard, spans, self.name, words if is_theirs else torch.from_numpy(words.numpy().copy())
        )

    def saved(self) -> Saved | None:
        region = self.own and self.own.region
        return ([span.kind for span in region.spans], region.words) if region else None
