"""What protected modules have in common. They run on the CPU, and have no gradients."""

from collections.abc import Callable
from typing import Any, Generic, NoReturn

import torch
from torch import Tensor, nn

import abft

from .._core.holder import Holder
from .._core.kernel import options_as_saved, refuse_scripting
from .._core.registry import handle_of, register
from .packed.slot import Op, Slot


class ProtectedModule(nn.Module, Generic[Op]):
    """A module around a checked operator, which `op` gives access to."""

    __module__ = "abft.torch._module"
    # Version 1 saved neither settings nor a user's own buffers.
    _version = 2
    _SETTINGS: tuple[str, ...] = ()
    """The flags that change results, and so belong in a ``state_dict``."""
    _KEYS: tuple[str, ...] = ("packed",)

    _target: Any
    _handle: Tensor
    _dtype: torch.dtype | None = None
    """The type of the float module that it stands for."""
    _is_given_tensors = False
    """Whether a compiled graph passes it its tensors, as an exported one does for all modules."""
    _travels = True
    """Whether an exported graph gets its weights. One that stays in this process need not."""
    _like_ao = False
    """Whether ``weight`` and ``bias`` are methods, as in ``torch.ao``."""

    def __init__(self, op: Op) -> None:
        super().__init__()
        self.op = op

    def _aim(self, target: object) -> None:
        self._target, self._handle, self._key = target, handle_of(target), register(self)

    def _graph_settings(self) -> dict[str, Any]:
        """What a graph needs beside `_stored`."""
        op = self.op
        kind = "Linear" if isinstance(op, abft.Linear) else "EmbeddingBag"
        options = options_as_saved(op.options)
        return {"kind": kind, "shape": op._shape, "name": op.name, "options": options}

    def _stored(self, travels: bool) -> list[Tensor]:
        return [self._target.exported]

    @property
    def op(self) -> Op:
        """The NumPy-level operator."""
        op: Op = self._target.op
        return op

    @op.setter
    def op(self, op: Op) -> None:
        self._aim(Slot.of(op))
        self._loaded()

    @property
    def ops(self) -> list[Op]:
        """All of its operators: a table-batched module has one for each table."""
        return [self.op]

    @property
    def stats(self) -> abft.Stats:
        """Its counts of checks, faults and recoveries."""
        stats: abft.Stats = self._holders()[0].stats
        return stats

    @property
    def packed(self) -> NoReturn:
        """The key of its weights in a ``state_dict``, which is no attribute."""
        raise AttributeError("packed")

    @packed.setter
    def packed(self, _: object) -> None:
        raise TypeError("packed cannot be assigned, as by functional_call: use load_state_dict")

    def _holders(self) -> list[Holder]:
        return [self._target]

    def extra_repr(self) -> str:
        return "no weights yet" if self._target.is_empty else repr(self.op)

    def _loaded(self) -> None:
        """Called when it has a new operator."""

    def _cast(self, dtype: torch.dtype) -> None:
        self._dtype = dtype

    __prepare_scriptable__ = refuse_scripting

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """Follows ``share_memory`` and changes of type, which reach a module only as ``fn``."""
        probe = fn(torch.empty(1, dtype=self._dtype or torch.float32, device="cpu"))
        if self._dtype not in (None, probe.dtype):
            self._cast(probe.dtype)
        if probe.is_cpu and probe.is_shared():
            self._target.share()
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        state: dict[str, Any] = super().__getstate__()
        del state["_handle"], state["_key"]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "op" in state:  # From release 0.1.0.
            self.op = vars(self).pop("op")
        else:
            self._aim(self._target)

    def _state(self) -> dict[str, Tensor]:
        """Its entries of a ``state_dict``, other than the operator."""
        return {name: torch.tensor(getattr(self, name), device="cpu") for name in self._SETTINGS}

    def _restore(self, state: dict[str, Tensor]) -> None:
        settings = {name: bool(state[name]) for name in self._SETTINGS}
        self._target.load(state["packed"])
        vars(self).update(settings)
        self._loaded()

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        self._target.save(destination, prefix + "packed")
        destination.update({prefix + key: value for key, value in self._state().items()})
        super()._save_to_state_dict(destination, prefix, keep_vars)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        metadata, _, missing_keys, _, errors = rest
        if metadata.get("version", 1) < 2 and prefix + "packed" in state:
            own = self._state()
            newer = {prefix + name: own[name] for name in self._SETTINGS}
            super()._save_to_state_dict(newer, prefix, False)
            for name, child in self.named_children():
                newer.update(child.state_dict(prefix=f"{prefix}{name}."))
            state.update({key: it for key, it in newer.items() if key not in state})
        keys = {prefix + key: key for key in (*self._KEYS, *self._SETTINGS)}
        others = {key: value for key, value in state.items() if key not in keys}
        super()._load_from_state_dict(others, prefix, *rest)
        if missing := [key for key in keys if key not in state]:
            missing_keys += missing
            return
        try:
            self._restore({short: state[key] for key, short in keys.items()})
        except ValueError as error:
            errors.append(f"{prefix}packed: {error}")
