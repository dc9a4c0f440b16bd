"""Guess 4: whether a tensor was assigned to a module, or is only lent by ``functional_call``.

A graph has one more sign: PyTorch's registration hooks fire only for an assignment.
"""

import sys
from collections.abc import Sequence

from torch import Tensor
from torch.compiler import is_dynamo_compiling

from .. import _torch_private as private
from .._core.tensors import layout_of


def is_kept(tensor: Tensor, own_id: int) -> bool:
    """A module's first tensor is its own, and so is that object with new ``data``."""
    return own_id in (0, id(tensor))


def is_being_lent() -> bool:
    """In a write to ``_parameters``. PyTorch lends through one function, and then undoes that."""
    return is_dynamo_compiling() or sys._getframe(2).f_code is private.swap_member.__code__


def are_aliases(own: Sequence[Tensor], given: Sequence[Tensor]) -> bool:
    """A graph passes detached aliases. Were those taken for lent tensors, new weights would get
    their words only at the next scrub, with any flip since their first use."""
    pairs = zip(own, given, strict=False)
    return bool(own) and all(a is b or layout_of(a) == layout_of(b) for a, b in pairs)
