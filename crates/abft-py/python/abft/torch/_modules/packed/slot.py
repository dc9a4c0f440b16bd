"""Where a module keeps an operator that owns its weights, and how that is saved and shared."""

import json
import weakref
from collections.abc import Callable
from multiprocessing.reduction import ForkingPickler
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

import abft
from abft import _native
from abft._operator import native_options

from ..._core.holder import Holder, Part
from ..._core.kernel import restored
from ..._core.tensors import advise, is_unread, version_of

Op = TypeVar("Op", abft.Linear, abft.EmbeddingBag)

_SAVED_TYPES = {"U8": "u1", "I8": "i1", "I32": "<i4", "I64": "<i8", "U64": "<u8", "F32": "<f4"}


def _saved(op: abft.Linear | abft.EmbeddingBag) -> tuple[dict[str, Any], NDArray[np.uint8]]:
    """The header of the file of ``op``, and the bytes after it."""
    file = op._to_array()
    start = 8 + int(file[:8].view("<u8")[0])
    return json.loads(file[8:start].tobytes()), file[start:]


def has_relu(layer: abft.Linear) -> bool:
    return bool(_saved(layer)[0]["__metadata__"]["relu"] == "true")


def saved_arrays(op: abft.Linear | abft.EmbeddingBag) -> dict[str, NDArray[Any]]:
    """A verified copy of the tensors that the file of ``op`` has."""
    header, data = _saved(op)
    del header["__metadata__"]
    return {
        name: data[slice(*it["data_offsets"])].view(_SAVED_TYPES[it["dtype"]]).reshape(it["shape"])
        for name, it in header.items()
    }


class _Absent:
    """Stands for the native half of an operator whose weights are yet to come."""

    def __init__(self, slot: "Slot[Any] | None" = None, file: Tensor | None = None) -> None:
        self._slot, self._file = slot, file

    def __getattr__(self, name: str) -> Any:
        if self._slot is None or self._file is None:
            raise RuntimeError("this module was converted on the meta device: load its state_dict")
        self._slot._open(self._file)
        return getattr(self._slot.op._native, name)


def skeleton(kind: type[Op], shape: tuple[Any, ...], options: abft.Options) -> Op:
    """An operator that has a shape, and no weights."""
    op = kind.__new__(kind)
    vars(op).update(_native=_Absent(), _shape=shape, _options=options, _counts=_native.Counts())
    return op


class Slot(Holder, Generic[Op]):
    """Holds the operator of a module, or of several whose weights are tied."""

    __module__ = "abft.torch._slot"
    _OF: "weakref.WeakValueDictionary[int, Slot[Any]]" = weakref.WeakValueDictionary()

    def __init__(self, op: Op) -> None:
        self.op: Op = op
        self._shared: Tensor | None = None
        self._strategy: str | None = None
        """The way in which that is shared. PyTorch would move it to send it in another."""
        self._saved: tuple[str, weakref.ref[Tensor]] | None = None
        self.exported: Any = None
        """The saved bytes that exported graphs have. A table's rows are in them."""
        self._exported_as: tuple[int, int] | None = None
        self._guest: Any = None
        self.derived: Any = None
        """What a module has worked out from this operator."""
        self._OF[id(op)] = self

    @classmethod
    def of(cls, op: Op) -> "Slot[Op]":
        slot = cls._OF.get(id(op))
        return slot if slot is not None and slot.op is op else cls(op)

    @property
    def is_empty(self) -> bool:
        native: object = self.op._native
        return isinstance(native, _Absent) and native._file is None

    name = property(lambda self: self.op.name)
    counts = property(lambda self: self.op._source or self.op._counts)
    stats = property(lambda self: self.op.stats)

    def memory(self) -> tuple[object, int, bool]:
        op = self.op
        size = op.n * op.k if isinstance(op, abft.Linear) else op.rows * op.dim * op.bits // 8
        return self, size, op.options.check != "off"

    def scrub_parts(self) -> list[Part]:
        is_own = not (self.is_empty or getattr(self.op, "_owner", None))
        return [Part(self.memory()[1], lambda: self.op._native)] * is_own

    def verify(self) -> None:
        if not self.is_empty:
            self.op.verify()

    def save(self, state: dict[str, Any], key: str) -> None:
        """Puts a copy of the weights into ``state``, unless a tied module has done so."""
        if self._saved and (file := self._saved[1]()) is not None:
            if state.get(self._saved[0]) is file:
                state[key] = file
                return
        if self.is_empty:
            state[key] = torch.empty(0, dtype=torch.uint8, device="meta")
        else:
            state[key] = torch.from_numpy(self.op._to_array())
        self._saved = key, weakref.ref(state[key])

    def load(self, file: Tensor) -> None:
        if not isinstance(file, Tensor) or file.is_meta:
            raise ValueError(f"it is {file!r}, expected a tensor that has values")
        old, data = self.op, file.cpu().contiguous().numpy().data
        op = type(old).from_bytes(data, options=old.options)
        if op._shape != old._shape:
            raise ValueError(f"it holds {op!r} of shape {op._shape}, expected {old._shape}")
        if getattr(old, "_owner", None):
            raise ValueError(f"its rows are those of {old.name}: load into that module")
        self.replace(op)

    def replace(self, op: Op) -> None:
        """Gives the operator the weights of ``op``. It keeps its name, settings and counts."""
        was_shared, self._shared = self._shared is not None, None
        if was_shared:  # Workers go on with the old rows.
            self.exported = self._exported_as = None
        self.install(op._native)
        if self._is_exported(self.exported):
            self._export_again()
        if was_shared:
            self.share()

    def before_export(self) -> None:
        if self._is_exported(self.exported):
            self.op._saving(self.op._native.verify)
            return
        if getattr(self.op, "_owner", None) or self.is_empty:
            raise RuntimeError(f"{self.op.name} cannot be exported: it has no weights of its own")
        if self._shared is not None:
            file = self._shared.numpy()
        elif isinstance(self.op, abft.EmbeddingBag):
            self._open(file := self.op._to_array())
        else:
            file = self.op._to_array()
        # PyTorch may move the tensor, but the array stays for the table.
        self.exported = torch.from_numpy(file)
        self._exported_as = self.exported.data_ptr(), version_of(self.exported)

    def _is_exported(self, file: Tensor | None) -> bool:
        return file is not None and (file.data_ptr(), version_of(file)) == self._exported_as

    def _export_again(self) -> None:
        """A graph that follows the module must also save its new weights."""
        new, file = self.op._to_array(), self.exported.numpy()
        if new.shape != file.shape:
            self.exported = self._exported_as = None
            return
        file[:] = new
        if isinstance(self.op, abft.EmbeddingBag):
            self._open(file)

    def given(self, stored: list[Tensor], settings: str) -> "Slot[Any]":
        """Itself, unless a graph has bytes that it no longer uses, or that were written."""
        if self._is_exported(stored[0]):
            return self
        self._guest = self._guest or restored(settings, stored)
        self._guest.counts = self.counts
        return self._guest.given(stored)  # type: ignore[no-any-return]

    def install(self, native: Any) -> None:
        self.derived = None
        if isinstance(self.op._native, _Absent):
            self.op._native = native
        else:
            self.op._native.swap(native)  # A batch holds the native half.

    def share(self) -> None:
        """Moves a table into shared memory."""
        op, strategy = self.op, torch.multiprocessing.get_sharing_strategy()
        if isinstance(op, abft.EmbeddingBag) and not (self.is_empty or op._owner):
            if self._shared is None or self._strategy != strategy:
                self._open(torch.from_numpy(op._to_array()).share_memory_())
                self._strategy, self.exported, self._exported_as = strategy, None, None

    def _open(self, file: Tensor | NDArray[np.uint8]) -> None:
        """Gives the operator the weights in ``file``, which nothing else may use afterwards."""
        data, options = np.require(file, requirements="W"), native_options(self.op.options)
        if isinstance(self.op, abft.Linear):
            self.install(_native.Linear.from_bytes(data, options))
            return
        self.install(_native.Table.adopt(data, options))
        if isinstance(file, Tensor) and file.is_shared():
            self._shared = file
        elif data.nbytes >= 2 << 20:
            advise(data, "MADV_HUGEPAGE")

    def _state(self, file: object) -> dict[str, Any]:
        op = self.op
        settings = {"shape": op._shape, "options": vars(op.options), "name": op.name}
        kind = abft.Linear if isinstance(op, abft.Linear) else abft.EmbeddingBag
        return {"kind": kind, "file": file, **settings}

    def _copy(self) -> NDArray[np.uint8] | None:
        return None if self.is_empty else self.op._to_array()

    def __getstate__(self) -> dict[str, Any]:
        """The weights are a tensor, which ``torch.save`` and ``torch.load`` do not copy."""
        if self._shared is not None and isinstance(self.op, abft.EmbeddingBag):
            self.op._saving(self.op._native.reseal)
            return self._state(self._shared)
        file = self._copy()
        return self._state(None if file is None else torch.from_numpy(file))

    def __setstate__(self, state: dict[str, Any]) -> None:
        options, file = abft.Options(**state["options"]), state["file"]
        Slot.__init__(self, skeleton(state["kind"], state["shape"], options))
        self.op.name, self._strategy = state["name"], state.get("strategy")
        if isinstance(file, Tensor) and is_unread(file):
            vars(self.op)["_native"] = _Absent(self, file)
        elif file is not None and not getattr(file, "is_meta", False):
            self._open(file)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Slot[Op]":
        return _restore(self._state(self._copy()))


def _restore(state: dict[str, Any]) -> Slot[Any]:
    slot: Slot[Any] = Slot.__new__(Slot)
    slot.__setstate__(state)
    return slot


def _for_a_worker(slot: Slot[Any]) -> tuple[Any, ...]:
    """A temporary tensor would be freed before a spawned worker has opened its memory."""
    if slot._shared is None:
        return _restore, (slot._state(slot._copy()),)
    slot.share()
    return _restore, ({**slot.__getstate__(), "strategy": slot._strategy},)


ForkingPickler.register(Slot, _for_a_worker)


class Scales(Holder):
    """The scales that a module keeps outside its operator. ``verify`` raises their fault."""

    def __init__(self, slot: Slot[Any], verify: Callable[[], None]) -> None:
        self.name, self.counts, self.verify = slot.name, slot.counts, verify  # type: ignore[method-assign]

    def scrub_parts(self) -> list[Part]:
        self.verify()
        return []
