"""Checked modules for PyTorch models. Start with `protect` or `quantize`."""

from ._convert import protect, quantize, stats, unprotected
from ._modules import DynamicLinear, Embedding, EmbeddingBag, Linear, ProtectedModule

__all__ = [
    "DynamicLinear",
    "Embedding",
    "EmbeddingBag",
    "Linear",
    "ProtectedModule",
    "protect",
    "quantize",
    "stats",
    "unprotected",
]
