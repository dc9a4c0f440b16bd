"""Runs an exported graph on values, and collects all that cannot be translated."""

import operator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx

from abft._faults import SoftError

from .. import _torch_private as private
from .._core.tensors import untraced
from .draft import Node, Refused
from .operators import Translator
from .values import Place, Value, context, resized

UNKNOWN: Any = object()
"""The result of an operator that was refused, if not even its shape is known."""

_SIZE_ARITHMETIC = operator.add, operator.sub, operator.mul, operator.floordiv


class Refusal(NamedTuple):
    operator: str
    module: str
    reason: str


class Overwritten(Refused):
    """A tensor is read after a write to another view of its memory."""


@dataclass
class _Memory:
    is_the_models: bool = False
    writes: int = 0


@dataclass
class _Entry:
    """The result of a node."""

    value: Any
    memory: _Memory = field(default_factory=_Memory)
    seen: int = 0
    """The writes to its memory that its value has."""


def _writes(node: fx.Node) -> bool:
    schema = getattr(node.target, "_schema", None)
    return bool(schema and schema.is_mutable)


def needed_nodes(graph: fx.Graph) -> set[fx.Node]:
    """Without those that only test shapes, or whose results nothing reads."""
    needed = set[fx.Node]()
    for node in reversed(graph.nodes):
        is_block = getattr(node.target, "namespace", "") == "higher_order"
        tests_values = "assert_async" in str(node.target)
        if (
            node.op == "output"
            or _writes(node)
            or is_block
            or tests_values
            or needed & node.users.keys()
        ):
            needed.add(node)
    return needed


def _stand_in(meta: Any) -> Any:
    """For the result of an operator that was refused, so that those after it are tried too."""
    if not isinstance(meta, Tensor):
        return meta
    batch = context().batch
    axis = next((at for at, size in enumerate(meta.shape) if size % batch == 0), None)
    if axis is None:
        return UNKNOWN
    own = resized(meta.shape, axis, meta.shape[axis] // batch)
    node = Node("", "refused", {}, (), "floats" if meta.is_floating_point() else "ids", True)
    return Value.of(node, own, Place(axis), meta.dtype, bound=1)


class Interpreter:
    def __init__(self, root: str) -> None:
        """``root`` is the start that the paths of all modules have in the graph."""
        self.refusals: list[Refusal] = []
        self.was_overwritten = False
        self._root, self._translator = root, Translator()

    def run(self, module: fx.GraphModule, inputs: list[Any]) -> list[Any]:
        return [it.value for it in self._run(module, [_Entry(it) for it in inputs])]

    def _run(self, module: Any, inputs: list[_Entry]) -> list[_Entry]:
        known = dict(zip(module.graph.find_nodes(op="placeholder"), inputs, strict=True))
        needed = needed_nodes(module.graph)
        for node in module.graph.nodes:
            if node.op == "get_attr" and node in needed:
                known[node] = _Entry(operator.attrgetter(node.target)(module), _Memory(True))
            elif node.op not in ("placeholder", "output") and node in needed:
                known[node] = self._entry(module, node, known)
        last = module.graph.output_node()
        if any(known[it].seen != known[it].memory.writes for it in last.all_input_nodes):
            self._refuse(last, Overwritten())
        return [
            known[it] if isinstance(it, fx.Node) else _Entry(it)
            for it in private.tree_leaves(last.args)
        ]

    def _module_of(self, node: fx.Node) -> str:
        paths = [path for path, _ in node.meta.get("nn_module_stack", {}).values()]
        path = str(node.target) if node.op == "call_module" else paths[-1] if paths else ""
        return f"{path}.".removeprefix(self._root).removesuffix(".")

    def _refuse(self, node: fx.Node, error: Exception) -> None:
        name = getattr(node.target, "overloadpacket", getattr(node.target, "__name__", node.target))
        reason = str(error).strip().partition("\n")[0]
        if isinstance(error, Overwritten):
            self.was_overwritten, reason = True, "it reads a tensor that was written through a view"
        self.refusals.append(Refusal(str(name), self._module_of(node), reason))

    def _entry(self, module: Any, node: fx.Node, known: dict[fx.Node, _Entry]) -> _Entry:
        now, operands = context(), [known[it] for it in node.all_input_nodes]
        args, kwargs = fx.map_arg((node.args, node.kwargs), lambda it: known[it].value)
        if any(it.value is UNKNOWN for it in operands):
            return _Entry(UNKNOWN)
        now.module = self._module_of(node)
        now.draft.step = now.module or node.name
        try:
            if any(it.seen != it.memory.writes for it in operands):
                raise Overwritten
            if _writes(node):
                return self._write(node.target, operands[0], args, kwargs)
            if getattr(node.target, "namespace", "") == "higher_order":
                return self._block(node, known)
            result = self._call(module, node, args, kwargs)
        except (SoftError, MemoryError):
            raise
        except Exception as error:  # Whatever PyTorch raises in a decomposition is a reason too.
            self._refuse(node, error)
            return _Entry(self._guess(node.target, args, kwargs))
        if isinstance(result, _Entry):
            return result
        returns = getattr(getattr(node.target, "_schema", None), "returns", ())
        may_be_view = any(it.alias_info for it in returns) or "dropout" in node.name
        if operands and (may_be_view or node.target is operator.getitem):
            return _Entry(result, operands[0].memory, operands[0].seen)
        return _Entry(result)

    def _call(self, module: Any, node: Any, args: Any, kwargs: Any) -> Any:
        if hasattr(node.target, "_schema"):
            return self._translator.apply(node.target, args, kwargs)
        now = context()
        if node.target is not operator.getitem and any(map(now.is_size, args)):
            result = node.target(*args) if node.target in _SIZE_ARITHMETIC else None
            is_exact = node.target is not operator.floordiv or args[0] % args[1] == 0
            if (
                type(result) is not int
                or not is_exact
                or not (
                    0 <= result < now.batch // 2 or (now.is_size(result) and result < now.batch**2)
                )
            ):
                raise Refused("it computes with the batch size")
            return result
        with self._translator:
            if node.op == "call_method":
                return getattr(args[0], node.target)(*args[1:], **kwargs)
            function = (
                module.get_submodule(node.target) if node.op == "call_module" else node.target
            )
            return function(*args, **kwargs)

    def _write(self, func: Any, old: _Entry, args: Any, kwargs: Any) -> _Entry:
        """The graph goes on with the result. Other views of the memory fall behind."""
        is_view = torch.Tag.inplace_view in func.tags
        result = self._translator.out_of_place(func, args, kwargs)
        if old.memory.is_the_models and not is_view:
            raise Refused("it writes to one of the model's own tensors")
        old.memory.writes += not is_view
        old.value, old.seen = result, old.memory.writes
        return old

    def _block(self, node: Any, known: dict[fx.Node, _Entry]) -> _Entry:
        """The body of ``no_grad``, or of an ``autocast`` that is off."""
        name = node.target.name()
        if name != "wrap_with_set_grad_enabled" and (name != "wrap_with_autocast" or node.args[2]):
            raise Refused(
                "it computes under autocast"
                if "autocast" in name
                else "its control flow depends on data"
            )
        body, *operands = node.args[1 if "grad" in name else 4 :]
        given = [known[it] if isinstance(it, fx.Node) else _Entry(it) for it in operands]
        return _Entry(self._run(known[body].value, given))

    @staticmethod
    def _guess(func: Any, args: Any, kwargs: Any) -> Any:
        def meta(tensor: Tensor) -> Tensor:
            return torch.empty(tensor.shape, dtype=tensor.dtype, device="meta")

        if not hasattr(func, "_schema"):
            return UNKNOWN
        try:
            with untraced():
                args, kwargs = private.tree_map_only(Tensor, meta, (args, kwargs))
                result = func(
                    *args, **{**kwargs, "device": "meta"} if "device" in kwargs else kwargs
                )
        except Exception:
            return UNKNOWN
        return private.tree_map_only(Tensor, _stand_in, result)
