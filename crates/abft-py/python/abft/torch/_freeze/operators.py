"""Translates one operator: by its rule, by computing it, or by taking it apart."""

from typing import Any

import torch

from .. import _torch_private as private
from .._core.kernel import _given
from .._core.registry import original_of
from .._core.tensors import untraced
from .draft import Refused
from .rules import RULES
from .rules.registry import Rule
from .rules.shapes import JAGGED
from .values import Counting, Symbol, Value, context


def by_position(func: Any, args: Any, kwargs: dict[str, Any]) -> tuple[list[Any], dict[str, Any]]:
    """All arguments that can have a position, with their defaults, and then the others."""
    args, kwargs = list(args), dict(kwargs)
    for each in func._schema.arguments[len(args) :]:
        if not each.kwarg_only:
            args.append(kwargs.pop(each.name, each.default_value))
    return args, kwargs


def _require_repeatable(func: Any) -> None:
    if torch.Tag.nondeterministic_seeded in func.tags:
        raise Refused("it draws random numbers")


def _folded(func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """An operator on constants."""
    _require_repeatable(func)
    with untraced():
        result = func(*args, **kwargs)
        # Memory that nothing has written would differ between two translations.
        return result.zero_() if "empty" in func.__name__ else result


def _with_target(name: str, args: list[Any]) -> tuple[str, list[Any]]:
    """One of our own operators gets what its handle stands for."""
    with untraced():
        if name.endswith("_of") and name.startswith("abft::"):
            return name.removesuffix("_of"), [_given(*args[:3]), *args[3:]]
        return name, [original_of(args[0]), *args[1:]]


class Translator(private.Mode):
    """Translates the operators that rules and decompositions call."""

    def __init__(self) -> None:
        super().__init__(None)
        self._open: set[Any] = set()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self.apply(func, args, kwargs or {})

    def apply(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        name, leaves = func._schema.name, private.tree_leaves((args, kwargs))
        symbols = [it for it in leaves if isinstance(it, Symbol)]
        if func._schema.arguments and func._schema.arguments[0].name == "handle":
            if not name.startswith("abft::float") and symbols:
                name, args = _with_target(name, by_position(func, args, kwargs)[0])
                with self:
                    return RULES[name].apply(*args)
        found = RULES.get(f"{name}.{func._schema.overload_name or 'default'}") or RULES.get(name)
        if not (symbols or any(map(context().is_size, leaves)) or (found and found.is_always)):
            return _folded(func, args, kwargs)
        if func._schema.is_mutable:
            return self._overwrite(func, args, kwargs)
        if found and not found.takes_jagged and not all(isinstance(it, Value) for it in symbols):
            counts = any(isinstance(it, Counting) for it in symbols)
            raise Refused("it computes with a range up to the batch size" if counts else JAGGED)
        result = self._translate(func, found, args, kwargs)
        if isinstance(result, Value) and any(result is it for it in symbols):
            result = Value(result.shape, result.dtype, **{**vars(result), "shares_memory": False})
        if any(it.alias_info for it in func._schema.returns):
            for each in symbols[:1] + private.tree_leaves(result):
                if isinstance(each, Value):
                    each.shares_memory = True
        return result

    def _translate(self, func: Any, found: Rule | None, args: Any, kwargs: dict[str, Any]) -> Any:
        with self:
            if found:
                args, kwargs = by_position(func, args, kwargs)
                if (result := found.apply(*args, **kwargs)) is not NotImplemented:
                    return result
            if (result := func.decompose(*args, **kwargs)) is not NotImplemented:
                return result
            return self._by_definition(func, args, kwargs)

    def _by_definition(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        definition = private.decomposition_of(func)
        _require_repeatable(func)
        if definition is None or func in self._open:
            raise Refused("no checked step computes it")
        self._open.add(func)
        try:
            return definition(*args, **kwargs)
        finally:
            self._open.remove(func)

    def _overwrite(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Value:
        """A decomposition writes to a tensor of its own, and goes on with that object."""
        old, new = args[0], self.out_of_place(func, args, kwargs)
        if not isinstance(old, Value) or new.shape != old.shape or old.shares_memory:
            raise Refused("no checked step computes it")
        state = dict(vars(new))
        vars(old).clear()
        vars(old).update(state)
        return old

    def out_of_place(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """What an operator that writes to its first argument leaves there."""
        space, _, name = func._schema.name.partition("::")
        pure = f"__{name[3:]}" if name.startswith("__i") else name.removesuffix("_")
        packet = getattr(getattr(torch.ops, space), pure, None)
        if pure == name or packet is None:
            raise Refused("it writes to an argument")
        with self:
            overload = getattr(packet, func._schema.overload_name or "default", packet)
            return overload(*args, **kwargs).to(args[0].dtype)
