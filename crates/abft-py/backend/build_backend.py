"""Builds the package with maturin, after the provider for ONNX Runtime and ``abft-scan``.

maturin builds one library. The provider must be a second one, since servers without Python load it.
"""

import contextlib
import json
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import maturin
from maturin import build_sdist as build_sdist
from maturin import get_requires_for_build_editable as get_requires_for_build_editable
from maturin import get_requires_for_build_sdist as get_requires_for_build_sdist
from maturin import get_requires_for_build_wheel as get_requires_for_build_wheel
from maturin import prepare_metadata_for_build_wheel as prepare_metadata_for_build_wheel

# maturin makes this the wheel's folder of data, whose scripts are installed on the search path.
DATA = Path("abft._native.data")


def _add_companions() -> list[Path]:
    """Puts the provider and the scanner where maturin finds them, and gives their places.

    Only Unix has the provider, and only Linux the scanner.
    """
    if os.name != "posix":
        return []
    # Naming `abft-py` gives the dependencies its features, so that maturin reuses this build.
    build = "cargo build --release -p abft-onnxruntime -p abft-py"
    build += " -p abft-scan" * (sys.platform == "linux")
    command = [*build.split(), "--message-format=json-render-diagnostics"]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    folders = {"libabft_onnxruntime": Path("python/abft"), "abft-scan": DATA / "scripts"}
    places = []
    for line in output.splitlines():
        for built in map(Path, json.loads(line).get("filenames", ())):
            if built.stem in folders and built.suffix in ("", ".so", ".dylib"):
                folders[built.stem].mkdir(parents=True, exist_ok=True)
                # A process that has the old one mapped would crash if that were written in place.
                (place := folders[built.stem] / built.name).unlink(missing_ok=True)
                places.append(Path(shutil.copy(built, place)))
    return places


@contextlib.contextmanager
def _companions(stay: bool) -> Iterator[None]:
    """An editable package is read from the source folder, so its provider must ``stay``."""
    places = _add_companions()
    try:
        yield
    finally:
        for place in () if stay else places:
            place.unlink()
        shutil.rmtree(DATA, ignore_errors=True)


def build_wheel(*args: Any, **kwargs: Any) -> str:
    with _companions(stay=False):
        return str(maturin.build_wheel(*args, **kwargs))


def build_editable(*args: Any, **kwargs: Any) -> str:
    with _companions(stay=True):
        return str(maturin.build_editable(*args, **kwargs))
