"""Describes the public API of the installed abft. As a script, it prints that as JSON.

`data/api-0.1.0.json` is its output under release 0.1.0, and so on.
"""

import importlib
import inspect
import json
from typing import Any

MODULES = "abft", "abft.torch", "abft.inject"
SPECIAL = "__call__", "__len__", "__iter__", "__getitem__"

Parameters = list[list[str | None]]


def parameters(value: Any) -> Parameters | None:
    """The name, kind and default of each parameter, or None if there is no signature."""
    try:
        found = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return None
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def describe() -> dict[str, Parameters | None]:
    api: dict[str, Parameters | None] = {}
    for path in MODULES:
        module = importlib.import_module(path)
        for name in module.__all__:
            value = getattr(module, name)
            api[f"{path}.{name}"] = parameters(value)
            for base in value.__mro__ if isinstance(value, type) else ():
                if base.__module__.partition(".")[0] != "abft":
                    continue
                for member in (*vars(base), *inspect.get_annotations(base)):
                    if not member.startswith("_") or member in SPECIAL:
                        api[f"{path}.{name}.{member}"] = parameters(getattr(value, member, None))
    return api


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(it)}" for name, it in sorted(describe().items()))
    print("{\n" + ",\n".join(lines) + "\n}")
