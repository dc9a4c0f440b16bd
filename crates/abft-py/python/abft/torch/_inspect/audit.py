"""Runs a model once, and says which of its work was checked."""

import contextlib
import re
import sys
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import nn

from .. import _torch_private as private
from .._core.tensors import is_wrapper
from .._core.walk import modules, own_tensors, plain_tensors
from .._modules.floats import check
from .._modules.floats.interaction_arch import InteractionArch
from .._modules.floats.weight import Account
from .._modules.frozen.module import Frozen
from . import work

_LINES = 12
# What follows the kind of a frozen model's step, as in "f32 layer 13 -> 64".
_KIND = re.compile(r"( of)? [\[\d]")


@dataclass(frozen=True)
class AuditEntry:
    """The calls of one operator in one module."""

    __module__ = "abft.torch"

    module: str
    operator: str
    checked: bool
    multiply_adds: int
    seconds: float
    advice: str
    """Why it is not checked, or what would check it."""


@dataclass(frozen=True)
class Audit:
    """What one call of a model computed. It prints as a table."""

    __module__ = "abft.torch"

    entries: tuple[AuditEntry, ...]
    float_rows: int = 0
    """The rows of the float products that were verified."""
    judged_rows: int = 0
    """Those of them that the quick screen doubted, and that took the slow judge."""

    def _share(self, measure: str) -> float:
        total = sum(getattr(entry, measure) for entry in self.entries)
        return sum(getattr(it, measure) for it in self.entries if it.checked) / (total or 1)

    @property
    def checked_share(self) -> float:
        """The share of the multiply-adds that was checked, from 0 to 1."""
        return self._share("multiply_adds")

    @property
    def checked_time_share(self) -> float:
        """The same of the time in PyTorch's operators and ours. One call measures it roughly."""
        return self._share("seconds")

    def __str__(self) -> str:
        groups: dict[tuple[bool, str, str], list[AuditEntry]] = {}
        for entry in self.entries:
            name = entry.operator if entry.multiply_adds or entry.checked else "all others"
            groups.setdefault((entry.checked, name, entry.advice), []).append(entry)
        work_done = sum(it.multiply_adds for it in self.entries) or 1
        seconds = sum(it.seconds for it in self.entries) or 1.0
        rows = [("Checked", "Operator", "Multiply-adds", "Time", "Modules")]
        notes: dict[str, None] = {}
        by_work = sorted(groups.items(), key=lambda it: -sum(e.multiply_adds for e in it[1]))
        for (checked, name, advice), entries in by_work[:_LINES]:
            share = sum(it.multiply_adds for it in entries) / work_done
            taken = sum(it.seconds for it in entries) / seconds
            entries.sort(key=lambda it: (-it.multiply_adds, -it.seconds))
            first, *rest = dict.fromkeys(it.module or "the model" for it in entries)
            where = f"{first} and {len(rest)} more" if rest else first
            rows.append(("yes" if checked else "NO", name, _percent(share), f"{taken:.0%}", where))
            if advice:
                notes[f"{name}: {advice}."] = None
        widths = [max(len(row[column]) for row in rows) for column in range(4)]
        lines = [
            f"{a:<{widths[0]}}  {b:<{widths[1]}}  {c:>{widths[2]}}  {d:>{widths[3]}}  {where}"
            for a, b, c, d, where in rows
        ]
        lines += [f"{len(groups) - _LINES} smaller lines are in entries."] * (len(groups) > _LINES)
        head = f"{_percent(self.checked_share)} of the multiply-adds are checked, and "
        head += f"{self.checked_time_share:.0%} of the time."
        return "\n".join([head, *lines, *notes])

    __repr__ = __str__


def _percent(share: float) -> str:
    """Rounded so that 100% means all, and 0% none."""
    return "<0.1%" if 0 < share < 0.001 else f"{int(share * 1000 + 1e-9) / 10}%"


@dataclass
class _Log:
    """Hears of modules and of float products, in the thread that audits."""

    names: dict[int, str]
    weights: set[int]
    """The addresses of the storages of the model's own tensors."""
    records: list[AuditEntry] = field(default_factory=list)
    stack: list[tuple[str, int, int]] = field(default_factory=list)
    accounts: dict[Account, tuple[int, int]] = field(default_factory=dict)
    thread: int = field(default_factory=threading.get_ident)
    started: int = 0

    def enter(self, module: nn.Module, _: object) -> None:
        if threading.get_ident() == self.thread:
            name = self.names.get(id(module), self.stack[-1][0] if self.stack else "")
            checks = 0
            if isinstance(module, InteractionArch):
                checks, module.op._skipped = module.stats.checks, ""
            self.stack.append((name, len(self.records), checks))

    def leave(self, module: nn.Module, *call: Any) -> None:
        """``call`` has the ``args``, the ``kwargs`` unless it has raised, and the result."""
        if threading.get_ident() == self.thread:
            name, first, checks = self.stack.pop()
            if isinstance(module, InteractionArch):
                reason = module.op._skipped or "its check is off" * (module.stats.checks == checks)
                self._merge(first, name, "interaction", reason)
            elif isinstance(module, Frozen) and len(call) == 3:
                reason = "its check is off" * (module.op.options.check == "off")
                self.records[first:] = [
                    AuditEntry(
                        f"{name}.{step}".lstrip("."),
                        _KIND.split(what)[0],
                        not reason,
                        count,
                        seconds,
                        reason,
                    )
                    for step, what, count, seconds in module._work(*call[:2])
                ]

    def _merge(self, first: int, module: str, operator: str, reason: str) -> None:
        parts = self.records[first:]
        counts = sum(it.multiply_adds for it in parts), sum(it.seconds for it in parts)
        self.records[first:] = [AuditEntry(module, operator, not reason, *counts, reason)]

    def start(self, account: Account) -> None:
        self.accounts.setdefault(account, (account.rows, account.judged))
        self.started = len(self.records)

    def end(self, reason: str) -> None:
        self._merge(self.started, self.stack[-1][0] if self.stack else "", "float layer", reason)


class _Watcher(private.Mode):
    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        log, kwargs = self.target, kwargs or {}
        if any(map(is_wrapper, types)):
            return NotImplemented
        with private.no_subclasses():
            if func.namespace == "aten" and not work.is_known(func):
                with self:
                    if (result := func.decompose(*args, **kwargs)) is not NotImplemented:
                        return result
            start = time.perf_counter()
            result = func(*args, **kwargs)
            seconds, module = time.perf_counter() - start, log.stack[-1][0] if log.stack else ""
            name, count, advice, checked = work.of(func, args, result, log.weights)
        entry = AuditEntry(module, name, checked, count, seconds, advice)
        if func.overloadpacket is torch.ops.abft.float_product:  # It has told the log the rest.
            entry = replace(log.records.pop(), multiply_adds=count, seconds=seconds)
        log.records.append(entry)
        return result


@contextlib.contextmanager
def _listening(log: _Log) -> Iterator[None]:
    hooks = nn.modules.module
    with contextlib.ExitStack() as stack:
        if "torch._dynamo" in sys.modules:
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        stack.enter_context(hooks.register_module_forward_pre_hook(log.enter))
        stack.enter_context(
            hooks.register_module_forward_hook(log.leave, with_kwargs=True, always_call=True)
        )
        check.AUDIT.watcher = log
        stack.callback(delattr, check.AUDIT, "watcher")
        with torch.no_grad(), _Watcher(log):
            yield


def audit(model: nn.Module, *inputs: Any, **keywords: Any) -> Audit:
    """Calls ``model(*inputs, **keywords)`` once, without gradients, and reports what was checked.

    It sees each operator that this thread runs, also those that have no weights. Each value that
    is read from a table counts as a multiply-add. Elementwise operators count only as time. A
    frozen model is run twice, and its jagged bags count as one row each.
    """
    found = modules(model)
    tensors = plain_tensors([own_tensors(module) for _, module in found])
    weights = {it.untyped_storage()._cdata for it in tensors}
    log = _Log({id(it): name for name, it in found}, weights)
    with _listening(log):
        model(*inputs, **keywords)
    totals: dict[tuple[str, str, bool, str], tuple[int, float]] = {}
    for it in log.records:
        key = it.module, it.operator, it.checked, it.advice
        count, seconds = totals.get(key, (0, 0.0))
        totals[key] = count + it.multiply_adds, seconds + it.seconds
    entries = (AuditEntry(*key[:3], *sums, key[3]) for key, sums in totals.items())
    rows = sum(account.rows - before[0] for account, before in log.accounts.items())
    judged = sum(account.judged - before[1] for account, before in log.accounts.items())
    return Audit(tuple(entries), rows, judged)
