"""The list of rules."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])


class Rule(NamedTuple):
    apply: Callable[..., Any]
    takes_jagged: bool
    """Whether it takes a `Jagged` or a `Counting`."""
    is_always: bool
    """Whether it also runs on constants alone, which would otherwise just be computed."""


RULES: dict[str, Rule] = {}


def rule(names: str, jagged: bool = False, always: bool = False) -> Callable[[Function], Function]:
    """A name is as ``add``, ``max.other`` or ``abft::interact``."""

    def register(function: Function) -> Function:
        for name in names.split():
            RULES[name if "::" in name else f"aten::{name}"] = Rule(function, jagged, always)
        return function

    return register
