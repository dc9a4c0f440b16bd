"""The checked tables on the tensors of a module."""

import collections
import contextlib
import json
import weakref
from collections.abc import Iterator
from typing import Any

from torch import Tensor

import abft
from abft import _native
from abft._operator import DEFAULTS, native_options, refusal

from ..._core.kernel import restored
from ..._core.tensors import is_unread, version_of
from ..._intent.lending import are_aliases
from ..._memory.extent import Extent, Rows
from ..._memory.follower import Follower
from ..._memory.guard import IF_MEANT, LOCK, REPAIR, Grip
from ..._memory.hold import Hold
from .spans import map_bounds, spans_of

_UNSEEN: tuple[Any, ...] = (None,) * 5


class Lender(Follower):
    """Keeps operators in step with a module's tensors. It does not keep the module alive.

    The first tensor has the rows, and the others describe them. The operators point into that
    memory, which can move, so `sync` or `before_call` must come before each use.
    """

    def __init__(
        self, module: Any, options: list[abft.Options], name: str, saved: Any = None
    ) -> None:
        """``saved`` has the check words of each tensor, as `Hold` takes them."""
        self._module, self._options, self.name = weakref.ref(module), options, name
        each = enumerate(saved or [None] * len(module._HELD))
        super().__init__([Hold(name, words, is_copied=at > 0) for at, words in each])
        self.counts = _native.Counts()
        self.ops: list[abft.EmbeddingBag] = []
        self.batch: abft.TableBatch | None = None
        self.binds = 0
        """Counts the times that the operators got new memory."""
        self.follows = 0
        """Counts the times that it had to look for the module's tensors."""
        self._own: list[Any] = []
        self.faces: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
        self.scrubs: dict[abft.ScrubCursor, tuple[int, abft.ScrubCursor]] = {}
        """For each pass of `AllTables.scrub` that is under way, its table and its place in that."""
        self._bound: list[object] | None = None
        self.maps: list[Any] = []
        """The bounds of each table's pruning map in the second tensor, if it has one."""
        self._is_ready, self._seen, self._versions = False, _UNSEEN, list[int]()
        self._guest: tuple[int, Any] | None = None
        """The carrier of other tensors that a graph passes, after `follows` when it was made."""
        self._settings = ""

    @property
    def options(self) -> list[abft.Options]:
        return [op.options for op in self.ops] or self._options

    @property
    def stats(self) -> abft.Stats:
        """A call on many tables is one check, and each table's fault counts."""
        each = [table.stats for table in self.ops]
        reads = collections.Counter(self.batch._features if self.batch else ())
        checks = max((it.checks // (reads[at] or 1) for at, it in enumerate(each)), default=0)
        return abft.Stats(checks, sum(it.faults for it in each), sum(it.recoveries for it in each))

    def memory(self) -> tuple[object, int, bool]:
        module: Any = self._module()
        storage = getattr(module, module._HELD[0]).untyped_storage()
        return storage._cdata, storage.nbytes(), all(it.check != "off" for it in self.options)

    @property
    def op(self) -> abft.EmbeddingBag:
        """The first operator, ready for a call."""
        self.before_call()
        return self.ops[0]

    def before_call(self) -> None:
        """A quicker `sync`, which is enough for a lookup."""
        module, (look, view, region, maps, seen) = self._module(), self._seen
        if (
            look is not None
            and (module is None or look == module._look())
            and seen == (view.data_ptr(), region.words.data_ptr(), maps and maps.generation)
            and not region.is_edited
        ):
            return
        with LOCK:
            self.sync()
            rows, *others = (hold.used for hold in self.holds)
            if (versions := [version_of(it.view) for it in others]) != self._versions:
                self._refuse(others)  # A call reads a copy of them, so an edit would be ignored.
                self._versions = versions
            view, region, maps = rows.view, rows.region, others and others[0].region
            region.refuse_edited()
            look = () if module is None else module._look() if rows.version is None else None
            seen = view.data_ptr(), region.words.data_ptr(), maps and maps.generation
            self._seen = look, view, region, maps, seen

    def _tensors(self) -> list[Any]:
        if (module := self._module()) is not None:
            return module._tensors()  # type: ignore[no-any-return]
        if not all(hold.used for hold in self.holds):
            raise ValueError(f"{self.name} is gone, and had no weights on the CPU")
        return [hold.used.view for hold in self.holds]

    def _is_current(self, settle: bool) -> bool:
        is_own = not settle or all(it.used is it.own for it in self.holds)
        return self._is_ready and is_own and all(map(Hold.is_current, self.holds, self._tensors()))

    def sync(self, settle: bool = False) -> None:
        """Raises `ValueError` if the operators cannot read the module's tensors as they are."""
        if not self._is_current(settle):
            with LOCK:
                self._follow(settle)
                self._bind()

    def settle(self, is_reshaped: bool = False) -> None:
        """Takes the tensors that the module has now for its own, usable or not. If they are the
        same, it leaves calls in other threads their way around the lock."""
        with LOCK, contextlib.suppress(ValueError):  # The next call raises it.
            if is_reshaped or not self._is_current(settle=True):
                self._follow(settle=True)
                if self.holds[0].own is None:
                    self._release()

    def _follow(self, settle: bool) -> None:
        self._is_ready, self._seen, module = False, _UNSEEN, self._module()
        for at, (hold, tensor) in enumerate(zip(self.holds, self._tensors(), strict=True)):
            if module is None:
                hold.follow(tensor, hold.used.region.spans, True)
            elif not is_unread(tensor) or hold.has_words:
                hold.follow(tensor, spans_of(module, at, tensor), settle)
                self._label(hold, module._HELD[at])
        self.follows += 1
        if module is not None and all(hold.used is hold.own for hold in self.holds):
            self._own = module._tensors()

    def module_tensors(self) -> list[Tensor]:
        """Those that the module has now, if it is alive and they are plain."""
        try:
            return [] if self._module() is None else self._tensors()
        except ValueError:
            return []

    def given(self, stored: list[Tensor], settings: str) -> Any:
        """The tables on the tensors that a graph passes."""
        module: Any = self._module()
        if are_aliases(own := self.module_tensors(), stored):
            self._guest = None
            return self
        if own and not settings:
            self._settings = json.dumps(module._graph_settings())
        elif not (settings or self._settings):
            return self  # The module is gone, and the graph has what was its own.
        if self._guest is None or self._guest[0] != self.follows:
            # It starts from the model's tensors, so that a copy of a corrupted row is noticed.
            self._guest = self.follows, restored(settings or self._settings, own or stored)
            self._guest[1].lender.counts = self.counts
        return self._guest[1].given(stored)

    def before_export(self) -> None:
        """Follows the module's own tensors, while a tracer may have put others in their place."""
        module: Any = self._module()
        with LOCK:
            self._is_ready, self._seen = False, _UNSEEN
            for at, (hold, tensor) in enumerate(zip(self.holds, self._own, strict=True)):
                hold.follow(tensor, spans_of(module, at, tensor), True)
            if not all(hold.own for hold in self.holds):
                raise RuntimeError(f"cannot export {self.name}: its weights are not on the CPU")
            self._refuse([hold.own for hold in self.holds])

    def _release(self) -> None:
        """Lets go of memory that the module no longer has."""
        self._bound, self.maps = None, []
        for op in self.ops:
            shape = op.layout, op.bits, op.dim, None
            op._native.swap(_native.Table.blank(0, shape, native_options(DEFAULTS)))

    def _addresses(self, grips: list[Any]) -> list[object]:
        found: list[object] = [self.maps, *(it.region.generation for it in grips[1:])]
        for grip in grips:
            found += [grip.region, grip.view.data_ptr(), grip.region.words.data_ptr()]
        return found

    def _table(self, grip: Grip, span: int) -> Any:
        """That of an operator if it points to the module's own tensors, since it has their maps."""
        grips = [it.own for it in self.holds]
        is_bound = grip is grips[0] and all(grips) and self._addresses(grips) == self._bound
        return self.ops[span]._native if is_bound else grip.region.table(span)

    def _bind(self) -> None:
        for hold, tensor in zip(self.holds, self._tensors(), strict=True):
            if hold.used is None:
                raise ValueError(f"{self.name} has weights on {tensor.device}, not on the CPU")
        rows, *others = (hold.used for hold in self.holds)
        if (module := self._module()) is not None:
            self._refuse(others[1:])
            module._validate()
            self.maps = map_bounds(module)
        if len(self.maps) != len(self._options):
            raise ValueError(f"{self.name} has {len(self.maps)} tables, not {len(self._options)}")
        bound = self._addresses([rows, *others])
        if bound != self._bound:
            self._bound = None
            self._rebuild(rows, others)
            self._bound, self.binds = bound, self.binds + 1
        if module is not None and (found := module._description()).get("tables") is not None:
            self.batch = abft.TableBatch(self.ops, found["features"], pooled=found["pooled"])
        self._is_ready = True

    def _rebuild(self, rows: Any, others: list[Any]) -> None:
        maps = [it and others[0].view.numpy()[slice(*it)] for it in self.maps]
        try:
            settings = enumerate(zip(maps, self.options, strict=True))
            natives = [rows.region.table(index, *each) for index, each in settings]
        finally:
            # The tables copy the maps, so these are verified afterwards.
            self._refuse(others)
        for index, native in enumerate(natives):
            if index == len(self.ops):
                op = abft.EmbeddingBag.__new__(abft.EmbeddingBag)
                self.ops.append(op._adopt(native, self._options[index]))
                op.name, op._source, op._advice = self.name, self.counts, IF_MEANT
            else:
                self.ops[index]._shape = native.shape()
                self.ops[index]._native.swap(native)

    def _faults(self, grips: list[Any]) -> Iterator[abft.SoftError]:
        for grip in filter(None, grips):
            for span in range(len(grip.region.spans)):
                if fault := grip.region.fault(span):
                    fault.module = self.name
                    yield fault

    def _refuse(self, grips: list[Any]) -> None:
        for fault in self._faults(grips):
            raise refusal(fault, REPAIR, self.counts)

    def refuse_corrupted(self) -> None:
        """Keeps a corrupted row from being saved, copied or cast."""
        with LOCK:
            self.settle()
            self._refuse([it.own for it in self.holds if it.own and not is_unread(it.own.view)])

    def refuse_entries(self, positions: Rows) -> None:
        """Raises if one of these entries of the pruning maps is in a corrupted block."""
        grip = self.holds[1].used
        entries = Extent.by_index(grip.view)
        for index, span in enumerate(grip.region.spans):
            blocks = span.extent.meeting(entries.starts(positions), entries.size)
            if len(grip.region.corrupted(index, blocks)):
                self._refuse([grip])

    def faults(self) -> list[abft.SoftError]:
        """Scrubs all tables."""
        with LOCK:
            self.settle()
            found = list(self._faults([hold.own for hold in self.holds[1:]]))
            with contextlib.suppress(ValueError):
                if not found:
                    self.sync()
            if not self._is_ready:
                found += self._faults([self.holds[0].own])
            found = [self.report(fault) for fault in found]
            for op in self.ops if self._is_ready else ():
                self.holds[0].used.region.refuse_edited()
                try:
                    op.verify()
                except abft.SoftError as fault:
                    found.append(fault)
            return found
