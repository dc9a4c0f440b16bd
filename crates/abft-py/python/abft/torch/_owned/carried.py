"""An operator on the saved bytes that a graph passes to it."""

import json
from typing import Any

import numpy as np
from torch import Tensor

import abft

from ... import _native
from ..._faults import found_fault
from ..._operator import log_fault, native_options
from .._runtime.graph import CARRIERS, options_from
from .._runtime.tensors import version_of
from .slot import Slot, skeleton


class Carrier:
    """Opens the bytes once, and again only if it is given others. A table stays where it is."""

    def __init__(self, settings: str) -> None:
        saved = json.loads(settings)
        kind: Any = abft.Linear if saved["kind"] == "Linear" else abft.EmbeddingBag
        self.slot = Slot(skeleton(kind, tuple(saved["shape"]), options_from(saved["options"])))
        self.slot.op.name = saved["name"]
        self._file: Any = None
        self._seen: tuple[int, ...] = ()

    def given(self, stored: list[Tensor], _: str = "") -> Slot[Any]:
        [file] = stored
        # The bytes that were opened stay alive, so no others can have their address.
        if (
            file.data_ptr(),
            version_of(file),
            self._file is None or self._file.data_ptr(),
        ) != self._seen:
            self._open(file)
        return self.slot

    def _open(self, file: Tensor) -> None:
        op, self._seen = self.slot.op, ()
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
            fault.module = op.name
            log_fault(fault, recovered=False)
            raise fault from None
        self.slot.install(native)
        self._file, self._seen = file, (file.data_ptr(), version_of(file), file.data_ptr())

    def faults(self, stored: list[Tensor]) -> list[abft.SoftError]:
        """A layer is opened again, since it has a packed copy of its bytes."""
        try:
            if self._seen and isinstance(self.slot.op, abft.Linear):
                self.slot.op.verify()
                self._seen = ()
            self.given(stored).op.verify()
        except abft.SoftError as fault:
            return [fault]
        return []


CARRIERS["kind"] = lambda settings, _: Carrier(settings)
