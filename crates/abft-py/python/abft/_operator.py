"""What layers, tables and models have in common."""

import logging
import os
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, TypeVar

import numpy as np
from numpy.typing import NDArray

from . import _native
from ._arrays import natural
from ._faults import SoftError, Stats

LOG = logging.getLogger("abft")
LISTENERS: weakref.WeakSet[Any] = weakref.WeakSet()
"""Each hears of every fault that is logged."""
MAX_THREADS = 1024

Check = Literal["off", "paper", "default", "strict"]
OnFault = Literal["raise", "recover"]
Self = TypeVar("Self", bound="Operator")
Result = TypeVar("Result")

_threads = 1

if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_native.before_fork)


def set_num_threads(threads: int) -> None:
    """Lets large calls use this many threads; 1 at first. ``abft.torch`` follows PyTorch."""
    global _threads
    if natural("threads", threads, limit=MAX_THREADS + 1) == 0:
        raise ValueError("threads is 0, expected at least 1")
    _threads = int(threads)


def get_num_threads() -> int:
    """The number that `set_num_threads` set."""
    return _threads


@dataclass(frozen=True, kw_only=True)
class Options:
    """The settings of a layer, table or model. They are pickled with it, but not in its file."""

    check: Check = "default"
    on_fault: OnFault = "raise"
    backend: str | None = None
    prefetch: bool = True
    paper_bound: float = 1e-5

    def __post_init__(self) -> None:
        native_options(self)


def native_options(options: Options) -> _native.Options:
    if not isinstance(options, Options):
        raise TypeError(f"options is {options!r}, expected an abft.Options")
    return _native.Options(
        options.check, options.on_fault, options.backend, options.prefetch, options.paper_bound
    )


DEFAULTS = Options()


def log_fault(fault: SoftError, recovered: bool, source: _native.Counts | None = None) -> None:
    """``source`` is the counts of what has failed. Names can repeat from model to model."""
    for listener in list(LISTENERS):
        listener._hear(fault, source)
    if recovered:
        LOG.warning("recovered from %s", fault)
    else:
        LOG.error("%s", fault)


def refusal(fault: SoftError, repair: str, source: _native.Counts | None) -> SoftError:
    """``fault``, as the reason not to save or copy something."""
    fault.args = (
        f"{fault.args[0]}. Corrupted weights are not saved or copied. To repair them, {repair}",
    )
    log_fault(fault, False, source)
    return fault


def raise_all(faults: list[SoftError]) -> None:
    if faults:
        faults[0].others = faults[1:]
        raise faults[0]


class Operator:
    """A layer, a table or a model. Any number of threads may call one at once."""

    _KIND: ClassVar[type[_native.Linear] | type[_native.Table] | type[_native.Model]]
    _REPAIR: ClassVar[str]

    name: str | None = None
    """Put before the message of each fault, and in its ``module``."""
    _source: _native.Counts | None = None
    """If it works for something else, the counts under which its faults are logged."""
    _advice = ""
    """What it adds to the message of a fault in its rows."""

    def _adopt(self: Self, native: Any, options: Options) -> Self:
        self._native, self._options, self._counts = native, options, _native.Counts()
        self._shape = native.shape()
        return self

    def _watched(self, call: Callable[..., Result], *args: object) -> Result:
        """Makes a native call, and names and logs the fault that it raises or recovers from."""
        try:
            result = call(*args)
        except SoftError as fault:
            self._log(fault, recovered=False)
            raise
        if isinstance(result, SoftError):
            self._log(result, recovered=True)
        return result

    def _log(self, fault: SoftError, recovered: bool) -> None:
        fault.module = self.name
        if fault.stored_rows:
            fault.args = (fault.args[0] + self._advice,)
        log_fault(fault, recovered, self._source or self._counts)

    def _saving(self, call: Callable[..., Result], *args: object) -> Result:
        try:
            return call(*args)
        except SoftError as fault:
            fault.module = self.name
            refusal(fault, self._REPAIR, self._source or self._counts)
            raise

    @property
    def options(self) -> Options:
        """Its settings. Assign to change them."""
        return self._options

    @options.setter
    def options(self, options: Options) -> None:
        self._watched(self._native.set_options, native_options(options))
        self._options = options

    @property
    def backend(self) -> str:
        """The backend that runs it."""
        return str(self._native.backend())

    @property
    def size_bytes(self) -> int:
        """The bytes that it owns, checksums included."""
        return int(self._native.size_bytes())

    @property
    def stats(self) -> Stats:
        """Its counts, since it was built, loaded or copied."""
        return Stats(*self._counts.read())

    def scrub(self, cursor: _native.ScrubCursor, size: int) -> None:
        """Verifies about ``size`` stored bytes from ``cursor`` on. A fault raises `SoftError`."""
        self._watched(self._native.scrub, cursor, natural("size", size))

    def verify(self) -> None:
        """Scrubs all of it."""
        self._watched(self._native.verify)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes it with its checksums as a safetensors file, which is replaced atomically."""
        self._saving(self._native.save, path)

    @classmethod
    def load(cls: type[Self], path: str | os.PathLike[str], *, options: Options = DEFAULTS) -> Self:
        """Reads and verifies a file from `save`. Raises `ValueError` if it was altered."""
        return cls.__new__(cls)._adopt(cls._KIND.load(path, native_options(options)), options)

    def _to_array(self) -> NDArray[np.uint8]:
        array: NDArray[np.uint8] = self._saving(self._native.to_bytes)
        return array

    def to_bytes(self) -> bytes:
        """The bytes that `save` writes."""
        return self._to_array().tobytes()

    @classmethod
    def from_bytes(
        cls: type[Self], data: bytes | memoryview, *, options: Options = DEFAULTS
    ) -> Self:
        """Reads and verifies the bytes of such a file."""
        native = cls._KIND.from_bytes(np.frombuffer(data, np.uint8), native_options(options))
        return cls.__new__(cls)._adopt(native, options)

    def __getstate__(self) -> dict[str, Any]:
        return {"file": self.to_bytes(), "options": vars(self._options), "name": self.name}

    def __setstate__(self, state: dict[str, Any]) -> None:
        loaded = self.from_bytes(state["file"], options=Options(**state["options"]))
        vars(self).update(vars(loaded), name=state["name"])
