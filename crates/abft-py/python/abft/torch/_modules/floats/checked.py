"""Float parameters that notice what is done with them, and their views.

A product is verified. Any other operator that computes from a weight has the bytes that it read
verified, but not its arithmetic.
"""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.compiler import is_dynamo_compiling
from torch.fx.experimental.proxy_tensor import get_proxy_mode

from ... import _torch_private as private
from ..._core.kernel import constant, is_recorded
from ..._core.registry import handle_of
from ..._core.tensors import is_plain, untraced, version_of
from ..._intent.checkpoints import is_handed_out
from ..._intent.views import is_witnessed
from ..._memory.extent import Extent
from ..._memory.guard import Guard
from ..._memory.hold import Saved
from ..._patches import let_parameters_take, swap_class
from . import check, names, precision, products, traced
from .weight import Account, Weight

_LAYERS: dict[Any, str] = {
    **dict.fromkeys((nn.functional.linear, torch.ops.aten.linear.default), "linear"),
    **dict.fromkeys((torch.matmul, Tensor.matmul, Tensor.__matmul__), "matmul"),
    **dict.fromkeys((torch.mm, Tensor.mm), "mm"),
}
_ARITHMETIC = {torch.add, torch.mul, Tensor.add, Tensor.mul, Tensor.__add__, Tensor.__mul__}


class Link:
    """From a tensor to its check words. A graph holds the handle, and through it the weight."""

    def __init__(self, weight: Weight) -> None:
        self.weight, self.handle = weight, handle_of(weight)


def _makes_graph(tensors: Sequence[Any]) -> bool:
    """Whether a graph is being made. A mode that only watches, or sets a device, makes none."""
    if is_dynamo_compiling() or private.jit_trace() is not None:
        return True
    return any(type(it) is StandIn for it in tensors) or is_making_fx()


def is_making_fx() -> bool:
    has_mode = private.dispatch_modes() or private.is_key_included(private.PRE_DISPATCH)
    return bool(has_mode) and get_proxy_mode() is not None


def is_lasting() -> bool:
    """Whether this call is traced into a graph that may run without its model."""
    is_kept = torch.compiler.is_exporting() or private.jit_trace() is not None
    return is_kept or (not torch.compiler.is_dynamo_compiling() and is_making_fx())


def _for_make_fx(tensor: Any) -> Any:
    """It knows no subclass, and takes a plain tensor for a constant."""
    with untraced():
        result: Any = StandIn(tensor.detach())
        result._abft, result._abft_base = tensor._abft, _base(tensor).detach()
    return result


def _ours(values: Sequence[Any]) -> list[Any]:
    flat = [it for value in values for it in (value if type(value) in (list, tuple) else [value])]
    return [it for it in flat if isinstance(it, Watched)]


def _base(tensor: Any) -> Any:
    return tensor if isinstance(tensor, Checked) else tensor._abft_base


def bare(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)([bare(it) for it in value])
    return value._abft_inner if type(value) is StandIn else value


def _stored(tensor: Any) -> tuple[Any, ...]:
    """The first arguments of an operator in a graph."""
    link = tensor._abft
    grip = link.weight.hold.own
    words = link.handle[:0] if grip is None else grip.region.words
    return link.handle, bare(_base(tensor)), words, link.weight.account.settings


def view_of(source: Any, view: Any) -> Any:
    if type(view) in (list, tuple):
        return type(view)([view_of(source, it) for it in view])
    result: Any = StandIn(view) if type(source) is StandIn else view.as_subclass(View)
    result._abft, result._abft_base = source._abft, _base(source)
    return result


def _read(tensor: Any, recorded: bool, indices: Any = None, result: Any = None) -> Any:
    """Verifies a weight. A graph must go on with what this returns."""
    result = bare(tensor) if result is None else result
    if recorded:
        return traced.record("float_read", *_stored(tensor), bare(tensor), indices, result)
    check.verify_read(tensor._abft.weight, _base(tensor), tensor, indices)
    return result


@constant
def _is_cast(name: str) -> bool:
    if is_cast := precision.is_autocast():
        check.skip(Account(name, {}), "autocast is on")
    return is_cast


def behind(operand: Any) -> tuple[Weight, Tensor] | None:
    if type(operand) is Checked:
        return operand._abft.weight, operand
    return (operand._abft.weight, operand._abft_base) if isinstance(operand, Watched) else None


def _product(call: products.Call, run: Any, recorded: bool) -> Any:
    """One factor of ``call`` is ours."""
    is_first = not isinstance(call.second, Watched)
    ours, other = (call.first, call.second) if is_first else (call.second, call.first)
    account = ours._abft.weight.account
    if not recorded:
        return check.product(account, call, is_first, run, behind)
    other, addend = [
        _read(it, True) if isinstance(it, Watched) else it for it in (other, call.addend)
    ]
    factors = (bare(ours), other) if is_first else (other, bare(ours))
    if _is_cast(account.name):
        return products.Call(call.kind, *factors, addend).run()
    return traced.record("float_product", *_stored(ours), *factors, addend, call.kind, is_first)


def layer(kind: str, func: Any, args: Sequence[Any], account: Account | None = None) -> Tensor:
    """``func(input, weight)`` or ``func(input, weight, bias)``, in a call that makes no graph."""
    # The constructor of a named tuple would show at batch 1.
    call = tuple.__new__(products.Call, (kind, *args) if len(args) > 2 else (kind, *args, None))
    account = account or args[1]._abft.weight.account
    with private.no_subclasses():
        return check.product(account, call, False, lambda: func(*args), behind)


def _indices(name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    """The rows that an operator gathers from its one weight, if that is all that it reads."""
    given = dict(zip(names.GATHERS.get(name, ()), args, strict=False), **kwargs)
    found = given.get("index") if given.get("dim", 0) == 0 else None
    if name == "__getitem__" and type(found) is tuple and found:
        found = found[0]
    if type(found) is list and all(type(it) is int for it in found):
        found = torch.tensor(found, dtype=torch.int64, device="cpu")
    is_index = isinstance(found, Tensor) and found.dtype in (torch.int32, torch.int64)
    return found if is_index and isinstance(given.get("table"), Watched) else None


def _is_view(name: str, source: Any, args: Sequence[Any], result: Any, recorded: bool) -> bool:
    if name not in names.VIEWS or args[0] is not source:
        return False
    if recorded:
        keys = args[1] if name == "__getitem__" and type(args[1]) is tuple else args[1:]
        return name != "__getitem__" or not any(isinstance(it, Tensor | list) for it in keys)
    each = result if type(result) in (list, tuple) else [result]
    storage = source.untyped_storage()._cdata
    return all(it.dtype is source.dtype and it.untyped_storage()._cdata == storage for it in each)


def _note_edit(parameter: Tensor, data: Tensor) -> None:
    """``weight.data += x`` assigns the same memory, written. Only the user can vouch for that."""
    guard, is_written = Guard.find(data), version_of(data) and not is_handed_out(data)
    if guard and guard is Guard.find(parameter) and is_written and not is_witnessed(guard, data):
        for region, *_ in guard.spans(Extent.around(data), False):
            region.begin_edit()


def _apply(func: Any, args: Sequence[Any], kwargs: dict[str, Any], plain: Any) -> Any:
    """``plain(args, kwargs)`` makes the call as if no weight were ours."""
    name, ours = names.of(func), _ours([*args, *kwargs.values()])
    if names.is_inert(name) or not ours or getattr(func, "namespace", None) == "abft":
        return plain(args, kwargs)
    recorded, source = _makes_graph(ours), ours[0]
    if name in products.NAMES:
        call = products.call_of(name, args, kwargs)
        if call and (isinstance(call.first, Watched) or isinstance(call.second, Watched)):
            return _product(call, lambda: plain(args, kwargs), recorded)
        if not call and not is_dynamo_compiling():
            check.skip(source._abft.weight.account, f"abft cannot verify this form of {name}")
    if written := _ours([kwargs.get("out")]) or names.is_in_place(name):
        if name == "__set__" and func == Tensor.data.__set__ and not recorded:  # type: ignore[attr-defined]
            _note_edit(source, args[1])
        result = plain(args, kwargs)
        if name == "__set__" and isinstance(source, Checked):
            source._abft.weight.settle()
        elif not recorded and name != "__set__":
            targets = _ours([args[0] if args else source]) if written is True else written
            for tensor in ours:
                if not any(tensor is it for it in targets):
                    _read(tensor, False)
        return result
    indices = _indices(name, args, kwargs)
    if name in names.VIEWS or name in names.CASTS or indices is not None or not recorded:
        result = plain(args, kwargs)
        if result is bare(source):
            return source
        if _is_view(name, source, args, result, recorded):
            return view_of(source, result)
        if not isinstance(result, Tensor | tuple | list):
            return result
        if recorded:
            return _read(source, True, indices, result)
        for tensor in ours:
            _read(tensor, False, indices if len(ours) == 1 else None)
        return result

    def verified(value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)([verified(it) for it in value])
        return _read(value, True) if isinstance(value, Watched) else value

    return plain([verified(it) for it in args], {key: verified(it) for key, it in kwargs.items()})


class Watched(Tensor):
    _abft: Link
    _abft_base: Tensor
    _abft_inner: Tensor

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        # The commonest calls of a model, which cannot afford the rest.
        is_plain_call = len(args) > 1 and len(types) == 1 and not kwargs
        is_eager = is_plain_call and not is_recorded(args[0], args[0])
        if is_eager and not private.is_key_included(private.PRE_DISPATCH):
            if (kind := _LAYERS.get(func)) and type(args[1]) in (Checked, View):
                return layer(kind, func, args)
            if func in _ARITHMETIC and type(args[1]) is Checked:
                with private.no_subclasses():
                    result = func(*args)
                    check.verify_read(args[1]._abft.weight, args[1], args[1])
                return result
        if getattr(func, "namespace", None) == "abft" and StandIn not in types:
            with private.no_subclasses():  # It verifies what it reads.
                if not is_dynamo_compiling() and (private.dispatch_modes() or is_making_fx()):
                    is_kept = is_making_fx() and not torch.compiler.is_exporting()

                    def known(it: Tensor) -> Tensor:
                        """With a gradient, PyTorch warns when ``backward`` cannot give it one."""
                        return it.detach().requires_grad_(is_kept and it.requires_grad)

                    with untraced():  # A compiler's modes know no subclass.
                        args = private.tree_map_only(Watched, known, args)
                return func(*args, **kwargs or {})
        foreign = [it for it in types if it is not Tensor and not issubclass(it, Watched)]
        if any(issubclass(it, fx.Proxy) for it in foreign):
            return NotImplemented

        def plain(args: Any, kwargs: Any) -> Any:
            args, kwargs = bare(list(args)), {key: bare(it) for key, it in kwargs.items()}
            if not foreign:
                return func(*args, **kwargs)
            # Another subclass needs its own turn.
            both = private.tree_map_only(Watched, lambda it: it.as_subclass(Tensor), (args, kwargs))
            with private.with_overrides():
                return func(*both[0], **both[1])

        with private.no_subclasses():
            if not is_dynamo_compiling() and is_making_fx() and names.of(func) != "__get__":
                args, kwargs = private.tree_map_only((Checked, View), _for_make_fx, (args, kwargs))
            return _apply(func, args, kwargs or {}, plain)


class View(Watched):
    """A view of a `Checked` parameter, or a tensor that ``functional_call`` puts in its place."""

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.clone().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return self.clone().detach()


class StandIn(Watched):
    """Wraps a tensor that has no values, such as the one that ``torch.export`` has for a weight."""

    @staticmethod
    def __new__(cls, inner: Tensor) -> Any:
        with untraced():
            tensor = torch.empty(0, device="meta").as_subclass(cls)
        tensor._abft_inner = inner
        return tensor


class Checked(Watched, nn.Parameter):
    """A parameter whose class was changed by `adopt`. Its copies are checked too."""

    def __new__(cls, data: Any = None, requires_grad: bool = True, **attributes: Any) -> Any:
        """For ``type(weight)(data)``. The parameter is checked once a protected module gets it."""
        parameter = nn.Parameter(data, requires_grad)
        vars(parameter).update({key: it for key, it in attributes.items() if key != "_abft"})
        return parameter

    def _parts(self) -> tuple[Any, ...]:
        weight = self._abft.weight
        extra = {key: it for key, it in vars(self).items() if key != "_abft"}
        return self.requires_grad, weight.account, weight.what, weight.saved(), extra

    def __reduce_ex__(self, protocol: Any) -> Any:
        return restore, (self.data, *self._parts())

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        if id(self) not in memo:
            parts = copy.deepcopy(self._parts(), memo)
            # TorchRec replaces the way that a parameter is copied, to make replicas share memory.
            values = copy.deepcopy(nn.Parameter(self.data, False)).data
            memo[id(self)] = restore(values, *parts)
        return memo[id(self)]

    def __repr__(self) -> str:  # type: ignore[override]
        return repr(nn.Parameter(self.data, self.requires_grad))


def adopt(parameter: Any, weight: Weight) -> None:
    weight.settle(parameter)
    parameter._abft = Link(weight)
    let_parameters_take(Watched)
    swap_class(parameter, Checked)


def restore(
    data: Tensor, requires_grad: bool, account: Account, what: str, saved: Saved | None, extra: Any
) -> nn.Parameter:
    parameter = nn.Parameter(data, requires_grad)
    vars(parameter).update(extra)
    adopt(parameter, Weight(account, what, saved))
    return parameter


restore.__module__ = "abft.torch._layers"


def visiting(tensor: Tensor, link: Link) -> Any:
    """What a module is given while ``tensor`` takes the place of the parameter of ``link``."""
    has_values = is_plain(tensor) and private.has_storage(tensor)
    result: Any = tensor.as_subclass(View) if has_values else StandIn(tensor)
    result._abft, result._abft_base = link, tensor
    return result
