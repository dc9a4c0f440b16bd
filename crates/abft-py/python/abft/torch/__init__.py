"""Checked modules for PyTorch models. Start with `protect` or `quantize`."""

from . import _version as _version
from ._convert import protect, quantize
from ._interaction import interact
from ._lent import refresh
from ._linear import DynamicLinear, Linear
from ._module import ProtectedModule
from ._report import coverage, stats, unprotected
from ._tables import Embedding, EmbeddingBag

__all__ = [
    "DynamicLinear",
    "Embedding",
    "EmbeddingBag",
    "Linear",
    "ProtectedModule",
    "coverage",
    "interact",
    "protect",
    "quantize",
    "refresh",
    "stats",
    "unprotected",
]
