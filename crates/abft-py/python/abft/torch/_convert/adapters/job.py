"""What an adapter is, and what it is told."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import nn

import abft


@dataclass
class Job:
    """One call of ``protect`` or ``quantize``."""

    function: str
    keywords: set[str]
    """Those of its flags that are set."""
    options: abft.Options
    bits: int = 8
    per_row: bool = False
    is_lowered: bool = False
    notes: list[str] = field(default_factory=list)
    """Warnings for the user."""
    left: set[int] = field(default_factory=set)
    """The ids of parameters that must stay as they are."""
    _tables: dict[int, tuple[object, abft.EmbeddingBag]] = field(default_factory=dict)

    def table(self, weight: object, make: Callable[[], abft.EmbeddingBag]) -> abft.EmbeddingBag:
        """The one table for all modules that share ``weight``."""
        if id(weight) not in self._tables:
            self._tables[id(weight)] = weight, make()
        return self._tables[id(weight)][1]


class Adapter(NamedTuple):
    """Protects one kind of module."""

    function: str
    keyword: str | None
    """The flag of that function that turns it on, if it needs one."""
    accepts: Callable[[nn.Module], bool]
    convert: Callable[[Any, str, Job], nn.Module | None]
    """Takes a module and its name. A `ValueError` says why it cannot be protected."""
    packs: bool
    """Whether `convert` gives a twin with packed weights. If not, it changes the module itself."""
    advice: str
    """For a model that has such a module left."""

    def is_on(self, job: Job) -> bool:
        return self.function == job.function and self.keyword in (None, *job.keywords)
