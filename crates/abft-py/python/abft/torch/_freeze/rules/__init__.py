"""How each operator is translated. One that has no rule is taken apart as PyTorch defines it.

A rule gets the arguments of the operator's schema, and may itself call PyTorch's functions. It
returns `NotImplemented` for a case that it leaves to that definition.
"""

from . import (
    arithmetic,
    attention,
    functions,
    indexing,
    layers,
    quantized,
    reductions,
    shapes,
    tables,
)
from .registry import RULES

__all__ = [
    "RULES",
    "arithmetic",
    "attention",
    "functions",
    "indexing",
    "layers",
    "quantized",
    "reductions",
    "shapes",
    "tables",
]
