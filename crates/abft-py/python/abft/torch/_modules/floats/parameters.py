"""The modules that have float parameters."""

import sys
from typing import Any

import torch
from torch import Tensor, nn

import abft
from abft._operator import raise_all

from ... import _torch_private as private
from ..._core.holder import Holder
from ..._core.kernel import is_recorded, refuse_scripting
from ..._core.tensors import DTYPES
from ..._intent.lending import is_being_lent
from ..._memory.extent import Extent
from ..._memory.keeper import keep
from ..._patches import shadow, swap_class
from ..packed.tables import is_nested, on_values
from ..tables.module import KeptModule
from . import checked
from .checked import Checked, Link, View, Watched
from .weight import Account, Weight


def can_adopt(parameter: object) -> bool:
    if type(parameter) is not nn.Parameter or parameter.layout is not torch.strided:
        return False
    return parameter.dtype in DTYPES and (parameter.is_cpu or parameter.is_meta)


class Parameters(dict[str, Any]):
    """The ``_parameters`` of a module. What takes the place of a checked one is checked too."""

    __module__ = "abft.torch._layers"

    def __init__(self, entries: Any = (), account: Any = None) -> None:
        super().__init__(entries)
        self.account: Account = account
        self.links: dict[str, Link] = {
            key: it._abft for key, it in self.items() if type(it) is Checked
        }

    def __reduce__(self) -> tuple[Any, ...]:
        return Parameters, (dict(self), self.account)

    def __setitem__(self, name: str, value: Any) -> None:
        link = self.links.get(name)
        if is_being_lent():
            if link and isinstance(value, Tensor) and not isinstance(value, Watched):
                value = checked.visiting(value, link)
        else:
            # A layer that has had another type or device for a while is checked again afterwards.
            if can_adopt(value) or (
                link
                and type(value) is nn.Parameter
                and value.is_floating_point()
                and value.layout is torch.strided
            ):
                weight = Weight(self.account, name)
                weight.hold.own = link.weight.hold.own if link else None
                checked.adopt(value, weight)
            if type(value) is Checked:
                self.links[name] = value._abft
            else:
                self.links.pop(name, None)
        super().__setitem__(name, value)

    def __getitem__(self, name: str) -> Any:
        value = super().__getitem__(name)
        # Where the compiler takes parameters for constants, it forgets their class.
        if torch.compiler.is_dynamo_compiling() and name in self.links and type(value) is not View:
            with private.no_subclasses():
                view = value.view_as(value).as_subclass(View)
            view._abft, view._abft_base = self.links[name], value
            return view
        return value

    def items(self) -> Any:
        """A tracer lists the parameters to find its own tensors again."""
        return [(name, checked.bare(self.get(name))) for name in self]

    @property
    def weights(self) -> list[Weight]:
        return [link.weight for name, link in self.links.items() if name in self]


def convert(module: Any, name: str, options: abft.Options, left: set[int]) -> None:
    """Checks the parameters of a module, other than those whose ids are in ``left``."""
    if not isinstance(entries := module._parameters, Parameters):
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


def parameter_holders(module: nn.Module) -> list[Holder]:
    """Also those of a module that was only given a checked parameter, as a graph is."""
    entries = module._parameters
    weights: list[Any] = [it._abft.weight for it in list(entries.values()) if type(it) is Checked]
    return [entries.account, *weights] if isinstance(entries, Parameters) else weights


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

    @property
    def _native(self) -> "_Drills":
        return _Drills(self._parameters)


class _Drills:
    """What `abft.inject` calls."""

    def __init__(self, parameters: Parameters) -> None:
        self._parameters = parameters

    def corrupt_next(self, times: int) -> None:
        self._parameters.account.drills = times

    def flip_weight(self, output: int, input: int, mask: int) -> None:
        """In the highest byte, since a call does not see the lowest bits."""
        grip: Any = self._parameters.weights[0].hold.own
        place = Extent.around(grip.view[output, input])
        grip.guard.memory[place.end - 1 if sys.byteorder == "little" else place.start] ^= mask


class FloatLinear(KeptModule, nn.Linear):
    """A ``torch.nn.Linear`` whose products are verified."""

    __module__ = "abft.torch._layers"
    _parameters: Parameters

    def forward(self, input: Tensor) -> Tensor:
        entries = self._parameters
        if not is_recorded(input, input) and type(weight := entries.get("weight")) is Checked:
            if (bias := entries.get("bias", input)) is None or type(bias) is Checked:
                return checked.layer(
                    "linear", nn.functional.linear, (input, weight, bias), entries.account
                )
        if is_nested(input) and input.layout is torch.jagged:  # It would hide the product.
            return on_values(self.forward, input)
        return nn.functional.linear(input, self.weight, self.bias)

    @property
    def op(self) -> Any:
        """Has ``options``, ``stats``, ``verify`` and ``scrub``, and works with `abft.inject`."""
        return FloatOperator(self._parameters)

    @op.setter
    def op(self, op: Any) -> None:
        raise TypeError(f"the weights of {self.op.name} are its tensor's: load a state_dict")

    def _holders(self) -> list[Holder]:
        return [self._parameters.account]
