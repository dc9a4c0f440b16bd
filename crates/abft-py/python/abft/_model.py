"""A whole model, checked from the request to the score."""

import os
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _native
from ._arrays import CODES, natural, reals, typed
from ._faults import SoftError
from ._operator import DEFAULTS, Operator, Options, get_num_threads


@dataclass(frozen=True)
class TensorInfo:
    """An input or an output of a `Model`."""

    __module__ = "abft"

    kind: str
    """What it holds, for B requests. Later versions may add more kinds.

    - ``"floats"`` or ``"ids"``: an array of ``[B, *shape]``. Every output is floats.
    - ``"jagged-ids"``: a vector with the ids of all bags, and ``"jagged-weights"`` with one float
      for each of those.
    - ``"starts"`` or ``"lengths"``: a vector with one integer for each of F * B bags, those of the
      first feature first. ``"offsets"`` has the starts, and then the end of the last bag.
    """
    shape: tuple[int | str, ...]
    """For floats and ids, that of one request. For offsets, starts and lengths, ``(F,)``. A size
    that varies from call to call is a text, such as ``"length"`` or ``"2 * length + 1"``."""


LENGTH = 100_000_007
"""What stands for the length of a sequence in a graph, as in ``abft-model``."""


def _size(size: int) -> int | str:
    times = round(size / LENGTH)
    rest = size - times * LENGTH
    more = f" {'-+'[rest > 0]} {abs(rest)}" * bool(rest)
    return f"{times} * " * (times > 1) + "length" + more if times else size


@dataclass(frozen=True)
class Profile:
    """The times of one call, from `Model.profile`. Printing it gives a table."""

    __module__ = "abft"

    steps: tuple[tuple[str, str, float], ...]
    """The name of each step, what it computes, and its seconds with those of its checks."""
    seconds: float
    """The whole call, which also validates the inputs and verifies the plan and the outputs."""
    _text: str = field(repr=False)

    def __str__(self) -> str:
        return self._text


class Model(Operator):
    """A whole model with its weights, checked from the request to the score. `load` makes one.

    Printing it shows its steps and their checks. Any number of threads may run it at once.
    `repair`, `set_row` and a change of `options` wait for the calls in flight.

    Its tables are mapped from its file, so processes that load one file share one copy. Replace
    that file only by a rename, as `save` and ``mv`` do. Writing into it, as ``cp`` does, can kill
    the process. A pickle or a copy holds all the weights, and has no file to be repaired from.
    """

    __module__ = "abft"
    _KIND = _native.Model
    _REPAIR = "call repair(), or load the model again"
    _native: _native.Model
    _shape: tuple[
        list[tuple[str, str, list[int]]], list[tuple[str, list[int]]], tuple[int, int] | None
    ]

    def __init__(self, *args: object, **kwargs: object) -> None:
        raise TypeError("a model comes from abft.Model.load or abft.Model.from_bytes")

    @classmethod
    def from_onnx(cls, path: str | os.PathLike[str], *, options: Options = DEFAULTS) -> "Model":
        """Translates an ONNX model of which abft checks every node. `save` then writes our file.

        It needs ONNX Runtime, which the result does not. Inputs and outputs keep their names.
        Booleans and 8-bit codes go in as ids, and come out as floats.
        """
        from .onnxruntime import InferenceSession

        session = InferenceSession(path, check="default", require_all=False)
        if session.coverage.unchecked:
            raise ValueError(f"cannot translate all of {os.fspath(path)}: {session.coverage}")
        with tempfile.TemporaryDirectory() as folder:
            session._abft_link.ask({"save": {"path": (file := os.path.join(folder, "model"))}})
            del session
            return cls.load(file, options=options)

    @property
    def inputs(self) -> dict[str, TensorInfo]:
        """Its inputs, by their names."""
        return {
            name: TensorInfo(kind, tuple(map(_size, shape))) for name, kind, shape in self._shape[0]
        }

    @property
    def outputs(self) -> dict[str, TensorInfo]:
        """Its outputs, by their names."""
        return {name: TensorInfo("floats", tuple(map(_size, own))) for name, own in self._shape[1]}

    @property
    def max_length(self) -> int | None:
        """The most tokens of a sequence, if their number may differ from call to call."""
        return self._shape[2][1] if self._shape[2] else None

    @property
    def min_length(self) -> int | None:
        """The fewest tokens of a sequence, if their number may differ from call to call."""
        return self._shape[2][0] if self._shape[2] else None

    @property
    def recomputed_rows(self) -> int:
        """The rows of float layers that were computed again, since the quick check doubted them."""
        return self._native.recomputed_rows()

    def run(self, inputs: Mapping[str, ArrayLike]) -> dict[str, NDArray[np.float32]]:
        """Scores a batch, which may be empty. It gives every output, with the batch first.

        Contiguous float32, int64 and int32 arrays are not copied. A failed check raises
        `SoftError`, in whose ``outputs`` all but its ``requests`` have their scores.
        """
        return self._run(inputs, get_num_threads())

    def _run(self, inputs: Mapping[str, ArrayLike], threads: int) -> dict[str, NDArray[np.float32]]:
        outputs: dict[str, NDArray[Any]] = {}
        try:
            self._watched(self._native.run, self._counts, threads, inputs, outputs)
        except SoftError as fault:
            fault.outputs = outputs
            raise
        return outputs

    def profile(self, inputs: Mapping[str, ArrayLike]) -> Profile:
        """Times each step of one call on one thread. Run the model first, to warm it up.

        The call is not counted in `stats`.
        """
        steps, seconds, text = self._watched(self._native.profile, inputs)
        return Profile(tuple(it[:3] for it in steps), seconds, text)

    def repair(self) -> dict[str, list[int]]:
        """Restores all that is corrupted from the file that the model was loaded from.

        It gives the name of each part that it restored, with the rows of a table or the inputs of
        an int8 layer. Without a file it can restore the plan, and one int8 weight for each input.
        It raises `SoftError` for what it cannot restore, such as a row from `set_row`; all else is
        then repaired.
        """
        restored: dict[str, list[int]] = {}
        for name, rows in self._watched(self._native.repair):
            restored.setdefault(name, []).extend(rows)
        return restored

    def row(self, table: str, row: int) -> NDArray[np.uint8]:
        """The verified bytes of a table's row."""
        return self._watched(self._native.row, table, natural("row", row, IndexError))

    def set_row(self, table: str, row: int, data: ArrayLike) -> None:
        """Replaces a table's row by its uint8 bytes, as `row` gives them. The file is unchanged."""
        self._native.set_row(table, natural("row", row, IndexError), typed("data", data, CODES[:1]))

    def set_row_f32(self, table: str, row: int, values: ArrayLike) -> None:
        """Quantizes or rounds ``values``, and replaces a table's row by them."""
        self._native.set_row_f32(table, natural("row", row, IndexError), reals("values", values))

    def __str__(self) -> str:
        return self._native.text()

    def __repr__(self) -> str:
        names = f"inputs={list(self.inputs)}, outputs={list(self.outputs)}"
        return f"abft.Model({names}, backend={self.backend!r})"
