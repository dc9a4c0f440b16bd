"""`_torch_private.py` has every private name of PyTorch that abft uses."""

import re
from pathlib import Path

import pytest
import torch
from abft.torch import _torch_private as private


@pytest.mark.parametrize("owner", private.ATTRIBUTES)
def test_each_attribute_exists(owner):
    value = eval(owner, {**vars(private), "torch": torch, "nn": torch.nn})
    assert [it for it in private.ATTRIBUTES[owner].split() if not hasattr(value, it)] == []


def test_no_other_file_reaches_into_torch():
    own = Path(private.__file__)
    files = [it for it in own.parents[1].rglob("*.py") if it != own]
    pattern = r"(?<![\w.\"])torch(?:\.\w+)*\._(?!_)\w+|from torch\S* import .*\b_[a-z]\w*"
    found = {it.name: names for it in files if (names := re.findall(pattern, it.read_text()))}
    assert len(files) > 50 and found == {}
