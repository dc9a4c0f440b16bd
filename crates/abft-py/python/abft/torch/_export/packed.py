"""An operator on the saved bytes that a graph passes to it."""

import contextlib
import json
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

import abft
from abft import _native
from abft._faults import found_fault
from abft._operator import native_options

from .._core.holder import Holder, Part
from .._core.kernel import CARRIERS
from .._core.tensors import version_of
from .._modules.packed.slot import Slot, skeleton


class _Opened(NamedTuple):
    slot: Slot[Any]
    file: Tensor
    """It stays alive, so no other bytes can have its address."""
    seen: tuple[int, int]

    def has(self, file: Tensor) -> bool:
        is_unmoved = self.file.data_ptr() == self.seen[0]
        return is_unmoved and self.seen == (file.data_ptr(), version_of(file))


class Opener:
    """Opens the bytes once, and again only if it is given others. A table stays where it is."""

    def __init__(self, settings: str) -> None:
        self._saved = json.loads(settings)
        self._opened: _Opened | None = None
        self.counts = _native.Counts()

    def given(self, stored: list[Tensor], _: str = "") -> Slot[Any]:
        """Other bytes get another slot, since a call in another thread may be about to use this."""
        [file] = stored
        if (opened := self._opened) is None or not opened.has(file):
            self._opened = opened = self._open(file)
        return opened.slot

    def _open(self, file: Tensor) -> _Opened:
        saved = self._saved
        kind: Any = abft.Linear if saved["kind"] == "Linear" else abft.EmbeddingBag
        slot = Slot(skeleton(kind, tuple(saved["shape"]), abft.Options(**saved["options"])))
        op, slot.op.name, slot.op._source = slot.op, saved["name"], self.counts
        data, options = np.asarray(file.detach()), native_options(op.options)
        try:
            if isinstance(op, abft.Linear):
                native: Any = _native.Linear.from_bytes(data, options)
            else:
                native = _native.Table.resume(data, options)
            if native.shape() != op._shape:
                raise ValueError(f"they have shape {native.shape()}, expected {op._shape}")
        except ValueError as error:
            what = f"the graph's weights: {error}"
            fault = found_fault(type(op).__name__, "weights", "persistent", what)
            raise slot.report(fault) from None
        slot.install(native)
        return _Opened(slot, file.detach(), (file.data_ptr(), version_of(file)))

    def verify(self, stored: list[Tensor]) -> None:
        """A layer is opened again, since it has a packed copy of its bytes."""
        if (opened := self._opened) and isinstance(opened.slot.op, abft.Linear):
            opened.slot.op.verify()
            self._opened = None
        self.given(stored).op.verify()


CARRIERS["kind"] = lambda settings, _: Opener(settings)


class Carried(Holder):
    """The packed operator of a graph. ``target`` is that of its handle."""

    def __init__(self, target: Any, file: Tensor, settings: str) -> None:
        self._target, self._given = target, ([file], settings)
        self.name, self.counts = json.loads(settings)["name"], target.counts

    key = property(lambda self: self._given[0][0].data_ptr())

    def _native(self) -> Any:
        with contextlib.suppress(abft.SoftError):  # The next pass tells of bytes that do not open.
            return self._target.given(*self._given).op._native

    def scrub_parts(self) -> list[Part]:
        return [Part(self._target.given(*self._given).memory()[1], self._native)]

    def verify(self) -> None:
        """A model's own slot would not read the graph's bytes."""
        stored, settings = self._given
        opener = self._target if isinstance(self._target, Opener) else Opener(settings)
        opener.counts = self.counts
        opener.verify(stored)
