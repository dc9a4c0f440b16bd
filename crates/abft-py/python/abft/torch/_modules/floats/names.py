"""What an operator of PyTorch does with a tensor, as far as its name tells."""

from typing import Any

from torch import Tensor

from ..._core.kernel import constant

# These give a view, if they can.
VIEWS = {
    *("T", "mT", "H", "mH", "t", "numpy_T", "matrix_H", "adjoint"),
    *("transpose", "swapaxes", "permute", "movedim"),
    *("view", "reshape", "flatten", "unflatten", "squeeze", "unsqueeze", "expand", "expand_as"),
    *("__getitem__", "select", "slice", "narrow", "chunk", "split", "split_with_sizes", "unbind"),
}
# These give the tensor itself, if it is right already.
CASTS = {"to", "type", "type_as", "float", "half", "bfloat16", "cpu", "contiguous"}
# These do not compute from the values, or show them only to a person.
_INERT = {
    *("__get__", "__len__", "__repr__", "__format__", "__hash__", "__eq__", "__ne__", "__dir__"),
    *("detach", "numpy", "__array__", "tolist", "equal", "allclose", "as_subclass", "grad"),
    *("size", "dim", "ndimension", "numel", "nelement", "stride", "storage_offset", "sym_size"),
    *("data_ptr", "element_size", "untyped_storage", "_typed_storage", "storage", "get_device"),
    *("register_hook", "backward", "has_names", "new", "_has_compatible_shallow_copy_type"),
}
_NOT_IN_PLACE = ("__int__", "__index__", "__iter__", "__invert__")
# What the first arguments of a lookup are.
GATHERS = {
    **dict.fromkeys(("embedding", "embedding_bag"), ("index", "table")),
    "__getitem__": ("table", "index"),
    "index_select": ("table", "dim", "index"),
}
_GETTERS = [(name, getattr(Tensor, name).__get__) for name in ("T", "mT", "H", "mH")]


@constant
def of(func: Any) -> str:
    name: str = func.__name__
    if name == "__get__":
        return next((it for it, getter in _GETTERS if func == getter), name)
    return "__getitem__" if name == "getitem" else name.partition(".")[0]


def is_inert(name: str) -> bool:
    return name in _INERT or name.startswith(("is_", "new_", "_is_")) or name.endswith("_like")


def is_in_place(name: str) -> bool:
    if name.startswith("__"):
        return name in ("__set__", "__setitem__") or (name[2] == "i" and name not in _NOT_IN_PLACE)
    return name.endswith("_")
