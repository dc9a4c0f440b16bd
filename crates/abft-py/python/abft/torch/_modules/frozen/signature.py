"""How the arguments and the results of a call map to a model's inputs and outputs.

Each is described by a *tree* of JSON, which is a stored format. It is one of

- ``{"tensor": position}``, ``{"value": constant}`` or ``{"unused": true}``
- ``{"list" | "tuple" | "dict": [[key, tree], ...]}``
- ``{"record": [[field, tree], ...], "class": name}``, for a named tuple or a dataclass
- ``{"keyed": [[method, tree], ...], "keys": features}``, for TorchRec's ``KeyedJaggedTensor``
"""

import collections
import dataclasses
import functools
import inspect
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from typing import Any

from torch import Tensor

from . import keyed

Tree = dict[str, Any]
Reader = Callable[[Any, dict[int, Any]], None]
"""Takes the tensors out of an argument, and puts each under its position."""

_CONSTANTS = type(None), bool, int, float, str
_BRANCHES = "list", "tuple", "dict", "record", "keyed"


@dataclasses.dataclass
class Leaves:
    """The tensors that `Leaves.describe` has met, their names, and the classes of the records."""

    tensors: list[Any] = dataclasses.field(default_factory=list)
    names: list[str] = dataclasses.field(default_factory=list)
    classes: dict[str, type] = dataclasses.field(default_factory=dict)

    def describe(self, value: Any, name: str) -> Tree:
        kind, extra = type(value), dict[str, Any]()
        if isinstance(value, Tensor):
            self.tensors.append(value)
            self.names.append(name)
            return {"tensor": len(self.tensors) - 1}
        if kind in _CONSTANTS:
            return {"value": value}
        if keyed.is_keyed(value):
            branch, items, extra = (
                "keyed",
                keyed.tensors_of(value, name),
                {"keys": list(value.keys())},
            )
        elif dataclasses.is_dataclass(value) or hasattr(value, "_fields"):
            fields = getattr(value, "_fields", None) or [
                it.name for it in dataclasses.fields(value)
            ]
            branch, items = "record", [(it, getattr(value, it)) for it in fields]
            extra = {"class": f"{kind.__module__}.{kind.__qualname__}"}
            self.classes[extra["class"]] = kind
        elif isinstance(value, Mapping) and all(type(it) in (str, int) for it in value):
            branch, items = "dict", list(value.items())
        elif isinstance(value, list | tuple):
            branch, items = "list" if isinstance(value, list) else "tuple", list(enumerate(value))  # type: ignore[arg-type]
        else:
            raise TypeError(
                f"{name or 'the result'} is a {kind.__name__}, but a frozen model takes and "
                "gives tensors, numbers and strings, in tuples, lists, dicts and dataclasses"
            )
        children = [[key, self.describe(it, f"{name}.{key}".lstrip("."))] for key, it in items]
        return {branch: children, **extra}


def _branch(tree: Tree) -> tuple[str, list[Any]]:
    return next(((it, tree[it]) for it in _BRANCHES if it in tree), ("", []))


def subtrees(tree: Tree) -> Iterator[Tree]:
    yield tree
    for _, child in _branch(tree)[1]:
        yield from subtrees(child)


def pruned(tree: Tree, used: Container[int]) -> Tree:
    """Without the tensors that the model does not read."""
    branch, children = _branch(tree)
    if "tensor" in tree and tree["tensor"] not in used:
        return {"unused": True}
    return {**tree, branch: [[key, pruned(it, used)] for key, it in children]} if branch else tree


def _record(kind: Any, fields: dict[str, Any]) -> Any:
    """Its constructor has run on these values already, and might change them again."""
    if issubclass(kind, tuple):
        return tuple.__new__(kind, fields.values())
    if issubclass(kind, dict):  # The constructor fills the dict, as in Hugging Face's outputs.
        return kind(**fields)
    record = object.__new__(kind)
    for key, value in fields.items():
        object.__setattr__(record, key, value)
    return record


def builder(tree: Tree, classes: dict[str, type]) -> Callable[[Sequence[Any]], Any]:
    """A function from a list of tensors to what ``tree`` describes. A record whose class is not
    known becomes a named tuple. Keyed features are of the class under ``"keyed"``."""
    if "tensor" in tree:
        return lambda tensors: tensors[tree["tensor"]]
    branch, children = _branch(tree)
    parts = [(key, builder(it, classes)) for key, it in children]
    if branch in ("list", "tuple"):
        kind = list if branch == "list" else tuple
        return lambda tensors: kind([build(tensors) for _, build in parts])
    if not branch:
        return lambda _: tree["value"]
    make: Any = functools.partial(classes["keyed"], tree["keys"]) if branch == "keyed" else dict
    if branch == "record":
        name, fields = tree["class"].rpartition(".")[2], [key for key, _ in parts]
        record = classes.get(tree["class"]) or collections.namedtuple(name, fields, rename=True)
        make = functools.partial(_record, record)
    return lambda tensors: make({key: build(tensors) for key, build in parts})


def _require_constant(name: str, frozen: object) -> Reader:
    def read(value: Any, _: object) -> None:
        if type(value) is not type(frozen) or value != frozen:
            found = "a tensor" if isinstance(value, Tensor) else repr(value)
            raise ValueError(f"{name} is {found}, but the model was frozen with {frozen!r}")

    return read


def reader(tree: Tree, name: str) -> Reader:
    if "value" in tree:
        return _require_constant(name, tree["value"])
    if "tensor" in tree:
        return lambda value, tensors: tensors.__setitem__(tree["tensor"], value)
    branch, children = _branch(tree)
    plain = [(key, it["tensor"]) for key, it in children if "tensor" in it]
    deeper = [(key, it) for key, it in children if not it.keys() & {"tensor", "unused"}]
    others = [(key, reader(it, f"{name}.{key}".lstrip("."))) for key, it in deeper]
    keys, wanted = {key for key, _ in children}, [key for key, _ in (*plain, *others)]

    def entries(value: Any) -> Any:
        if branch == "keyed":
            return keyed.read(value, name, tree["keys"], wanted, "weights" in keys)
        if branch == "record":
            return {key: getattr(value, key) for key in wanted if hasattr(value, key)}
        if branch != "dict":
            if not isinstance(value, list | tuple) or len(value) != len(keys):
                found = (
                    f"{len(value)} long"
                    if isinstance(value, list | tuple)
                    else f"a {type(value).__name__}"
                )
                raise TypeError(f"{name} is {found}, expected a {branch} of {len(keys)}")
        elif type(value) is not dict and not isinstance(value, Mapping):
            raise TypeError(f"{name} is a {type(value).__name__}, expected a dict")
        elif not keys.issuperset(value):
            new = next(it for it in value if it not in keys)
            raise TypeError(f"the model was frozen without {f'{name}.{new}'.lstrip('.')}")
        return value

    def read(value: Any, tensors: dict[int, Any]) -> None:
        found = entries(value)
        try:
            for key, position in plain:
                tensors[position] = found[key]
            for key, read_other in others:
                read_other(found[key], tensors)
        except KeyError:
            raise TypeError(f"{f'{name}.{key}'.lstrip('.')} is missing") from None

    return read if branch else lambda *_: None


@dataclasses.dataclass
class Parameters:
    """Those of a ``forward``. The entries of ``*args`` are named ``args.0`` and so on."""

    positional: list[str]
    defaults: dict[str, Any]
    """Those that are constants."""

    @staticmethod
    def of(forward: Callable[..., Any], count: int) -> "Parameters":
        """``count`` is the number of positional arguments in the example."""
        found = Parameters([], {})
        for each in inspect.signature(forward).parameters.values():
            if each.kind is each.VAR_POSITIONAL:
                found.positional += [
                    f"{each.name}.{at}" for at in range(count - len(found.positional))
                ]
            elif each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD):
                found.positional.append(each.name)
            if type(each.default) in _CONSTANTS:
                found.defaults[each.name] = each.default
        return found

    def bind(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> dict[str, Any]:
        """All arguments by their names."""
        if len(args) > len(self.positional):
            raise TypeError(
                f"there are {len(args)} arguments, but the model takes {self.positional}"
            )
        given = dict(zip(self.positional, args, strict=False))
        if kwargs and (twice := given.keys() & kwargs):
            raise TypeError(f"{twice.pop()} is given twice")
        return {**self.defaults, **given, **kwargs} if kwargs or self.defaults else given
