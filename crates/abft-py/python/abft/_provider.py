"""abft's library for ONNX Runtime, and what it tells of a session. This imports no ONNX Runtime."""

import ctypes
import functools
import json
import sys
from pathlib import Path
from typing import Any

from . import _native
from ._faults import SoftError, Stats
from ._operator import log_fault, raise_all

_RECEIVER = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_size_t)


def library_path() -> Path:
    name = "libabft_onnxruntime" + (".dylib" if sys.platform == "darwin" else ".so")
    if not (path := Path(__file__).with_name(name)).exists():
        raise FileNotFoundError(f"this build of abft has no provider for ONNX Runtime at {path}")
    return path


@functools.cache
def _library() -> ctypes.CDLL:
    return ctypes.CDLL(str(library_path()))


class Link:
    """The provider of the session that has this id."""

    def __init__(self, id: str, name: str) -> None:
        self.id, self.name = id, name
        self.counts = _native.Counts()
        """They tell a listener whose fault it hears of. The provider does the counting."""

    def ask(self, action: object) -> Any:
        answers = list[bytes]()
        receive = _RECEIVER(lambda start, size: answers.append(ctypes.string_at(start, size)))
        _library().abft_onnxruntime_request(json.dumps([self.id, action]).encode(), receive)
        if "error" in (answer := json.loads(answers[0])):
            raise ValueError(answer["error"])
        return answer["result"]

    @property
    def stats(self) -> Stats:
        return Stats(*self.ask("counts")["stats"])

    def _fault(self, described: dict[str, Any]) -> SoftError:
        fault = SoftError(described.pop("message"))
        others = [self._fault(it) for it in described.pop("others")]
        vars(fault).update(described, operator="Model", rows=described["requests"], others=others)
        return fault

    def fault_of(self, error: Exception) -> SoftError | None:
        """The fault that ONNX Runtime has raised as ``error``, if it is one."""
        for described in self.ask("recent_faults") if "soft error" in str(error) else ():
            if described["message"] in str(error):
                log_fault(fault := self._fault(described), False, self.counts)
                return fault
        return None

    def verify(self) -> None:
        firsts = [self._fault(it) for it in self.ask("verify")]
        for fault in (faults := [it for first in firsts for it in (first, *first.others)]):
            log_fault(fault, False, self.counts)
        raise_all(faults)

    def corrupt_next(self, times: int) -> None:
        self.ask({"corrupt_next": {"times": times}})

    def flip_weight(self, name: str, output: int, input: int, mask: int) -> None:
        self.ask({"flip_weight": {"name": name, "output": output, "input": input, "mask": mask}})

    def flip_row(self, name: str, row: int, byte: int, mask: int) -> None:
        self.ask({"flip_row": {"name": name, "row": row, "byte": byte, "mask": mask}})


def link_of(value: object) -> Link | None:
    """That of one of our sessions."""
    return link if isinstance(link := getattr(value, "_abft_link", None), Link) else None
