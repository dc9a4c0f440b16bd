"""Checked modules for PyTorch models. Start with `freeze`, `protect` or `quantize`."""

from . import _version as _version

# isort: split
from . import _pickles as _pickles
from ._convert.protect import lower, protect, quantize
from ._freeze.freeze import freeze
from ._inspect.audit import Audit, AuditEntry, audit
from ._inspect.holders import refresh, verify
from ._inspect.report import coverage, stats, unprotected
from ._inspect.scrubber import Scrubber
from ._interact import interact
from ._modules.base import ProtectedModule
from ._modules.frozen.module import Frozen, load
from ._modules.packed.attention import MultiheadAttention
from ._modules.packed.linear import DynamicLinear, Linear
from ._modules.packed.tables import Embedding, EmbeddingBag

__all__ = [
    "Audit",
    "AuditEntry",
    "DynamicLinear",
    "Embedding",
    "EmbeddingBag",
    "Frozen",
    "Linear",
    "MultiheadAttention",
    "ProtectedModule",
    "Scrubber",
    "audit",
    "coverage",
    "freeze",
    "interact",
    "load",
    "lower",
    "protect",
    "quantize",
    "refresh",
    "stats",
    "unprotected",
    "verify",
]
