"""The names under which pickles refer to private classes. They are a stored format.

Each class sets its ``__module__`` to one of these, so it can move without breaking a saved model.
"""

import importlib
import sys
import types
from typing import Any

_NAMES = [
    ("_crossnets", "_modules.packed.crossnets", "CrossNet LowRankCrossNet VectorCrossNet"),
    ("_crossnets", "_modules.packed.crossnets", "LowRankMixtureCrossNet"),
    ("_exported", "_modules.packed.lowered", "LoweredLinear"),
    ("_exported", "_export.following", "after_loading"),
    ("_floats", "_modules.tables.floats", "FloatEmbedding FloatEmbeddingBag"),
    ("_interaction_arch", "_modules.floats.interaction_arch", "InteractionArch"),
    ("_layers", "_modules.floats.weight", "Account"),
    ("_layers", "_modules.floats.parameters", "FloatLinear Parameters"),
    ("_layers", "_core.kernel", "refuse_scripting"),
    ("_layers", "_modules.floats.checked", "restore"),
    ("_lender", "_modules.tables.operators", "_owned"),
    ("_lent", "_memory.keeper", "Keeper after_saving"),
    ("_module", "_modules.base", "ProtectedModule"),
    ("_slot", "_modules.packed.slot", "Slot"),
    ("_tbe", "_modules.tables.table_batched", "TableBatchedEmbeddings"),
    ("_torchao", "_modules.packed.int8", "Int8Linear"),
    ("_verifier", "_modules.floats.verifier", "Verifier"),
]
_HOMES = {(module, name): home for module, home, names in _NAMES for name in names.split()}


class _Alias(types.ModuleType):
    """It imports on demand, since a class may need a package that the user does not have."""

    def __getattr__(self, name: str) -> Any:
        if (home := _HOMES.get((self.__name__.rpartition(".")[2], name))) is None:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__package__}.{home}"), name)


for _name, _ in _HOMES:
    sys.modules[f"{__package__}.{_name}"] = _Alias(f"{__package__}.{_name}")
