"""The modules that have float parameters."""

import sys
from collections import OrderedDict
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.compiler import is_dynamo_compiling

import abft
from abft._operator import raise_all

from ... import _torch_private as private
from ..._core.holder import Holder
from ..._core.kernel import constant, is_recorded, refuse_scripting
from ..._core.tensors import DTYPES
from ..._intent.lending import is_being_lent
from ..._memory.extent import Extent
from ..._memory.hold import Saved
from ..._memory.keeper import keep
from ..._patches import shadow, swap_class
from ..packed.tables import is_nested, on_values
from ..tables.module import KeptModule
from . import check, checked
from .checked import Checked, Link, StandIn, View, Watched
from .weight import Account, Weight


def _is_float(value: Any) -> bool:
    return (
        type(value) is nn.Parameter and value.layout is torch.strided and value.is_floating_point()
    )


def can_adopt(value: Any) -> bool:
    return _is_float(value) and value.dtype in DTYPES and (value.is_cpu or value.is_meta)


class Parameters(dict[str, Any]):
    """The ``_parameters`` of a module. What takes the place of a checked one is checked too."""

    __module__ = "abft.torch._layers"

    def __init__(self, entries: Any = (), account: Any = None, words: Any = None) -> None:
        """With the ``words`` of some, all stay plain, and only a scrub verifies them."""
        super().__init__(entries)
        self.account: Account = account
        self.is_open = words is None
        self.lent: dict[str, Tensor] = {}
        """What is in each `StandIn`. The compiler that traces a ``torch.cond`` must not see one."""
        self.links: dict[str, Link] = {k: it._abft for k, it in self.items() if type(it) is Checked}
        for name, saved in (words or {}).items():
            self._guard(name, self[name], saved)

    def __reduce__(self) -> tuple[Any, ...]:
        plain = {key: it.weight for key, it in self.links.items() if can_adopt(self.get(key))}
        words = {key: weight.saved() for key, weight in plain.items()}
        return Parameters, (dict(self), self.account, *[words] * (not self.is_open))

    def _guard(self, name: str, parameter: Any, saved: Saved | None = None) -> None:
        weight = Weight(self.account, name, saved)
        weight.hold.own = link.weight.hold.own if (link := self.links.get(name)) else None
        checked.adopt(parameter, weight) if self.is_open else weight.settle(parameter)
        self.links[name] = parameter._abft if self.is_open else Link(weight)

    def __setitem__(self, name: str, value: Any) -> None:
        link = self.links.get(name)
        if is_being_lent():
            is_other = isinstance(value, Tensor) and not isinstance(value, Watched)
            value = checked.visiting(value, link) if link and self.is_open and is_other else value
        elif type(value) is Checked:
            self.links[name] = value._abft
        # A layer that has had another type or device for a while is checked again afterwards.
        elif can_adopt(value) or (link and _is_float(value)):
            self._guard(name, value)
        else:
            self.links.pop(name, None)
        super().__setitem__(name, value)
        if not is_dynamo_compiling():
            self.lent.pop(name, None)
            self.lent.update({name: checked.bare(value)} if type(value) is StandIn else {})

    def __getitem__(self, name: str) -> Any:
        if not (is_dynamo_compiling() and self.is_open and name in self.links):
            return super().__getitem__(name)
        # Where the compiler takes parameters for constants, it forgets their class.
        value = self.lent[name] if name in self.lent else super().__getitem__(name)
        if type(value) is View:
            return value
        with private.no_subclasses():
            view = value.view_as(value).as_subclass(View)
        view._abft, view._abft_base = self.links[name], value
        return view

    def items(self) -> Any:
        """A tracer lists the parameters to find its own tensors again."""
        return [(name, checked.bare(self.get(name))) for name in self]

    @property
    def weights(self) -> list[Weight]:
        return [link.weight for name, link in list(self.links.items()) if name in self]


def convert(module: Any, name: str, options: abft.Options, left: set[int]) -> None:
    """Checks the parameters of a module, other than those whose ids are in ``left``."""
    if not getattr(entries := module._parameters, "is_open", False):
        entries = Parameters(entries, Account(name, vars(options)))
    for key, parameter in list(entries.items()):
        if id(parameter) not in left:
            entries[key] = parameter
    if entries.links:
        shadow(module, "_parameters", entries)
        if type(module) is nn.Linear:
            swap_class(module, FloatLinear)
        vars(module)["__prepare_scriptable__"] = refuse_scripting
        keep(module)


def guard_others(module: Any, name: str, options: abft.Options) -> None:
    """Has a scrub verify the parameters of a module whose calls nothing does."""
    entries = module._parameters
    words = {key: None for key, it in entries.items() if can_adopt(it)}
    # A table with `max_norm` writes its own rows.
    if words and type(entries) in (dict, OrderedDict) and vars(module).get("max_norm") is None:
        shadow(module, "_parameters", Parameters(entries, Account(name, vars(options)), words))
        keep(module)


def parameter_holders(module: nn.Module) -> list[Any]:
    """Also those of a module that was only given a checked parameter, as a graph is."""
    if isinstance(entries := module._parameters, Parameters):
        return [entries.account] * entries.is_open + entries.weights
    return [it._abft.weight for _, it in list(entries.items()) if type(it) is Checked]


class FloatOperator:
    """The ``op`` of a float layer: its settings and counts, and the scrub of its parameters."""

    def __init__(self, parameters: Parameters) -> None:
        self._parameters, self._account = parameters, parameters.account

    @property
    def name(self) -> str:
        """Put before the message of each fault, and in its ``module``."""
        return self._account.name

    @name.setter
    def name(self, name: str) -> None:
        self._account.set(name, self.options)

    @property
    def options(self) -> abft.Options:
        """Its settings. Assign to change them."""
        return self._account.options

    @options.setter
    def options(self, options: abft.Options) -> None:
        self._account.set(self.name, options)

    @property
    def stats(self) -> abft.Stats:
        """Its counts, since it was built or copied."""
        return self._account.stats

    def verify(self) -> None:
        """Scrubs the weight and the bias."""
        raise_all([fault for it in self._parameters.weights for fault in it.faults()])

    def scrub(self, cursor: abft.ScrubCursor, size: int) -> None:
        """Verifies about ``size`` bytes of the weight, and at the end of each pass the bias."""
        (weight, *rest), passes = self._parameters.weights, cursor.passes
        weight.scrub(cursor, size)
        raise_all([fault for it in rest if cursor.passes > passes for fault in it.faults()])

    _native = property(lambda self: self, doc="`abft.inject` calls the next two.")

    def corrupt_next(self, times: int) -> None:
        self._parameters.account.drills = times

    def flip_weight(self, output: int, input: int, mask: int) -> None:
        """In the highest byte, since a call does not see the lowest bits."""
        grip: Any = self._parameters.weights[0].hold.own
        place = Extent.around(grip.view[output, input])
        grip.guard.memory[place.end - 1 if sys.byteorder == "little" else place.start] ^= mask


@constant
def warn_of_computed_weight(name: str) -> None:
    what = "its weight is no plain parameter any more, as after pruning or weight_norm"
    check.skip(Account(name, {}), f"{what}. Make it one again to have it checked")


class FloatLinear(KeptModule, nn.Linear):
    """A ``torch.nn.Linear`` whose products are verified."""

    __module__ = "abft.torch._layers"
    _parameters: Parameters

    def forward(self, input: Tensor) -> Tensor:
        entries = self._parameters
        if not is_recorded(input, input) and type(weight := entries.get("weight")) is Checked:
            if (bias := entries.get("bias", input)) is None or type(bias) is Checked:
                operands = input, weight, bias
                return checked.layer("linear", nn.functional.linear, operands, entries.account)
        if is_nested(input) and input.layout is torch.jagged:  # It would hide the product.
            return on_values(self.forward, input)
        if not isinstance(weight := self.weight, Watched | fx.Proxy) and entries.account.is_on:
            warn_of_computed_weight(entries.account.name)
        return nn.functional.linear(input, weight, self.bias)

    @property
    def op(self) -> Any:
        """Has ``options``, ``stats``, ``verify`` and ``scrub``, and works with `abft.inject`."""
        return FloatOperator(self._parameters)

    @op.setter
    def op(self, op: Any) -> None:
        raise TypeError(f"the weights of {self.op.name} are its tensor's: load a state_dict")

    def _holders(self) -> list[Holder]:
        return [self._parameters.account]
