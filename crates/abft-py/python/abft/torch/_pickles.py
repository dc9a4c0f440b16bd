"""The names under which pickles refer to private classes. They are a stored format.

Each class sets its ``__module__`` to one of these, so it can move without breaking a saved model.
"""

import importlib
import sys
import types
from typing import Any

_HOMES = {
    "_crossnets": dict.fromkeys(
        ("CrossNet", "LowRankCrossNet", "LowRankMixtureCrossNet", "VectorCrossNet"),
        "_owned.crossnets",
    ),
    "_exported": {"LoweredLinear": "_owned.lowered", "after_loading": "_convert.following"},
    "_floats": {"FloatEmbedding": "_borrowed.floats", "FloatEmbeddingBag": "_borrowed.floats"},
    "_interaction_arch": {"InteractionArch": "_verified.interaction_arch"},
    "_layers": {
        "Account": "_verified.weight",
        "FloatLinear": "_verified.holders",
        "Parameters": "_verified.holders",
        "refuse_scripting": "_runtime.graph",
        "restore": "_verified.checked",
    },
    "_lender": {"_owned": "_borrowed.tables"},
    "_lent": {"Keeper": "_borrowed.keeper", "after_saving": "_borrowed.keeper"},
    "_module": {"ProtectedModule": "_owned.module"},
    "_slot": {"Slot": "_owned.slot"},
    "_tbe": {"TableBatchedEmbeddings": "_borrowed.table_batched"},
    "_torchao": {"Int8Linear": "_owned.int8"},
    "_verifier": {"Verifier": "_verified.verifier"},
}


class _Alias(types.ModuleType):
    """It imports on demand, since a class may need a package that the user does not have."""

    def __getattr__(self, name: str) -> Any:
        if (home := _HOMES[self.__name__.rpartition(".")[2]].get(name)) is None:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__package__}.{home}"), name)


for _name in _HOMES:
    sys.modules[f"{__package__}.{_name}"] = _Alias(f"{__package__}.{_name}")
