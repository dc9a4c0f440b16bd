"""The check words of one float parameter, and the checksums that are derived from them."""

import json
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor, nn

import abft
from abft import _native
from abft._faults import found_fault
from abft._operator import native_options, refusal

from ... import _torch_private as private
from ..._core.holder import Holder, Part, finish_a_pass
from ..._core.kernel import options_as_saved
from ..._core.tensors import DTYPES, is_unread, layout_of, version_of
from ..._intent.lending import are_aliases
from ..._memory.extent import Extent, Rows
from ..._memory.follower import Follower
from ..._memory.guard import IF_MEANT, LOCK, REPAIR, Grip, Guard, Span, blocks_of, rows_of, runs_of
from ..._memory.hold import Hold, Saved
from .products import Plan

# Code that slices its weight anew for each call must not collect checksums without end.
# They may take a sixteenth of the weight's bytes, or these.
_MOST_VIEWS, _SPARE_BYTES = 1024, 256 << 10


class Account(Holder):
    """The name, settings and counts that the float parameters of one module share."""

    __module__ = "abft.torch._layers"
    name: str

    def __init__(self, name: str, options: dict[str, Any]) -> None:
        self.counts = _native.Counts()
        self.rows = self.judged = 0
        """The rows that were verified the long way, as in an audit, and all that were judged."""
        self.drills = 0
        self.set(name, abft.Options(**options))

    def set(self, name: str, options: abft.Options) -> None:
        native_options(options)
        self.name, self.options = name, options
        self.is_on = options.check in ("default", "strict")
        self.is_strict = options.check == "strict"
        self.watches_inputs = self.is_strict or options.on_fault == "recover"
        self.settings = json.dumps({"name": name, "options": options_as_saved(options)})
        """As a graph holds them."""

    @property
    def stats(self) -> abft.Stats:
        return abft.Stats(*self.counts.read())

    def __reduce__(self) -> tuple[Any, ...]:
        return Account, (self.name, vars(self.options))


def _spans(tensor: Tensor, words: int | None) -> tuple[Span, ...]:
    """A word for each short row would take too much memory, unless a table needs them anyway.

    If there are ``words`` already, their number shows which it was.
    """
    rows, guard = rows_of(tensor), Guard.find(tensor)
    is_table = guard and any(it.spans == (rows,) for it in guard.regions(False))
    if rows and words is not None:
        blocks = blocks_of(tensor)
        return blocks if words == sum(it.extent.rows for it in blocks) != len(tensor) else (rows,)
    if rows and (is_table or (rows.extent.size < rows.extent.stride and rows.dim < 1 << 16)):
        return (rows,)
    return blocks_of(tensor)


class Bound:
    """What points into a tensor's memory. It is replaced when that moves or is written."""

    def __init__(self, grip: Grip, look: tuple[Any, ...]) -> None:
        grip.region.refuse_edited()
        self.grip, self.look, self.seen = grip, look, self.now(grip)
        self.base = grip.view.untyped_storage().data_ptr()
        self.tables = [grip.region.table(index) for index in range(len(grip.region.spans))]
        self.plans: dict[Any, tuple[Plan, list[_native.Verifier]]] = {}
        self.repeats: dict[str, tuple[_native.Repeat, abft.Options]] = {}

    @staticmethod
    def now(grip: Grip) -> tuple[int, int, int]:
        region = grip.region
        return grip.view.data_ptr(), region.words.data_ptr(), region.generation

    def has(self, view: Tensor) -> bool:
        return view.is_cpu and view.untyped_storage().data_ptr() == self.base

    def is_all(self, view: Tensor) -> bool:
        return layout_of(view) == self.look

    def fault(self, view: Any = None, indices: Rows | None = None) -> abft.SoftError | None:
        """Scrubs the tensor, or the part of it around a view or around some ``view[i]``."""
        region = self.grip.region
        for index, table in enumerate(self.tables):
            if view is not None:
                extent, runs = region.spans[index].extent, Extent.by_index(view)
                rows: range | Rows = extent.between(Extent.around(view))
                if indices is not None:
                    rows = extent.meeting(runs.starts(indices), runs.size)
                if not (len(rows) and len(table.corrupted_rows(runs_of(rows)))):
                    continue
            try:
                table.verify()
            except abft.SoftError:
                return self._described(region.fault(index))
        return None

    def _described(self, fault: abft.SoftError | None) -> abft.SoftError:
        """A fault that the second look did not find was in the first one."""
        what = f"{self.grip.region.what} does not match its check words"
        found = found_fault("FloatLinear", "weights", "persistent" if fault else "transient", what)
        runs = Extent.by_index(self.grip.view)
        each = [runs.meeting(*corrupted) for corrupted in self.grip.corrupted()]
        found.stored_rows = np.unique(np.concatenate(each)).tolist()
        found.args = (found.args[0] + IF_MEANT * bool(fault),)
        return found

    def plan(
        self, kind: str, view: Tensor, is_first: bool, rank: int, options: abft.Options
    ) -> tuple[Plan, list[_native.Verifier]]:
        """How a call divides into products with the matrices of a view, and their verifiers."""
        memory = view.data_ptr(), options.backend
        key = memory, kind, is_first, rank, view.shape, view.stride()
        if (found := self.plans.get(key)) is not None:
            return found
        if not self.has(view):
            raise ValueError("it uses a copy of the weight, or a view of an earlier one")
        plan, known = Plan(kind, view, is_first, rank), list(self.plans.items())
        alike = (it for at, it in known if at[0] == memory and it[0].shape == plan.shape)
        verifiers = next((each for other, each in alike if other.offsets == plan.offsets), None)
        if verifiers is None:
            whole, item = Extent.around(view), view.element_size()
            values = self.grip.guard.memory[whole.start : whole.end]
            settings = DTYPES[view.dtype], plan.shape, native_options(options)
            verifiers = [_native.Verifier(values[at * item :], *settings) for at in plan.offsets]
            if fault := self.fault(view):  # Afterwards, so that no flip gets into the checksums.
                raise fault
        most = max(self.grip.view.nbytes // 16, _SPARE_BYTES)
        if len(known) >= _MOST_VIEWS or self.size_bytes > most:
            self.plans.clear()
        self.plans[key] = plan, verifiers
        return plan, verifiers

    @property
    def size_bytes(self) -> int:
        verifiers = {it for _, each in list(self.plans.values()) for it in each}
        return sum(it.size_bytes() for it in verifiers)


class Weight(Follower):
    """Follows one parameter. Call it with PyTorch's function overrides turned off."""

    def __init__(self, account: Account, what: str, saved: Saved | None = None) -> None:
        self.account, self.what = account, what
        self.hold = Hold(account.name, saved, is_copied=False)
        self.own: Any = lambda: None
        self.bound: Bound | None = None
        self._had_rows = False
        """In a graph it then keeps a word for each row: a tied table may read the same constant."""
        super().__init__([self.hold])

    name = property(lambda self: self.account.name)
    counts = property(lambda self: self.account.counts)

    def settle(self, tensor: Tensor | None = None) -> None:
        """Takes ``tensor`` for its own, or follows the one that it has."""
        if tensor is not None:
            # This also makes `swap_tensors` refuse a parameter, which it would strip of its class.
            self.own = weakref.ref(tensor)
        with LOCK, private.no_subclasses():
            if (tensor := self.own()) is None or (is_unread(tensor) and not self.hold.has_words):
                return
            if self.hold.used is not self.hold.own or not self.hold.is_current(tensor):
                self._follow(tensor, True)

    def scrub_parts(self) -> Iterator[Part]:
        """A parameter that stays plain has no call that would follow its new ``data``."""
        if type(self.own()) is nn.Parameter and self.hold.shown is None:
            self.settle()
        return super().scrub_parts()

    def _follow(self, tensor: Tensor, settle: bool) -> None:
        self.bound, count = None, self.hold.count
        if self._had_rows and self.hold.shown is not None and tensor.ndim:
            count = len(tensor)
        self.hold.follow(tensor, _spans(tensor, count), settle)
        if self.hold.own and any(it.is_table for it in self.hold.own.region.spans):
            self._had_rows = True
        self._label(self.hold, self.what)
        if self.hold.used:
            self.hold.used.region.is_weight = True

    def bind(self, tensor: Tensor) -> Bound | None:
        """`None` if the tensor is not on the CPU."""
        bound, look = self.bound, layout_of(tensor)
        if bound is not None and bound.look == look and bound.seen == bound.now(grip := bound.grip):
            if grip is self.hold.own:
                return bound
            if not self._is_own(tensor) and grip.version in (None, version_of(tensor)):
                return bound
        with LOCK:
            is_own = self._is_own(tensor)
            self._follow(self.own() if is_own else tensor, is_own)
            self.bound = bound = self.hold.used and Bound(self.hold.used, look)
            return bound

    def _is_own(self, tensor: Tensor) -> bool:
        return (own := self.own()) is not None and are_aliases([own], [tensor])

    def _own(self) -> Bound | None:
        self.settle()
        grip = self.hold.own
        if grip is None or is_unread(grip.view):
            return None
        with private.no_subclasses():
            return self.bind(grip.view if self.own() is None else self.own())

    @property
    def is_checked(self) -> bool:
        own = self.own()
        return self.account.is_on and own.dtype in DTYPES and (own.is_cpu or own.is_meta)

    def owns(self, tensors: list[Tensor]) -> bool:
        return self.own() is tensors[0]

    def successor(self, tensors: list[Tensor]) -> "Weight":
        """For the tensor that is assigned to a graph in the place of its own."""
        weight = Weight(self.account, self.what)
        weight.hold.succeed(self.hold)
        weight._had_rows = self._had_rows
        weight.settle(tensors[0])
        return weight

    def fault(self) -> abft.SoftError | None:
        with LOCK:
            if (bound := self._own()) and (fault := bound.fault()):
                fault.module = self.account.name
                return fault
            return None

    def verify(self) -> None:
        if fault := self.fault():
            raise self.report(fault)

    def scrub(self, cursor: abft.ScrubCursor, size: int) -> None:
        with LOCK:
            bound, passes = self._own(), cursor.passes
            if not (bound and bound.tables):
                return finish_a_pass(cursor)
            first, *rest = bound.tables
            try:
                first.scrub(cursor, size)
                for table in rest if cursor.passes > passes else ():
                    table.verify()
            except abft.SoftError as fault:
                raise self.fault() or fault from None

    def saved(self) -> Saved | None:
        """Its check words, for a copy."""
        if fault := self.fault():
            raise refusal(fault, REPAIR, self.counts)
        return self.hold.saved()
