"""Between tensors and arrays."""

import ctypes
import functools
import mmap
import multiprocessing
import sys
from traceback import walk_stack
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

import abft
from abft import _native
from abft._bags import Dtype

from .. import _torch_private as private

# In a forked worker, OpenMP would wait for its parent's threads.
if not (multiprocessing.parent_process() and multiprocessing.get_start_method(True) == "fork"):
    abft._native.use_openmp_of(private.EXTENSION)

DTYPES: dict[torch.dtype, Dtype] = {
    torch.float32: "float32",
    torch.float16: "float16",
    torch.bfloat16: "bfloat16",
}


class Export:
    """A tensor for ``numpy.from_dlpack``, at a third of the cost of its own ``__dlpack__``."""

    __slots__ = ("tensor",)

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor

    def __dlpack__(
        self, stream: Any = None, max_version: Any = None, dl_device: Any = None, copy: Any = None
    ) -> Any:
        return private.to_dlpack(self.tensor)


class Room:
    """A new float32 tensor that ``numpy.asarray`` can write, and that can still be resized."""

    __slots__ = ("__array_interface__", "tensor")

    def __init__(self, like: Tensor, shape: tuple[int, ...]) -> None:
        self.tensor = like.new_empty(shape, dtype=torch.float32)
        memory = self.tensor.data_ptr(), False
        self.__array_interface__ = {"data": memory, "shape": shape, "typestr": "=f4", "version": 3}


def array(tensor: Tensor) -> NDArray[Any]:
    """A view to read during a call. ``Tensor.numpy`` would forbid resizing the tensor for good."""
    if type(tensor) is not Tensor:
        if not isinstance(tensor, Tensor):
            raise TypeError(f"expected a tensor, not {type(tensor).__name__}")
        if is_wrapper(type(tensor)):
            raise TypeError(f"expected a plain tensor, not {type(tensor).__name__}")
    if not tensor.is_cpu:
        raise TypeError(f"a tensor is on {tensor.device}, but abft runs on the CPU")
    if tensor.dtype is torch.bfloat16 or tensor.is_neg():
        tensor = tensor.float().resolve_neg()
    return np.from_dlpack(Export(tensor))


def floats(tensor: Tensor) -> NDArray[np.float32]:
    return np.require(array(tensor.detach().float().cpu()), requirements="A")


def pooled(tables: Any, bags: abft.Bags, dtype: torch.dtype) -> Tensor:
    """The output of one table or of a batch of them. They give bfloat16 as uint16."""
    if dtype not in DTYPES:
        return pooled(tables, bags, torch.float32).to(dtype)
    out = torch.from_numpy(tables._run(bags, DTYPES[dtype], torch.get_num_threads()))
    return out.view(dtype) if dtype is torch.bfloat16 else out


untraced = functools.partial(
    _native.Nested, private.no_dispatch, private.no_overrides, private.no_transforms
)
"""A context that hides our own bookkeeping from whatever watches or transforms PyTorch's operators.
It is native, because Ctrl-C can stop a Python context manager halfway, and leave checks off."""


def version_of(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version


def is_unread(tensor: Tensor) -> bool:
    """Whether ``torch.load`` has yet to fill it, as it does last in a file of its old format."""
    # PyTorch leaves this mark on it for good, also after `pickle.loads`.
    is_marked = hasattr(tensor.untyped_storage(), "_torch_load_uninitialized")
    return is_marked and any(
        it.f_code is private.LEGACY_LOAD for it, _ in walk_stack(sys._getframe())
    )


def advise(memory: NDArray[Any], advice: str) -> None:
    """On Linux, calls ``madvise`` on the whole pages in a contiguous array."""
    start = -(-memory.ctypes.data // mmap.PAGESIZE) * mmap.PAGESIZE
    size = (memory.ctypes.data + memory.nbytes - start) // mmap.PAGESIZE * mmap.PAGESIZE
    if sys.platform == "linux" and size > 0:
        madvise = ctypes.CDLL(None).madvise
        madvise(ctypes.c_void_p(start), ctypes.c_size_t(size), getattr(mmap, advice))


def is_wrapper(kind: type[Tensor]) -> bool:
    """Whether a class of tensors computes in its own way, and may have no bytes of its own."""
    return kind.__torch_dispatch__ is not Tensor.__torch_dispatch__


def is_plain(tensor: object) -> bool:
    """Whether it is a tensor that has its own bytes, as a subclass of ``Parameter`` may."""
    if not isinstance(tensor, Tensor):
        return False
    return not (is_wrapper(type(tensor)) or is_sharded(tensor) or nn.parameter.is_lazy(tensor))


def has_bytes(tensor: Any) -> bool:
    """Whether it is a tensor whose values abft can read where they lie."""
    if type(tensor) not in (Tensor, nn.Parameter) and not is_plain(tensor):
        return False
    return bool(tensor.is_cpu and private.has_storage(tensor)) and not private.is_functional(tensor)


def layout_of(tensor: Tensor) -> tuple[Any, ...]:
    """Two tensors with the same layout are the same values in the same memory."""
    return tensor.data_ptr(), tensor.shape, tensor.stride(), tensor.dtype


def is_sharded(tensor: Tensor) -> bool:
    """Whether it is a ``ShardedTensor``, which answers hardly any question about itself."""
    return hasattr(type(tensor), "local_shards")


def set_version(tensor: Tensor, version: int) -> None:
    private.set_versions((tensor,), (version,))
