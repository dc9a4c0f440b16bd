"""`freeze`, from the model to its graph and weights."""

import functools
from collections.abc import Mapping
from typing import Any, NoReturn

from torch import nn
from torch.export import ExportedProgram

import abft
from abft._operator import Check, OnFault, native_options

from .. import _torch_private as private
from .._core.tensors import has_bytes
from .._core.walk import Modules, holdings, modules, own_tensors
from .._inspect.holders import holders_in, verify
from .._memory.guard import refuse_corrupted
from .._modules.frozen.module import Frozen
from . import exported
from .assemble import Translation, assemble, fingerprint
from .build import build, translate
from .draft import Refused
from .example import Call, TraceFailed
from .trace import Trace, export
from .translate import Refusal
from .twins import Twins, uncompiled
from .values import Context, translating

_SHOWN = 20
"""The most modules that are listed for one operator."""


def _refuse(name: str, refusals: list[Refusal]) -> NoReturn:
    places: dict[tuple[str, str], dict[str, None]] = {}
    for operator, module, reason in refusals:
        places.setdefault((operator, reason), {})[module or name] = None
    lines = [f"abft cannot freeze {name}:"]
    for (operator, reason), found in places.items():
        more = f" and {len(found) - _SHOWN} more" * (len(found) > _SHOWN)
        where = f"{operator} in {', '.join(list(found)[:_SHOWN])}{more}: " * bool(operator)
        lines.append(f"- {where}{reason}")
    advice = "Freeze a part of the model that does without these, or use abft.torch.protect."
    raise ValueError("\n".join([*lines, advice]))


def _verify(found: Modules) -> None:
    if holders_in(found):
        verify(found[0][1])
    refuse_corrupted(own_tensors(module) for _, module in found)


def _names(found: Modules) -> dict[int, str]:
    names: dict[int, str] = {}
    with private.no_subclasses():
        for path, module in found:
            for name, value in holdings(module):
                if has_bytes(value):
                    names.setdefault(
                        value.untyped_storage().data_ptr(), f"{path}.{name}".lstrip(".")
                    )
    return names


def _trace(
    model: Any, program: ExportedProgram | None, twins: Twins, example: Any
) -> tuple[Trace, Call]:
    if exported.is_exported(model):
        call = Call.of(model.forward, *exported.example_of(model))
        return exported.adopt(twins.make(), program, call), call
    args, kwargs = example
    if args is None and kwargs is None:
        raise TypeError("freeze needs example arguments for a model that is not exported yet")
    args = args if type(args) is tuple else () if args is None else (args,)
    call = Call.of(model.forward, args, kwargs or {})
    return export(twins, call), call


def _translated(
    name: str, trace: Trace, call: Call, names: dict[int, str], twins: Twins
) -> Translation:
    with translating(Context(trace.batch, names, twins.makers)):
        refusals, results = translate(trace, call)
        if refusals:
            _refuse(name, refusals)
        return build(trace, call, results)


@private.quiet_tracers()
def freeze(
    model: nn.Module | ExportedProgram,
    args: Any = None,
    kwargs: Mapping[str, Any] | None = None,
    *,
    on_fault: OnFault = "raise",
    check: Check = "default",
) -> Frozen:
    """A module that computes what ``model`` does, natively, and checks every step of it.

    ``args`` is a tuple of example arguments, or the only one, and ``kwargs`` has those with
    keywords. Their batch size and the lengths of their bags do not matter. A model that is exported
    already needs none. The weights are copied, after those that have checksums are verified.

    A `ValueError` lists each operator that cannot be checked, with its module.
    """
    native_options(options := abft.Options(check=check, on_fault=on_fault))
    program = model if isinstance(model, ExportedProgram) else None
    found = modules(module := program.module() if program else uncompiled(model))
    name = "the program" if program else type(module).__name__
    if module.training and not exported.is_exported(module):
        raise ValueError(f"abft cannot freeze {name} in training mode: call its eval() first")
    _verify(found)
    twins = Twins(found)
    if twins.refusals:
        _refuse(name, twins.refusals)
    try:
        trace, call = _trace(module, program, twins, (args, kwargs))
        translated = functools.partial(_translated, name, trace, call, _names(found), twins)
        expected = fingerprint(translated())
        frozen = assemble(translated(), expected, options)
    except TraceFailed as error:
        _refuse(name, [error.refusal])
    except Refused as error:
        _refuse(name, [Refusal("", "", str(error))])
    _verify(found)  # Or a flip during the copy would have a new checksum.
    twins.verify()
    return frozen
