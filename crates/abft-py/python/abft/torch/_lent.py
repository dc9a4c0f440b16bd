"""Modules that keep PyTorch's tensor and ``state_dict``, and gain check words beside them.

Only writes that are known to be deliberate renew the check words. A tensor's version counter is
no guide: views do not always share it, and a stray write raises it too.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, cast

from torch import Tensor, nn

import abft

from ._lender import Lender, LentTable, Place
from ._module import ProtectedModule
from ._tensors import is_unread
from ._walk import modules, own_tensors, plain_tensors


class LentModule(ProtectedModule[abft.EmbeddingBag]):
    """A subclass also derives from the module that it protects, and is made by `convert`."""

    _version = 1
    _target: Lender

    @classmethod
    def convert(cls, module: Any, name: str, options: list[abft.Options]) -> None:
        original, module.__class__ = type(module), cls
        lender = Lender(module, options, name)
        try:
            if not module._memory().is_meta:
                lender.bind()
        except (ValueError, IndexError):
            module.__class__ = original
            raise
        module._aim(lender)

    def _memory(self) -> Tensor:
        """The tensor that holds all rows."""
        raise NotImplementedError

    def _places(self) -> list[Place]:
        raise NotImplementedError

    def _accept_all(self) -> None:
        for table in range(len(self._target.options)):
            self._target.accept(table)

    def _batch(self, tables: list[LentTable]) -> abft.TableBatch | None:
        return None

    def _reads(self, table: int) -> int:
        """How many times one call reads a table."""
        return 1

    def _can_bind(self) -> bool:
        return self._memory().is_cpu and not is_unread(self._memory())

    def _verify(self) -> None:
        """Keeps a corrupted row from getting a new check word in a copy."""
        if self._can_bind():
            self._target.verify()

    def _sync(self) -> None:
        if self._can_bind():
            self._target.sync()

    @property
    def op(self) -> abft.EmbeddingBag:
        """The NumPy-level operator. With several tables, it can only ``verify`` and ``scrub``."""
        return cast(abft.EmbeddingBag, self._target.op)

    @op.setter
    def op(self, op: abft.EmbeddingBag) -> None:
        raise TypeError(f"the rows of {self._target.name} are its tensor's: load a state_dict")

    @property
    def ops(self) -> list[abft.EmbeddingBag]:
        """The operator of each table."""
        return list(self._target.tables)

    @property
    def stats(self) -> abft.Stats:
        """Its counts. A call on many tables is one check, and each table's fault counts."""
        each = [table.stats for table in self._target._tables]
        checks = max((it.checks // self._reads(table) for table, it in enumerate(each)), default=0)
        return abft.Stats(checks, sum(it.faults for it in each), sum(it.recoveries for it in each))

    def extra_repr(self) -> str:
        return super(ProtectedModule, self).extra_repr()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        return super(ProtectedModule, self)._apply(fn, recurse)

    def _save_to_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super(ProtectedModule, self)._save_to_state_dict(*args, **kwargs)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super(ProtectedModule, self)._load_from_state_dict(*args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        self._verify()
        settings = [vars(options) for options in self._target.options], self._target.name
        return {**super().__getstate__(), "_target": settings}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super(ProtectedModule, self).__setstate__(state)
        options, name = state["_target"]
        self._aim(Lender(self, [abft.Options(**each) for each in options], name))
        with contextlib.suppress(ValueError):  # The next call raises it.
            self._sync()


class Keeper:
    """Watches the ``state_dict`` of a module that has lent rows in it.

    It takes the place of the module's ``_load_from_state_dict``, since TorchRec's runs no hooks.
    """

    def __init__(self, holder: nn.Module) -> None:
        self.holder, self.loading = holder, False
        self.entries: dict[tuple[str, LentModule, int], None] = {}
        """Each key, with a module and its table that the key's tensor is a part of."""

    def __call__(self, state: dict[str, Any], prefix: str, metadata: Any, *rest: Any) -> None:
        errors, self.loading = len(rest[-1]), True
        try:
            type(self.holder)._load_from_state_dict(self.holder, state, prefix, metadata, *rest)
        finally:
            self.loading = False
        loaded = {(m, table): key for key, m, table in self.entries if prefix + key in state}
        for (module, table), key in loaded.items():
            if metadata.get("assign_to_params_buffers") and key in dict(own_tensors(self.holder)):
                module._sync()  # The old rows were not written.
            elif len(rest[-1]) == errors and module._can_bind():
                module._target.accept(table)

    def before_saving(self, *_: object) -> None:
        for module, table in dict.fromkeys(entry[1:] for entry in self.entries):
            if not self.loading and module._can_bind():
                module.ops[table].verify()


def _saved_tensors(holder: nn.Module) -> Iterator[tuple[str, Tensor]]:
    # A sharded module of TorchRec's keeps its entries outside its buffers.
    sharded = hasattr(holder, "_table_name_to_sharded_tensor")
    for key, value in holder.state_dict().items() if sharded else own_tensors(holder):
        yield from ((key, tensor) for tensor in plain_tensors(value))


def watch(model: nn.Module, lent: list[LentModule]) -> None:
    """Gives a `Keeper` to each module of ``model`` that saves or loads rows of ``lent``."""
    spans: dict[int, list[tuple[Any, Any, LentModule, int]]] = {}
    for module in lent:
        rows = [place.rows for place in module._places()]
        starts = [(it.storage_offset(), it.storage_offset() + it.numel()) for it in rows]
        found = spans.setdefault(module._memory().untyped_storage()._cdata, [])
        found += [(start, end, module, table) for table, (start, end) in enumerate(starts)]
    for _, holder in modules(model):
        for key, tensor in list(_saved_tensors(holder)):
            first = tensor.storage_offset() * tensor.element_size()
            for start, end, module, table in spans.get(tensor.untyped_storage()._cdata, ()):
                if first < end and start < first + tensor.numel() * tensor.element_size():
                    _keeper(holder).entries[key, module, table] = None


def _keeper(holder: nn.Module) -> Keeper:
    if not isinstance(keeper := vars(holder).get("_load_from_state_dict"), Keeper):
        keeper = vars(holder)["_load_from_state_dict"] = Keeper(holder)
        holder.register_state_dict_pre_hook(keeper.before_saving)
    return keeper


def refresh(model: nn.Module) -> None:
    """Takes the rows of float and table-batched tables as they are now, after you wrote to them."""
    for _, module in modules(model):
        if isinstance(module, LentModule):
            module._accept_all()
