"""`freeze`, from the model to its graph and weights."""

import itertools
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

from torch import nn
from torch.export import ExportedProgram

import abft
from abft._operator import Check, OnFault, native_options

from .. import _torch_private as private
from .._core.encoders import warn_of_padding
from .._core.tensors import has_bytes
from .._core.walk import Modules, holdings, modules, own_tensors
from .._inspect.holders import holders_in, verify
from .._memory.guard import refuse_corrupted
from .._modules.frozen.module import Frozen
from . import exported, lengths, shortest
from .assemble import Translation, assemble, fingerprint
from .build import Ends, build, ends_of, for_all_lengths, translate
from .draft import Refused
from .example import Call, TraceFailed
from .trace import ONE_BATCH, Axes, Trace, export, sequence_axes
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
    model: Any, program: ExportedProgram | None, twins: Twins, example: Any, frees_length: bool
) -> tuple[list[Trace], Call]:
    if exported.is_exported(model):
        call = Call.of(model.forward, *exported.example_of(model))
        return [exported.adopt(twins.make(), program, call, frees_length)], call
    args, kwargs = example
    if args is None and kwargs is None:
        raise TypeError("freeze needs example arguments for a model that is not exported yet")
    args = args if type(args) is tuple else () if args is None else (args,)
    call = Call.of(model.forward, args, kwargs or {})
    return export(twins, call, frees_length), call


@dataclass
class _Job:
    name: str
    call: Call
    names: dict[int, str]
    twins: Twins
    max_length: int | None

    def _ends(self, trace: Trace, call: Call, name: str) -> Ends:
        shapes = trace.shapes_of_one(call)
        with translating(Context(trace.batch, self.names, self.twins.makers)):
            refusals, results = translate(trace, call)
            if refusals:
                _refuse(name, refusals)
            return ends_of(results, shapes)

    def _shortest(self, trace: Trace, axes: Axes, others: list[int], most: int) -> int:
        """``others`` are the lengths that break an assumption of the trace."""
        symbols = shortest.Symbols(trace, axes)
        after_others = next(it for it in itertools.count(2) if it not in others)
        least = max(shortest.linear_from(trace, symbols, most), after_others * (after_others > 2))
        if least > 1:
            return least
        if trace.results is None:  # Only the graph is left, in which `squeeze` may mind a 1.
            return 1 + shortest.squeezes_free_size(trace)
        try:
            fixed = export(self.twins, self.call.resized(axes, 1), False)
        except (TraceFailed, Refused):
            return 2
        return 1 if any(shortest.holds_for_one(trace, symbols, it) for it in fixed) else 2

    def translator(self, trace: Trace) -> Callable[[], Translation]:
        if (most := self.max_length) is None:
            return lambda: build(self.call, self._ends(trace, self.call, self.name))
        axes, others = sequence_axes(trace, self.call, most)
        least = self._shortest(trace, axes, others, most)
        # PyTorch assumes, for one, that a slice of a buffer is not all of it. Such a length is
        # traced anew.
        others = [it for it in others if it >= least]
        is_too_short = bool(others) and others[0] < lengths.LEAST or least + 2 > most
        if is_too_short or len(others) > (0 if trace.results is None else 2):
            raise Refused(
                f"its trace does not hold at the length {min(others, default=least - 1)}, "
                f"and max_length is {most}"
            )
        calls = {it: self.call.resized(axes, it) for it in lengths.samples(least, most, others)}
        traces = {it: export(self.twins, calls[it], False)[0] for it in others}

        def translated() -> Translation:
            each = [
                self._ends(traces.get(n, trace), call, f"{self.name} at the length {n}")
                for n, call in calls.items()
            ]
            return build(self.call, for_all_lengths(each, list(calls), least))

        return translated


@private.quiet_tracers()
def freeze(
    model: nn.Module | ExportedProgram,
    args: Any = None,
    kwargs: Mapping[str, Any] | None = None,
    *,
    max_length: int | None = None,
    on_fault: OnFault = "raise",
    check: Check = "default",
) -> Frozen:
    """A module that computes what ``model`` does, natively, and checks every step of it.

    ``args`` is a tuple of example arguments, or the only one, and ``kwargs`` has those with
    keywords. Their batch size and the lengths of their bags do not matter. A model that is exported
    already needs none. The weights are copied, after those that have checksums are verified.

    With ``max_length``, the sequences of a call may have any one length up to that. In the example,
    it is the greatest second size that the model leaves free. Otherwise all sizes but the first are
    fixed.

    A `ValueError` lists each operator that cannot be checked, with its module.
    """
    native_options(options := abft.Options(check=check, on_fault=on_fault))
    if max_length is not None:
        lengths.require_valid(max_length)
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
        (trace, *others), call = _trace(module, program, twins, (args, kwargs), bool(max_length))
        job = _Job(name, call, _names(found), twins, max_length)
        expected = fingerprint((translated := job.translator(trace))())
        if any(fingerprint(job.translator(it)()) != expected for it in others):
            raise Refused(ONE_BATCH)
        frozen = assemble(translated(), expected, options)
    except TraceFailed as error:
        _refuse(name, [error.refusal])
    except Refused as error:
        _refuse(name, [Refusal("", "", str(error))])
    _verify(found)  # Or a flip during the copy would have a new checksum.
    twins.verify()
    for path, it in found:
        warn_of_padding(it, path)
    if (least := frozen.op.min_length or 1) > 1:
        warnings.warn(
            f"frozen, {name} refuses sequences shorter than {least}, for which its trace may not "
            "hold. Pad them",
            stacklevel=3,
        )
    return frozen
