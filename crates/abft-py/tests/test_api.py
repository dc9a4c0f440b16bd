"""Every call that a release accepted still binds in the same way."""

import json
from pathlib import Path

import abft
import numpy as np
import pytest
from signatures import Parameters, describe

# These defaults are now None, which follows the type of the rows. For the uint8 rows that the
# release took, None stands for the released value, and a test below holds it to that.
INFERRED = {"abft.EmbeddingBag": ("bits", "layout")}


def accepts_all(old: Parameters, new: Parameters) -> bool:
    """Whether ``new`` is ``old`` with optional additions that move no positional parameter."""
    required = {name for name, _, default in old if default is None}
    new = [[name, kind, None if name in required else default] for name, kind, default in new]
    positional = [it for it in old if str(it[1]).startswith("POSITIONAL")]
    added = [it for it in new if it not in old]
    return (
        [it for it in new if it in old] == old
        and new[: len(positional)] == positional
        and all(default is not None or str(kind).startswith("VAR") for _, kind, default in added)
    )


@pytest.mark.parametrize("release", ["0.1.0", "0.1.1", "0.1.2"])
def test_every_released_name_and_signature_remains(release: str) -> None:
    released = json.loads((Path(__file__).parent / f"data/api-{release}.json").read_text())
    current = describe()
    for name, inferred in INFERRED.items():
        defaults = {it[0]: it[2] for it in released[name]}
        for parameter in current[name] or ():
            if parameter[0] in inferred and parameter[2] == "None":
                parameter[2] = defaults[parameter[0]]
    assert {"abft.matmul", "abft.torch.protect", "abft.inject.flip_row"} <= released.keys()
    assert sorted(released.keys() - current.keys()) == []
    changed = {
        name: (old, new)
        for name, old in released.items()
        if old is not None and ((new := current[name]) is None or not accepts_all(old, new))
    }
    assert changed == {}


def test_inferred_defaults_are_the_released_ones() -> None:
    rows = np.zeros((2, 12), np.uint8)
    spelled_out = abft.EmbeddingBag(rows, bits=8, layout="fused")
    assert abft.EmbeddingBag(rows).to_bytes() == spelled_out.to_bytes()


A, B = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]


@pytest.mark.parametrize(
    "new",
    [
        [A],
        [B, A],
        [A, ["b", "KEYWORD_ONLY", "1"]],
        [A, ["b", "POSITIONAL_OR_KEYWORD", "2"]],
        [A, ["c", "POSITIONAL_OR_KEYWORD", "1"], B],
        [A, B, ["c", "KEYWORD_ONLY", None]],
    ],
)
def test_a_breaking_change_is_noticed(new: Parameters) -> None:
    assert not accepts_all([A, B], new)
