"""The shortest sequence that a trace holds for.

An export takes every free size to be at least 2, and notes no assumption where a size only goes
into arithmetic, as in ``min(length, 4)``. So its assumptions alone do not tell.
"""

import itertools
import re
from collections.abc import Collection, Iterator
from typing import Any

import torch
from torch import fx

from .. import _torch_private as private
from .draft import Refused
from .trace import Trace, is_free

_SYMBOLIC = torch.SymInt, torch.SymFloat, torch.SymBool
# An export leaves these out where they change nothing, which depends on the sizes.
_MOVES = re.compile(r"aten\.(slice|alias|contiguous|clone|to|view|reshape|expand)\.")


class Symbols:
    """Evaluates the sizes of a trace for any length."""

    def __init__(self, trace: Trace, axes: Collection[tuple[int, int]]) -> None:
        sizes = {
            (at, axis): it for at, own in enumerate(trace.sizes()) for axis, it in enumerate(own)
        }
        free = {place: it.node for place, it in sizes.items() if is_free(it)}
        self._hints = {it.expr: it.hint for it in free.values()}
        self.lengths = {it.expr for place, it in free.items() if place in axes}

    def at(self, expression: Any, length: int) -> float | None:
        """None if it depends on data, or has no value."""
        try:
            value = expression.subs({**self._hints, **dict.fromkeys(self.lengths, length)})
            return float(value if value.is_number else bool(value))
        except (TypeError, ZeroDivisionError):
            return None


def _numbers(value: Any) -> Iterator[Any]:
    """Its own, with those of its nodes, and the sizes of their tensors."""
    for leaf in private.tree_leaves(value):
        if isinstance(leaf, fx.Node):
            yield from _numbers(leaf.meta.get("val"))
        elif isinstance(leaf, torch.Tensor):
            yield from leaf.shape
        elif isinstance(leaf, (int, float, *_SYMBOLIC)):
            yield leaf


def linear_from(trace: Trace, symbols: Symbols, most: int) -> int:
    """The length from which no number of the trace has a step or a bend. Translations at a few
    lengths cannot show those."""
    numbers = _numbers([it for it in trace.graph.graph.nodes if _is_computed(it)])
    expressions = {it.node.expr for it in numbers if isinstance(it, _SYMBOLIC)}
    least = 1
    for it in expressions:
        # A comparison has no such method.
        if it.free_symbols & symbols.lengths and not getattr(it, "is_polynomial", bool)():
            values = [symbols.at(it, length) for length in range(1, most + 1)]
            steps = [
                a is not None and b is not None and b - a for a, b in itertools.pairwise(values)
            ]
            least = max([least, *(at + 2 for at, step in enumerate(steps) if step != steps[-1])])
    if least > most // 2:
        raise Refused(
            f"it computes with the length in a way that changes at {least}: "
            "freeze it without max_length"
        )
    return least


def _is_computed(node: fx.Node) -> bool:
    return node.op == "call_function" and bool(node.users)


def _outline(trace: Trace, symbols: Symbols) -> list[Any]:
    """For a length of 1, each operator on tensors, with its numbers and its operands' sizes."""

    def value(number: Any) -> Any:
        return symbols.at(number.node.expr, 1) if isinstance(number, _SYMBOLIC) else number

    def counts(node: fx.Node) -> bool:
        gives = private.tree_leaves(node.meta.get("val"))
        has_tensors = _is_computed(node) and any(isinstance(it, torch.Tensor) for it in gives)
        return node.op == "output" or (has_tensors and not _MOVES.match(str(node.target)))

    return [
        (str(it.target), [*map(value, _numbers((it.args, dict(it.kwargs))))])
        for it in trace.graph.graph.nodes
        if counts(it)
    ]


def holds_for_one(trace: Trace, symbols: Symbols, fixed: Trace) -> bool:
    """Whether it is the trace that the model has with a ``fixed`` length of 1."""
    return _outline(trace, symbols) == _outline(fixed, Symbols(fixed, ()))


def squeezes_free_size(trace: Trace) -> bool:
    """Whether a ``squeeze`` would drop another axis if a free size were 1."""
    for node in trace.graph.graph.nodes:
        if "aten.squeeze" in str(node.target):
            shape = node.args[0].meta["val"].shape
            axes = private.tree_leaves(node.args[1:]) or range(len(shape))
            if any(is_free(shape[it]) for it in axes):
                return True
    return False
