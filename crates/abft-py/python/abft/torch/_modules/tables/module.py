"""Modules that keep PyTorch's tensors and ``state_dict``, and gain check words beside them."""

from collections.abc import Callable
from typing import Any, cast

from torch import Tensor, nn
from torch.compiler import is_compiling

import abft

from ..._core.kernel import options_as_saved
from ..._intent.loads import load
from ..._memory.keeper import keep, watching
from ..._patches import swap_class
from ..base import ProtectedModule
from ..floats.checked import is_lasting
from .lender import Lender
from .operators import AllTables, tables_of


class KeptModule(ProtectedModule[Any]):
    """A subclass also derives from the module that it protects, and keeps that one's ways."""

    _version = 1

    def extra_repr(self) -> str:
        return super(ProtectedModule, self).extra_repr()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        return super(ProtectedModule, self)._apply(fn, recurse)

    def _save_to_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super(ProtectedModule, self)._save_to_state_dict(*args, **kwargs)

    _load_from_state_dict: Any = nn.Module._load_from_state_dict

    def __getstate__(self) -> dict[str, Any]:
        return super(ProtectedModule, self).__getstate__()  # type: ignore[no-any-return]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super(ProtectedModule, self).__setstate__(state)


class LentModule(KeptModule):
    """Its tables read the rows in its tensor. It is made by `convert`."""

    _is_given_tensors = True
    _HELD: tuple[str, ...]
    """The names of the tensors that are guarded. The first has the rows."""
    _target: Lender

    @classmethod
    def convert(cls, module: Any, name: str, options: list[abft.Options]) -> None:
        original = type(module)
        swap_class(module, cls)
        lender = Lender(module, options, name)
        try:
            lender.settle() if module._tensors()[0].is_meta else lender.sync()
        except BaseException:
            swap_class(module, original)
            raise
        module._lend(lender)

    def _lend(self, lender: Lender) -> None:
        self._aim(lender)
        vars(self).pop("_load_from_state_dict", None)
        keep(self)

    def _description(self) -> dict[str, Any]:
        """Its packed tables, each as start, rows, bytes of a row, stride, layout, bits and dim."""
        return {}

    def _graph_settings(self) -> dict[str, Any]:
        name, options = self._target.name, [options_as_saved(it) for it in self._target.options]
        return {"name": name, "options": options, "tensors": self._HELD, **self._description()}

    def _stored(self, travels: bool) -> list[Tensor]:
        """A graph that lasts leaves them attached, so that PyTorch warns of a ``backward``."""
        tensors = [getattr(self, name) for name in self._HELD]
        if travels:
            return [*tensors, *(cast(Any, it.own).region.words for it in self._target.holds)]
        return tensors if is_lasting() else [it.detach() for it in tensors]

    def _look(self) -> tuple[Any, ...] | None:
        """While this stays the same, so does all that a call needs. `None` says nothing."""
        raise NotImplementedError

    def _tensors(self) -> list[Tensor]:
        """Those that `_HELD` names."""
        raise NotImplementedError

    def _validate(self) -> None:
        """Raises if it has a setting whose results abft cannot give."""

    @property
    def op(self) -> abft.EmbeddingBag:
        """The NumPy-level operator. With several tables, it can only ``verify`` and ``scrub``."""
        tables = self.ops
        return tables[0] if len(tables) == 1 else cast(abft.EmbeddingBag, AllTables(self._target))

    @op.setter
    def op(self, op: abft.EmbeddingBag) -> None:
        raise TypeError(f"the rows of {self._target.name} are its tensor's: load a state_dict")

    @property
    def ops(self) -> list[abft.EmbeddingBag]:
        """The operator of each table."""
        return list(tables_of(self._target))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        self._target.settle()
        try:
            return super()._apply(fn, recurse)
        finally:
            self._target.settle()

    def _save_to_state_dict(self, *args: Any, **kwargs: Any) -> None:
        if not is_compiling():
            self._target.settle()
        super()._save_to_state_dict(*args, **kwargs)

    @watching
    def _load_from_state_dict(self, *arguments: Any) -> None:
        self._target.settle()
        load(super(ProtectedModule, type(self))._load_from_state_dict, self, *arguments)
        self._target.settle()

    def __getstate__(self) -> dict[str, Any]:
        lender = self._target
        lender.refuse_corrupted()
        settings = [vars(options) for options in lender.options], lender.name
        words = [hold.saved() for hold in lender.holds]
        state = {**super().__getstate__(), "_target": settings, "_words": words}
        del state["_handle"], state["_key"]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        options, name = state["_target"]
        words = vars(self).pop("_words", None)  # Format 2 has none.
        self._lend(Lender(self, [abft.Options(**each) for each in options], name, words))
        self._target.settle()
