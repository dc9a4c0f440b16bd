"""Faults, and their counts."""

from collections.abc import Sequence
from dataclasses import dataclass


class SoftError(RuntimeError):
    """A failed check: the hardware or the memory gave wrong numbers."""

    __module__ = "abft"

    operator: str = ""
    """``"Linear"``, ``"FloatLinear"``, ``"EmbeddingBag"`` or ``"Interaction"``."""
    cause: str = ""
    """The check that failed, such as ``"product"`` or ``"table-row"``."""
    persistence: str = "unknown"
    """``"transient"``, ``"persistent"``, or ``"unknown"`` if nothing was computed again."""
    rows: Sequence[int] = ()
    """The rows of the output that were hit; for a table, the bags."""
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
    """In a call on many tables, or a scrub of a model, the faults of the others."""
    module: str | None = None
    """The ``name`` of the operator: in a PyTorch model, that of its module."""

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
