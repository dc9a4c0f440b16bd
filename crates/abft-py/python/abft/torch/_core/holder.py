"""What all things that hold checksums have in common: their name, counts, scrub and retries."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import abft
from abft import _native
from abft._faults import SoftError
from abft._operator import log_fault

Result = TypeVar("Result")
Outcome = tuple[Result, SoftError | None]


class Part(NamedTuple):
    """One operator, or one span of a tensor, to scrub a few bytes at a time."""

    size: int
    native: Callable[[], Any]
    """It gives `None` if there is nothing to scrub any more."""
    hold: Any = None
    span: int = 0


class Holder:
    """Holds checksums for a module. `holders_of` finds them, and whole models need no more."""

    name: Any
    counts: _native.Counts
    """They also tell a listener whose fault it hears of."""
    stats: Any = None
    """The `abft.Stats` of the module's calls, if it is the one that counts them."""

    @property
    def key(self) -> object:
        """The same for all holders that would scrub the same bytes."""
        return self

    def memory(self) -> tuple[object, int, bool] | None:
        """If it computes for the module: a key for its weights, their bytes, and if it checks."""
        return None

    def settle(self) -> None:
        """Catches up with what was assigned to the module."""

    def scrub_parts(self) -> Iterable[Part]:
        """It changes nothing, so it can run beside calls. It raises a fault that it meets."""
        return ()

    def faults(self) -> list[SoftError]:
        """Scrubs all of it, and logs what it finds."""
        try:
            self.verify()
        except SoftError as fault:
            return [fault]
        return []

    def verify(self) -> None:
        """As `faults`, for a holder that has at most one."""

    def refresh(self, writes: Any) -> None:
        """Takes the weights that stay in PyTorch's tensors as they are now."""

    def report(self, fault: SoftError, recovered: bool = False) -> SoftError:
        fault.module = self.name
        log_fault(fault, recovered, self.counts)
        return fault

    def conclude(self, fault: SoftError, recovered: bool = False) -> None:
        """Counts and logs the fault of a call, and raises it unless the call has recovered."""
        self.counts.add_fault(recovered)
        self.report(fault, recovered)
        if not recovered:
            raise fault

    def recover(
        self,
        options: abft.Options,
        outcome: Outcome[Result],
        again: Callable[[], Outcome[Result]],
        input_fault: Callable[[], SoftError | None] = lambda: None,
        retries: int = 3,
    ) -> Result:
        """The result of a call, after any retries. A retry from changed input would pass, so
        ``input_fault`` has the last word then, and at ``"strict"``."""
        result, first = outcome
        if (fault := first) and options.on_fault == "recover" and fault.persistence != "persistent":
            for _ in range(retries):
                result, fault = again()
                if not fault:
                    break
            (fault or first).persistence = "persistent" if fault else "transient"
        if not fault and (first or options.check == "strict"):
            fault = input_fault()
        if found := fault or first:
            self.conclude(found, recovered=not fault)
        return result


def finish_a_pass(cursor: abft.ScrubCursor) -> None:
    """The scrub of something that stores nothing."""
    abft.EmbeddingBag.quantize([[0]]).scrub(cursor, 1)
