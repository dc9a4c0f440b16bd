"""Follows one tensor of a module, as it is moved, sliced, cast or replaced."""

from typing import Any

import torch
from torch import Tensor

from .. import _torch_private as private
from .._core.tensors import is_unread, layout_of, untraced, version_of
from .._intent.copies import carry
from .._intent.lending import is_kept
from .._intent.views import welcome
from .guard import Grip, Guard, Region, Span

Saved = tuple[list[tuple[Any, ...]] | None, Tensor]
"""The kinds of some spans, if they are known, and their check words."""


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
        if grip is None or self._seen != self._look(tensor, grip):
            return False
        is_unwritten = grip.version is None or grip.version == version_of(tensor)
        return is_unwritten and (grip is self.own or id(tensor) != self._id)

    def _look(self, tensor: Tensor, grip: Grip) -> tuple[Any, ...]:
        moves = grip.view.data_ptr(), grip.region.words.data_ptr()
        return layout_of(tensor), moves, self._is_copied and grip.region.generation

    def follow(self, tensor: Tensor, spans: tuple[Span, ...], settle: bool) -> None:
        """With ``settle``, the tensor is the module's own, even if it is a new object."""
        is_own, last, self.used = settle or is_kept(tensor, self._id), self.used, None
        with untraced():
            grip = self._grip(tensor, spans, is_own, last) if tensor.is_cpu else None
            if grip and not is_unread(tensor) and tensor.is_shared():
                grip.region.words.share_memory_()
        if is_own:
            self.own, self._id, self._saved = grip, id(tensor), None
            if grip and self.shown is not None:
                with untraced(), private.inference_mode(True):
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
            welcome(guard, tensor, old is not None and id(tensor) != self._id)
        region = guard.region_of(spans) or self._restored(guard, tensor, spans)
        if region is None and is_own and last and last.still_covers(guard, spans):
            region = last.region  # New words would take in any flip since it passed through.
        is_private = not (is_own or guard.regions(True))
        grip = Grip(tensor, region or guard.new_region(spans, self.name), is_private)
        if old and region is not old.region:
            self._leave(old, grip if region is None else None, is_own)
        return grip

    @staticmethod
    def _leave(old: Grip, new: Grip | None, for_good: bool) -> None:
        """Corrupted rows must go on failing, where they are and in a tensor with ``new`` words."""
        corrupted = old.corrupted()
        if any(len(starts) for starts, _ in corrupted):
            if new and new.guard is not old.guard:
                carry(old, corrupted, new)
            if for_good and old.region not in old.guard.retired:
                old.guard.retired.append(old.region)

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
        words = words if is_theirs else torch.from_numpy(words.numpy().copy())
        return Region(guard, spans, self.name, words)

    def saved(self) -> Saved | None:
        region = self.own and self.own.region
        return ([span.kind for span in region.spans], region.words) if region else None
