"""Whether PyTorch may compute a float32 product with fewer bits."""

import os

import torch

from ... import _torch_private as private

# The bits of fraction that operands keep, or 0 for all. Other modes have no bound.
_BITS = {"none": 0, "ieee": 0, "strict": 0, "tf32": 10, "bf16": 7}
_VARIABLES = ("ONEDNN_DEFAULT_FPMATH_MODE", "DNNL_DEFAULT_FPMATH_MODE")
_default = "none"


def read_environment() -> bool:
    """oneDNN has a default of its own, which PyTorch's settings do not show. It may be set after
    we are imported, so this is called again before a fault is raised. Says if it has changed."""
    global _default
    modes = (os.environ.get(name, "").lower() for name in _VARIABLES)
    before, _default = _default, next((it for it in modes if it not in ("", "strict")), "none")
    return _default != before


def matmul_precision() -> str:
    """The coarser of oneDNN's default and ``torch.backends.mkldnn.matmul.fp32_precision``."""
    chosen = private.fp32_precision("mkldnn", "matmul")
    return chosen if _default == "none" or (chosen, _default) == ("bf16", "tf32") else _default


def operand_bits() -> int | None:
    return _BITS.get(matmul_precision())


def is_autocast() -> bool:
    # The first test is much the quicker, and nearly always false.
    return private.has_autocast() and torch.is_autocast_enabled("cpu")


read_environment()
