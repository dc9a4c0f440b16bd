"""Builds the package with maturin, after the provider for ONNX Runtime.

maturin builds one library, and the provider must be a second one: servers without Python load it.
"""

import contextlib
import json
import os
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import maturin
from maturin import build_sdist as build_sdist
from maturin import get_requires_for_build_editable as get_requires_for_build_editable
from maturin import get_requires_for_build_sdist as get_requires_for_build_sdist
from maturin import get_requires_for_build_wheel as get_requires_for_build_wheel
from maturin import prepare_metadata_for_build_wheel as prepare_metadata_for_build_wheel


def _add_provider() -> list[Path]:
    """Puts the library into the package, and gives its place. Only Unix has one."""
    if os.name != "posix":
        return []
    # Naming `abft-py` gives the dependencies its features, so that maturin reuses this build.
    build = "cargo build --release --lib -p abft-onnxruntime -p abft-py"
    command = [*build.split(), "--message-format=json-render-diagnostics"]
    lines = subprocess.run(
        command, check=True, stdout=subprocess.PIPE, text=True
    ).stdout.splitlines()
    files = (Path(it) for line in lines for it in json.loads(line).get("filenames", ()))
    built = next(it for it in files if it.stem == "libabft_onnxruntime" and it.suffix != ".rlib")
    # A process that has the old one mapped would crash if that were written in place.
    (place := Path("python/abft", built.name)).unlink(missing_ok=True)
    return [Path(shutil.copy(built, place))]


@contextlib.contextmanager
def _provider() -> Iterator[None]:
    places = _add_provider()
    try:
        yield
    finally:
        for place in places:
            place.unlink()


def build_wheel(*args: Any, **kwargs: Any) -> str:
    with _provider():
        return str(maturin.build_wheel(*args, **kwargs))


def build_editable(*args: Any, **kwargs: Any) -> str:
    _add_provider()
    return str(maturin.build_editable(*args, **kwargs))
