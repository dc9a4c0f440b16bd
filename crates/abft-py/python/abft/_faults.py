"""Faults, and their counts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


class SoftError(RuntimeError):
    """A failed check: the hardware or the memory gave wrong numbers."""

    __module__ = "abft"

    operator: str = ""
    """``"Linear"``, ``"FloatLinear"``, ``"EmbeddingBag"``, ``"Interaction"`` or ``"Model"``."""
    cause: str = ""
    """The check that failed, such as ``"product"`` or ``"table-row"``."""
    persistence: str = "unknown"
    """``"transient"``, ``"persistent"``, or ``"unknown"`` if nothing was computed again."""
    rows: Sequence[int] = ()
    """The rows of the output that were hit; for a table the bags, for a `Model` the requests."""
    stored_rows: Sequence[int] = ()
    """The corrupted rows of a table, or after a scrub the inputs of a layer."""
    cpus: Sequence[int] = ()
    """The CPUs that computed the part that failed, by the numbers that ``abft-scan`` takes.

    It is empty after a scrub, for a product that PyTorch computed on several threads, and where the
    system cannot tell.
    """
    table: int | None = None
    """In a call on many tables, the position of this one."""
    others: Sequence["SoftError"] = ()
    """The faults of the other tables of a call, or of the other steps or parts of a model."""
    module: str | None = None
    """The ``name`` of the operator: in a PyTorch model, that of its module."""
    step: str | None = None
    """In a `Model`, the step that failed, or the layer, table or constant that is corrupted.

    It is ``"(plan)"`` for the plan, and ``"(call)"`` for what belongs to no one step.
    """
    requests: Sequence[int] = ()
    """In a `Model`, all requests that have no score. Each of ``others`` lists only its own."""
    outputs: Mapping[str, NDArray[np.float32]] | None = None
    """What `Model.run` would have returned: NaN for ``requests``, checked scores for the rest."""

    def __str__(self) -> str:
        return f"{self.module}: {super().__str__()}" if self.module else super().__str__()


def found_fault(operator: str, cause: str, persistence: str, what: str = "") -> SoftError:
    """A fault that Python code has found in an input or in stored data, and what to do about it."""
    advice = "load the weights again"
    if cause == "arguments":
        advice = "if nothing else wrote to the input, run `abft-scan`"
    elif persistence == "transient":
        advice = "run `abft-scan`"
    start = "" if persistence == "unknown" else f"{persistence} "
    what = what or f"the {cause} check failed"
    fault = SoftError(f"{start}soft error in {operator}: {what}; {advice}")
    fault.operator, fault.cause, fault.persistence = operator, cause, persistence
    return fault


@dataclass(frozen=True)
class Stats:
    """The calls of one operator that were checked, met a fault, and recovered from it."""

    checks: int
    faults: int
    recoveries: int
