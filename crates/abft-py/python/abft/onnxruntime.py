"""Checks unmodified ONNX models inside ONNX Runtime 1.23 or later.

Use `InferenceSession` in place of ONNX Runtime's. A session of ONNX Runtime's own class **drops
the provider if it is given** ``providers=[...]``, and then checks nothing.
"""

import functools
import os
import threading
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from ._extras import needs
from ._faults import Stats
from ._operator import OnFault
from ._provider import Link, library_path

with needs("onnxruntime"):
    import onnxruntime

__all__ = ["Coverage", "InferenceSession", "UncheckedNode", "get_ep_names", "get_library_path"]

_NAME = "AbftExecutionProvider"
# The second one only serves operators that call remote endpoints.
_IMPLIED = _NAME, "AzureExecutionProvider", "CPUExecutionProvider"
_TURN = threading.Lock()


def get_library_path() -> str:
    """The provider's shared library, which needs no Python.

    Give it to ``register_execution_provider_library``, or to ``register_custom_ops_library``.
    """
    return str(library_path())


def get_ep_names() -> list[str]:
    """The names of the providers in that library."""
    return [_NAME]


@dataclass(frozen=True)
class UncheckedNode:
    """A node that is left to another provider."""

    name: str
    operator: str
    reason: str
    multiply_adds: float
    """An estimate for one request. A value that is read from a table counts as one."""


@dataclass(frozen=True)
class Coverage:
    """What a session checks, after ONNX Runtime's first optimizations. It prints as one line."""

    checked_nodes: int
    unchecked: tuple[UncheckedNode, ...]
    """The first causes come first. Later nodes may only be left because of those."""
    unchecked_share: float
    """That of the multiply-adds, from 0 to 1."""
    _text: str = field(repr=False)

    def __str__(self) -> str:
        return self._text


def _device() -> Any:
    """Registers the library, unless that has been done."""
    if tuple(map(int, onnxruntime.__version__.split(".")[:2])) < (1, 23):
        raise RuntimeError(f"abft needs onnxruntime 1.23 or later, not {onnxruntime.__version__}")
    with _TURN:
        if not any(it.ep_name == _NAME for it in onnxruntime.get_ep_devices()):
            onnxruntime.register_execution_provider_library(_NAME, get_library_path())
        return next(it for it in onnxruntime.get_ep_devices() if it.ep_name == _NAME)


def _refuse_others(providers: Sequence[Any] | None) -> None:
    """One that is not installed is passed over, as ONNX Runtime does."""
    for name in (it if isinstance(it, str) else it[0] for it in providers or ()):
        if name not in _IMPLIED and name in onnxruntime.get_available_providers():
            raise ValueError(f"providers has {name!r}, but abft runs and checks models on the CPU")


def _add_to(options: Any, device: Any, settings: dict[str, str]) -> None:
    """Older versions take a plugin only through the options, and each plugin only once."""
    try:
        options.get_session_config_entry(f"ep.{_NAME.lower()}.id")
    except RuntimeError:
        options.add_provider_for_devices([device], settings)
    else:
        for key, value in settings.items():
            options.add_session_config_entry(f"ep.{_NAME.lower()}.{key}", value)


def _raising_faults(run: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(run)
    def checked(self: "InferenceSession", *args: Any, **kwargs: Any) -> Any:
        try:
            return run(self, *args, **kwargs)
        except Exception as error:
            if fault := self._abft_link.fault_of(error):
                raise fault from None
            raise

    return checked


class InferenceSession(onnxruntime.InferenceSession):  # type: ignore[misc]
    """ONNX Runtime's session, with abft's provider before that of the CPU.

    A failed check raises `abft.SoftError`, and is never run again unchecked. ``providers`` may name
    the CPU's provider, and changes nothing.

    ``check`` and ``on_fault`` are as in `abft.Options`. With ``require_all``, a node that abft
    cannot check is an error. With ``scrub_bytes_per_second``, a thread verifies the weights at that
    rate. What is not given comes from the options' ``ep.abft.*`` entries, or ``$ABFT_ONNXRUNTIME``.
    """

    def __init__(
        self,
        path_or_bytes: str | bytes | os.PathLike[str],
        sess_options: Any = None,
        providers: Sequence[Any] | None = None,
        provider_options: Sequence[dict[Any, Any]] | None = None,
        *,
        check: Literal["off", "default", "strict"] | None = None,
        on_fault: OnFault | None = None,
        require_all: bool | None = None,
        scrub_bytes_per_second: float | None = None,
        **kwargs: Any,
    ) -> None:
        device, options = _device(), sess_options or onnxruntime.SessionOptions()
        _refuse_others(providers)
        name = "model" if isinstance(path_or_bytes, bytes) else Path(path_or_bytes).stem
        self._abft_link = Link(uuid.uuid4().hex, name)
        given = {
            "id": self._abft_link.id,
            "check": check,
            "on_fault": on_fault,
            "require_all": None if require_all is None else int(require_all),
            "scrub_bytes_per_second": scrub_bytes_per_second,
            "threads": options.intra_op_num_threads or None,
        }
        settings = {key: "" if value is None else str(value) for key, value in given.items()}
        kwargs["enable_fallback"] = 0
        if _NAME in onnxruntime.get_available_providers() and not options.has_providers():
            super().__init__(path_or_bytes, options, [(_NAME, settings), _IMPLIED[-1]], **kwargs)
        else:
            with _TURN:
                _add_to(options, device, settings)
                super().__init__(path_or_bytes, options, **kwargs)
        if (first := self.get_providers()[0]) != _NAME:
            raise ValueError(f"sess_options has {first!r}, which would take the nodes before abft")
        self._abft_link.ask("counts")  # It raises if the provider was dropped after all.

    run = _raising_faults(onnxruntime.InferenceSession.run)
    run_with_iobinding = _raising_faults(onnxruntime.InferenceSession.run_with_iobinding)
    run_with_ort_values = _raising_faults(onnxruntime.InferenceSession.run_with_ort_values)
    run_with_ortvaluevector = _raising_faults(onnxruntime.InferenceSession.run_with_ortvaluevector)

    def set_providers(self, providers: Any = None, provider_options: Any = None) -> None:
        """As in the constructor, the CPU's provider changes nothing, and others are refused."""
        _refuse_others(providers)

    @property
    def coverage(self) -> Coverage:
        """The nodes and the share of multiply-adds that are left to other providers."""
        found, text = self._abft_link.ask("coverage")
        nodes = tuple(UncheckedNode(**it) for it in found["unchecked"])
        left = sum(it.multiply_adds for it in nodes)
        if found["is_off"]:
            return Coverage(0, nodes, 1.0, text)
        share = left / max(left + found["checked_multiply_adds"], 1)
        return Coverage(found["checked_nodes"], nodes, share, text)

    @property
    def stats(self) -> Stats:
        """Its counts. Each group of checked nodes counts as one check in a run."""
        return self._abft_link.stats

    def steps(self) -> str:
        """The steps of each group of checked nodes after fusion, with their checks."""
        return "\n".join(self._abft_link.ask("steps"))

    def verify(self) -> None:
        """Scrubs all checked weights. A fault raises `abft.SoftError`."""
        self._abft_link.verify()
