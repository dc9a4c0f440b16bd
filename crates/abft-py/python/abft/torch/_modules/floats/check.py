"""Runs an operator on a float weight, and verifies it. Function overrides must be turned off."""

import threading
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

import abft
from abft import _native
from abft._faults import found_fault

from ... import _torch_private as private
from ..._core.holder import Outcome
from ..._core.tensors import DTYPES, array, has_bytes, untraced
from ..._memory.extent import Rows
from . import precision
from .products import Call, Plan
from .weight import Account, Bound, Weight

Ours = Callable[[Any], Any]


class _Audit(threading.local):
    watcher: Any = None
    """During an audit, it is told where each product starts, and how it ends."""


AUDIT = _Audit()


def skip(account: Account, reason: str) -> None:
    warnings.warn(f"abft left a product of {account.name} unchecked: {reason}", stacklevel=2)


def verify_read(weight: Weight, base: Tensor, view: Tensor, indices: Tensor | None = None) -> None:
    """Verifies the bytes of a view of ``base``, or those of ``view[indices]``."""
    if not weight.account.is_on or (bound := weight.bind(base)) is None:
        return
    view = private.unwrapped(view) if private.has_transform() else view
    if indices is None and (view is base or bound.is_all(view)):
        fault = bound.fault()
    elif bound.has(view):
        rows: Rows | None = None
        if has_bytes(indices := private.unwrapped(indices)) and view.ndim and len(view):
            rows = np.unique(array(indices)).astype(np.int64) % len(view)
        fault = bound.fault(view, rows)
    else:
        fault = bound.fault()  # It is a copy that a compiler has made.
    if fault:
        weight.account.counts.add_check()
        weight.account.conclude(fault, fault.persistence == "transient")


def _is_readable(tensor: Tensor, dtype: torch.dtype) -> bool:
    return has_bytes(tensor) and tensor.dtype is dtype and not (tensor.is_nested or tensor.is_neg())


def _is_bias(addend: Tensor, plan: Plan) -> bool:
    return addend.shape == (plan.n,) and addend.is_contiguous()


def _judge(plan: Plan, verifiers: list[Any], operands: Any, bits: int) -> tuple[int, int, int]:
    """The rows, those that were judged, and those that are unchecked."""
    (other, result, addend), threads = operands, torch.get_num_threads()
    parts: Any = [operands]
    are_rows = plan.is_direct and other.is_contiguous() and result.is_contiguous()
    is_bias = addend is None or (plan.has_columns and _is_bias(addend, plan))
    if not (are_rows and is_bias and other.numel() * plan.n == result.numel() * plan.k):
        with untraced():
            parts = list(plan.split(*operands))
    rows = judged = unchecked = 0
    for verifier, part in zip(verifiers, parts, strict=True):
        counts = verifier.verify(threads, bits, *part)
        rows, judged, unchecked = rows + counts[0], judged + counts[1], unchecked + counts[2]
    return rows, judged, unchecked


def _verify(account: Account, bound: Bound, call: Call, is_first: bool, result: Tensor) -> str:
    """Raises a fault, or says why the result is not checked in full, if it is not."""
    call, result = Call(*map(private.unwrapped, call)), private.unwrapped(result)
    view, other = (call.first, call.second) if is_first else (call.second, call.first)
    dtype = view.dtype
    if result.dtype is not dtype or precision.is_autocast():
        return "autocast is on"
    if dtype not in DTYPES or dtype is not bound.look[3]:
        return f"the weight has dtype {dtype}"
    if not all(it is None or _is_readable(it, dtype) for it in (other, call.addend)):
        return f"an operand is no plain tensor of {dtype} on the CPU"
    if (bits := precision.operand_bits() if dtype is torch.float32 else 0) is None:
        return f"the precision of float32 products is {precision.matmul_precision()!r}"
    if not (result.numel() and view.numel()):
        return ""
    try:
        plan, verifiers = bound.plan(call.kind, view, is_first, other.ndim, account.options)
        rows, judged, unchecked = _judge(plan, verifiers, (other, result, call.addend), bits)
    except ValueError as error:
        return str(error)
    account.rows += rows
    account.judged += judged
    return "some values are not finite, or their products overflow" if unchecked else ""


def _digests(call: Call, is_first: bool) -> list[int]:
    """Of the operands that are taken on trust."""
    operands = map(private.unwrapped, (call.second if is_first else call.first, call.addend))
    readable = [it for it in operands if it is not None and _is_readable(it, it.dtype)]
    with untraced():
        return [_native.digest(it.contiguous()) for it in readable]


def _is_a_rounded_sum(call: Call, result: Tensor) -> bool:
    """For one output of strided factors, ``tensordot`` rounds each term to their type."""
    if result.numel() != 1 or not call.kind.startswith(("inner", "tensordot")):
        return False
    first, second, limits = call.first.double(), call.second.double(), torch.finfo(result.dtype)
    size = Call(call.kind, first.abs(), second.abs(), None).run() + limits.tiny * first.numel()
    error = Call(call.kind, first, second, None).run() - result
    return bool(error.abs() <= 2 * limits.eps * size)


def _find_fault(
    account: Account, bound: Bound, call: Call, is_first: bool, result: Tensor
) -> Outcome[str]:
    """Why the result is not checked in full, if it is not, and its fault."""
    if account.drills and result.numel():
        account.drills -= 1
        result.detach()[(0,) * result.ndim] = torch.nan
    for is_last in False, True:
        try:
            return _verify(account, bound, call, is_first, result), None
        except abft.SoftError as fault:
            if fault.cause == "product":
                if _is_a_rounded_sum(call, result):
                    return "", None
                if is_last or not precision.read_environment():
                    return "", bound.fault() or fault
            elif stored := bound.fault():
                return "", stored
            else:
                # The weights are intact: another process has loaded new ones, or our sums are hit.
                bound.plans.clear()
                if is_last or fault.cause != "weights":
                    fault.persistence = "unknown"
                    return "", fault
    raise AssertionError("the last round returns")


def _repeat(account: Account, bound: Bound, call: Call) -> _native.Repeat | None:
    """For the next call, if this one has passed and is a plain layer's."""
    x, view, bias = call[1:]
    if (
        call.kind not in ("linear", "matmul", "mm", "addmm")
        or view.ndim != 2
        or not (view.numel() and x.numel())
        or bound.grip.version is not None
        or private.has_transform()
        or (view.dtype is torch.float32 and precision.operand_bits())
    ):
        return None
    plan, [verifier] = bound.plan(call.kind, view, False, x.ndim, account.options)
    if bias is not None and not _is_bias(bias, plan):
        return None
    with untraced():
        return _native.Repeat(verifier, bound.grip.view.as_strided((1,), (1,)), view, bias)


def product(
    account: Account, call: Call, is_first: bool, run: Callable[[], Tensor], ours: Ours
) -> Tensor:
    """The verified result of ``run``, which makes ``call``.

    ``ours`` gives the weight and the parameter behind an operand, or `None`. One factor has them.
    """
    kind, x, view, bias = call
    weight, base = ours(x if is_first else view)
    if not account.is_on:
        return run()
    if (watcher := AUDIT.watcher) is not None:
        watcher.start(account)
    before = _digests(call, is_first) if account.watches_inputs else None
    result, bound = run(), weight.bound
    if (
        bound is not None
        and not (is_first or account.drills or watcher or ours(x) or private.has_transform())
        and (repeat := bound.repeats.get(kind))
        and repeat[1] is account.options
        and bound.seen[2] == bound.grip.region.generation
        and repeat[0].passes(account.counts, torch.get_num_threads(), x, view, bias, result)
        and (not account.is_strict or before == _digests(call, False))
    ):
        return result
    if (bound := weight.bind(base)) is None:
        if not base.is_meta:
            skip(account, f"the weight is on {base.device}")
        return result
    bound.repeats.pop(kind, None)

    def attempt(result: Tensor) -> Outcome[tuple[Tensor, str]]:
        reason, fault = _find_fault(account, bound, call, is_first, result)
        return (result, reason), fault

    def input_fault() -> abft.SoftError | None:
        is_same = before == _digests(call, is_first)
        return None if is_same else found_fault("FloatLinear", "arguments", "persistent")

    if not (outcome := attempt(result))[0][1]:
        account.counts.add_check()
    result, reason = account.recover(account.options, outcome, lambda: attempt(run()), input_fault)
    if reason:
        skip(account, reason)
    if watcher is not None:
        watcher.end(reason)
    other = view if is_first else x
    made = None if reason or is_first or ours(other) else _repeat(account, bound, call)
    # The copy of the bias is taken first, so that this covers it.
    for operand in other, bias, *[x if is_first else view] * bool(reason):
        if found := ours(operand):
            verify_read(found[0], found[1], operand)
    if made:
        bound.repeats[kind] = made, account.options
    return result
