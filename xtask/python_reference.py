"""Writes ``docs/reference/python.md`` from the docstrings of the installed package."""

import argparse
import importlib
import inspect
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

MODULES = "abft", "abft.inject", "abft.torch", "abft.onnxruntime", "abft.prometheus"
PAGE = Path(__file__).parents[1] / "docs/reference/python.md"
HEAD = """# The Python API

`python xtask/python_reference.py` writes this page from the docstrings. The package has type
annotations, which `help()` and editors show."""


def is_ours(thing: Any) -> bool:
    return getattr(thing, "__module__", "").startswith("abft")


def prose(thing: Any) -> str:
    """Its own docstring. One that is inherited, or that a dataclass has made up, says nothing."""
    text = thing.__doc__ or ""
    is_made_up = inspect.isclass(thing) and text.startswith(thing.__name__ + "(")
    return "" if is_made_up else inspect.cleandoc(text).replace("``", "`")


def parameters(function: Any) -> str:
    """Without annotations, whose text differs between versions of Python."""
    try:
        every = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return ""
    bare = [it.replace(annotation=it.empty) for it in every if it.name not in ("self", "cls")]
    default = repr(importlib.import_module("abft").Options())
    return str(inspect.Signature(bare)).replace(f"={default}", "=Options()")


def members(kind: type) -> Iterator[str]:
    """Those that it defines, and those of its bases that have no entry of their own."""
    found: dict[str, Any] = {}
    for base in reversed(kind.__mro__):
        if is_ours(base) and (base is kind or "._" in base.__module__):
            found |= vars(base)
    # The fields are in the signature, and an override is described by the library that defines it.
    known = {*getattr(kind, "__dataclass_fields__", ())}
    known.update(it for base in kind.__mro__ if not is_ours(base) for it in vars(base))
    for name, member in sorted(found.items()):
        is_attribute = inspect.isdatadescriptor(member) or hasattr(member, "attrname")
        if name.startswith("_") or name in known or not (is_attribute or inspect.isroutine(member)):
            continue
        if text := prose(member if is_attribute else getattr(kind, name)):
            call = "" if is_attribute else parameters(getattr(kind, name))
            yield f"**`{name}{call}`**: {text}"


def sections(name: str) -> Iterator[str]:
    module = importlib.import_module(name)
    yield from (f"## `{name}`", prose(module))
    for key in module.__all__:
        if not inspect.ismodule(thing := getattr(module, key)):
            yield from (f"### `{name}.{key}`", f"`{key}{parameters(thing)}`", prose(thing))
            yield from members(thing) if inspect.isclass(thing) else ()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="write nothing, and fail if stale")
    args = parser.parse_args()
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    parts = HEAD, *(part for name in MODULES for part in sections(name))
    text = "\n\n".join(filter(None, parts)) + "\n"
    if not args.check:
        PAGE.write_text(text, encoding="utf-8")
    elif PAGE.read_text(encoding="utf-8") != text:
        sys.exit(f"{PAGE} is stale: run python xtask/python_reference.py")


if __name__ == "__main__":
    main()
