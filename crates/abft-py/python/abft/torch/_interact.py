"""The checked feature interaction, as a PyTorch operator with gradients."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from abft._interaction import Batch, Floats, batch_of, run
from abft._operator import DEFAULTS, Options

from ._core.kernel import is_recorded
from ._core.tensors import Export


def _array(name: str, tensor: Tensor) -> Floats:
    if tensor.dtype is not torch.float32:
        raise TypeError(f"{name} has dtype {tensor.dtype}, expected torch.float32")
    if not tensor.is_cpu:
        raise ValueError(f"{name} is on {tensor.device}, expected the CPU")
    # As `tensors.array` does, which would repeat these tests. A small batch cannot afford that.
    view: Any = np.from_dlpack(Export(tensor.resolve_neg() if tensor.is_neg() else tensor))
    return view  # type: ignore[no-any-return]


def _compute(vectors: Tensor, dense: Tensor | None, copy_dense: bool, options: Options) -> Tensor:
    first = None if dense is None else _array("dense", dense)
    rows = _array("vectors", vectors)
    if first is None and rows.ndim == 3 and (flags := rows.flags).c_contiguous and flags.aligned:
        batch: Batch = rows, rows.shape, None, bool(copy_dense)
    else:
        batch = batch_of(rows, first, copy_dense)
    return torch.from_numpy(run(batch, options, torch.get_num_threads()))


@torch.library.custom_op("abft::interact", mutates_args=())
def _operator(
    vectors: Tensor, dense: Tensor | None, copy_dense: bool, check: str, on_fault: str, backend: str
) -> Tensor:
    settings: Any = {"check": check, "on_fault": on_fault, "backend": backend or None}
    return _compute(vectors, dense, copy_dense, Options(**settings))


@_operator.register_fake
def _shape(vectors: Tensor, dense: Tensor | None, copy_dense: bool, *_: str) -> Tensor:
    if vectors.dim() != 3:
        raise ValueError(f"vectors has shape {tuple(vectors.shape)}, expected 3-D")
    requests, count, dim = vectors.shape
    count += 0 if dense is None else 1
    return vectors.new_empty((requests, (dim if copy_dense else 0) + count * (count - 1) // 2))


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:2])
    ctx.copy_dense = inputs[2]


def _backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    """Each vector gets its partners, weighted by the gradients of its products with them."""
    vectors, dense = ctx.saved_tensors
    if dense is not None:
        vectors = torch.cat((dense.unsqueeze(1), vectors), dim=1)
    requests, count, dim = vectors.shape
    rows, columns = torch.tril_indices(count, count, -1)
    weights = grad.new_zeros((requests, count, count))
    weights[:, rows, columns] = grad[:, dim:] if ctx.copy_dense else grad
    result = torch.bmm(weights + weights.transpose(1, 2), vectors)
    first = result[:, 0] + grad[:, :dim] if ctx.copy_dense else result[:, 0]
    if dense is not None:
        return result[:, 1:], first, None, None, None, None
    return torch.cat((first.unsqueeze(1), result[:, 1:]), dim=1), None, None, None, None, None


_operator.register_autograd(_backward, setup_context=_save)


def interact(
    vectors: Tensor,
    *,
    dense: Tensor | None = None,
    copy_dense: bool = False,
    options: Options = DEFAULTS,
) -> Tensor:
    """`abft.interact` for float32 tensors on the CPU. It can be traced, compiled and exported.

    Gradients are computed by PyTorch's own operators, and are not checked.
    """
    other = vectors if dense is None else dense
    if not is_recorded(vectors, other) and not (vectors.requires_grad or other.requires_grad):
        # The dispatcher alone takes longer than a small batch does.
        return _compute(vectors, dense, copy_dense, options)
    for tensor in vectors, other:
        if not isinstance(tensor, (Tensor, torch.fx.Proxy)):
            raise TypeError(f"expected a tensor, not {type(tensor).__name__}")
    if not isinstance(options, Options):
        raise TypeError(f"options is {options!r}, expected an abft.Options")
    settings = options.check, options.on_fault, options.backend or ""
    result: Tensor = torch.ops.abft.interact(vectors, dense, copy_dense, *settings)
    return result
