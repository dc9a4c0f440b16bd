"""The module that `freeze` gives."""

import json
import os
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

import abft
from abft._operator import Check, OnFault

from ... import _torch_private as private
from ..._core.holder import Holder, Part
from ..._core.kernel import refuse_scripting
from ..._core.tensors import array
from . import convert
from .signature import Parameters, builder, reader


class _Weights(Holder):
    def __init__(self, op: abft.Model) -> None:
        self.op = op

    name = property(lambda self: self.op.name)
    counts = property(lambda self: self.op._counts)
    stats = property(lambda self: self.op.stats)

    def memory(self) -> tuple[object, int, bool]:
        return self.op, self.op.size_bytes, self.op.options.check != "off"

    def scrub_parts(self) -> list[Part]:
        return [Part(self.op.size_bytes, lambda: self.op._native)]

    def verify(self) -> None:
        self.op.verify()


def _note_of(op: abft.Model) -> Any:
    """How PyTorch calls the model, as `freeze` has written it into the graph."""
    try:
        return json.loads(op._watched(op._native.note))["torch"]
    except (ValueError, KeyError, TypeError):
        raise ValueError(
            "the model is not from abft.torch.freeze: run it with abft.Model"
        ) from None


def _reshaper(how: dict[str, Any]) -> Callable[[Any], Tensor]:
    """From an output's array to the model's own shape. It makes views, and no copy."""

    def reshape(array: Any) -> Tensor:
        tensor = torch.from_numpy(array)
        if len(array) == 1 and "shape_of_one" in how:
            return tensor.view(how["shape_of_one"])
        if len(array) == 1 and "squeezes_one" in how:
            return tensor.squeeze()
        return tensor.flatten(0, 1) if "joined" in how else tensor.movedim(0, how.get("axis", 0))

    return reshape if how else torch.from_numpy


class _Call:
    """All that a call needs, worked out once. It is no module, whose attributes are slow."""

    def __init__(self, op: abft.Model, classes: dict[str, type]) -> None:
        self.weights, self.note, self.classes = _Weights(op), (note := _note_of(op)), classes
        self._bind, self._read = (
            Parameters(**note["parameters"]).bind,
            reader(note["arguments"], ""),
        )
        self._slots = [slot for slot, _ in note["inputs"]]
        self._kinds = [
            (name, convert.accepted(convert.TYPES[it], note.get("wraps", False)))
            for name, (_, it) in zip(op.inputs, note["inputs"], strict=True)
        ]
        self._is_native = all(convert.takes_all_native(types) for _, types in self._kinds)
        self._reshapers = [_reshaper(it) for it in note["outputs"]]
        self._build = builder(note["results"], classes)

    def inputs(self, args: Any, kwargs: Any) -> list[Any]:
        """In the order of the model's."""
        given: dict[int, Any] = {}
        self._read(self._bind(args, kwargs), given)
        return [given[it] for it in self._slots]

    def readable(self, inputs: list[Any]) -> list[Tensor]:
        return [
            convert.readable(name, it, types)
            for it, (name, types) in zip(inputs, self._kinds, strict=True)
        ]

    def __call__(self, args: Any, kwargs: Any) -> Any:
        op, outputs, threads = self.weights.op, dict[str, Any](), torch.get_num_threads()
        run, recovered = op._native.run_tensors, None
        try:
            inputs = self.inputs(args, kwargs)
            if self._is_native:
                recovered = run(op._counts, threads, inputs, outputs)
            if not outputs:
                recovered = run(op._counts, threads, self.readable(inputs), outputs)
        except abft.SoftError as fault:
            if fault.step is None:  # It is in a copy of an input, and so was not counted.
                op._counts.add_fault(False)
            fault.outputs = outputs or None
            op._log(fault, recovered=False)
            raise
        except ValueError as error:
            if "expected [batch, " not in str(error) or op.max_length:
                raise
            raise ValueError(f"{error}; freeze takes max_length for sequences that vary") from None
        if recovered:
            op._log(recovered, recovered=True)
        return self._build(
            [to(it) for to, it in zip(self._reshapers, outputs.values(), strict=True)]
        )


class Frozen(nn.Module):
    """A model that runs natively, with every step checked. `freeze` and `load` make one.

    It is called as the model was, and gives float32 tensors that have no gradients. Any number of
    threads may call it at once.
    """

    __module__ = "abft.torch"

    def __init__(self, op: abft.Model, classes: dict[str, type] | None = None) -> None:
        """``classes`` has those of the named tuples and dataclasses among its results."""
        super().__init__()
        try:
            self._call, self.training = _Call(op, classes or {}), False
        except (LookupError, TypeError, AttributeError) as error:
            raise ValueError(
                f"the model's description of its call is not valid: {error!r}"
            ) from None

    @property
    def op(self) -> abft.Model:
        """The model without PyTorch, which has ``options``, ``repair`` and ``set_row``."""
        return self._call.weights.op

    @property
    def stats(self) -> abft.Stats:
        """Its counts of checks, faults and recoveries."""
        return self.op.stats

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes one safetensors file atomically, for `load`, `abft.Model`, Rust or C."""
        self.op.save(path)

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """As the model's."""
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(self.forward)(*args, **kwargs)
        if (
            private.jit_trace() is not None
            or torch.compiler.is_exporting()
            or private.has_transform()
        ):
            raise RuntimeError(
                "a frozen model cannot be traced, exported or transformed: use its save()"
            )
        return self._call(args, kwargs)

    __prepare_scriptable__ = refuse_scripting

    def _work(self, args: Any, kwargs: Any) -> list[tuple[str, str, int, float]]:
        """The name, operation, multiply-adds and seconds of each step of a call."""
        tensors = self._call.readable(self._call.inputs(args, kwargs))
        inputs = dict(zip(self.op.inputs, map(array, tensors), strict=True))
        name, first = next(it for it in self.op.inputs.items() if "jagged" not in it[1].kind)
        size = len(inputs[name]) - (first.kind == "offsets")
        requests = size if first.kind in ("floats", "ids") else size // int(first.shape[0])
        steps = self.op._watched(self.op._native.profile, inputs)[0]
        return [(step, what, count * requests, seconds) for step, what, seconds, count in steps]

    def _holders(self) -> list[Holder]:
        return [self._call.weights]

    def extra_repr(self) -> str:
        return str(self.op)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_call": (self.op, self._call.classes)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({**state, "_call": _Call(*state["_call"])})

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        destination[prefix + "packed"] = torch.from_numpy(self.op._to_array())
        super()._save_to_state_dict(destination, prefix, keep_vars)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        key, (_, _, missing_keys, _, errors) = prefix + "packed", rest
        super()._load_from_state_dict({k: it for k, it in state.items() if k != key}, prefix, *rest)
        if key not in state:
            missing_keys.append(key)
            return
        try:
            data = state[key].cpu().contiguous().numpy().data
            self._swap(abft.Model.from_bytes(data, options=self.op.options))
        except ValueError as error:
            errors.append(f"{key}: {error}")

    def _swap(self, new: abft.Model) -> None:
        if (new._shape, _note_of(new)) != (self.op._shape, self._call.note):
            raise ValueError(f"it holds {new!r}, which is not called as {self.op!r} is")
        self.op._native.swap(new._native)

    def load(self, path: str | os.PathLike[str]) -> None:
        """Takes the weights and the graph of a file whose model is called in the same way.

        Calls may go on meanwhile, and each sees the old model or the new one. The counts, a
        scrubber and a collector carry on. After an error, it has the old model.
        """
        self._swap(abft.Model.load(path, options=self.op.options))


def load(
    path: str | os.PathLike[str], *, on_fault: OnFault = "raise", check: Check = "default"
) -> Frozen:
    """Verifies a file from `Frozen.save`, and maps its tables, as `abft.Model.load` does.

    A result that was a named tuple or a dataclass is a named tuple with the same fields.
    """
    return Frozen(abft.Model.load(path, options=abft.Options(check=check, on_fault=on_fault)))
