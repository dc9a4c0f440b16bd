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
        "_modules.packed.crossnets",
    ),
    "_exported": {"LoweredLinear": "_modules.packed.lowered", "after_loading": "_export.following"},
    "_floats": {
        "FloatEmbedding": "_modules.tables.floats",
        "FloatEmbeddingBag": "_modules.tables.floats",
    },
    "_interaction_arch": {"InteractionArch": "_modules.floats.interaction_arch"},
    "_layers": {
        "Account": "_modules.floats.weight",
        "FloatLinear": "_modules.floats.parameters",
        "Parameters": "_modules.floats.parameters",
        "refuse_scripting": "_core.kernel",
        "restore": "_modules.floats.checked",
    },
    "_lender": {"_owned": "_modules.tables.operators"},
    "_lent": {"Keeper": "_memory.keeper", "after_saving": "_memory.keeper"},
    "_module": {"ProtectedModule": "_modules.base"},
    "_slot": {"Slot": "_modules.packed.slot"},
    "_tbe": {"TableBatchedEmbeddings": "_modules.tables.table_batched"},
    "_torchao": {"Int8Linear": "_modules.packed.int8"},
    "_verifier": {"Verifier": "_modules.floats.verifier"},
}


class _Alias(types.ModuleType):
    """It imports on demand, since a class may need a package that the user does not have."""

    def __getattr__(self, name: str) -> Any:
        if (home := _HOMES[self.__name__.rpartition(".")[2]].get(name)) is None:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__package__}.{home}"), name)


for _name in _HOMES:
    sys.modules[f"{__package__}.{_name}"] = _Alias(f"{__package__}.{_name}")
