"""The audit counts what was really computed, and what of that was checked."""

import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import recommenders
import torch
from abft.torch import audit, protect, quantize
from test_torch import dynamic
from test_torchrec import INDICES, OFFSETS, tbe
from torch import nn
from torchrec.models.dlrm import InteractionArch


def counts(model, *inputs):
    entries = audit(model, *inputs).entries
    return [
        (it.module, it.operator, it.checked, it.multiply_adds) for it in entries if it.multiply_adds
    ]


class Attends(nn.Module):
    def __init__(self):
        super().__init__()
        self.table, self.layer = nn.Embedding(9, 8), nn.Linear(8, 16)

    def forward(self, indices):
        x = self.layer(self.table(indices))[None, None]
        return nn.functional.scaled_dot_product_attention(x, x, x)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_each_operator_is_counted_where_it_runs(mode):
    model, x = Attends(), torch.arange(5)
    expected = [("table", "table", 40), ("layer", "float layer", 640), ("", "attention", 800)]
    twin = protect(model, floats=True)
    with mode():
        for each, checked in [(model, [False] * 3), (twin, [True, True, False])]:
            assert counts(each, x) == [
                (*it[:2], on, it[2]) for it, on in zip(expected, checked, strict=True)
            ]
    report = audit(twin, x)
    assert report.checked_share == 680 / 1480 and report.float_rows == 5
    assert str(report).startswith("45.9% of the multiply-adds") and "attention: " in str(report)
    assert "floats=True" in str(audit(model, x))


@pytest.mark.filterwarnings("ignore:abft")
def test_what_did_not_pass_a_check_is_not_counted():
    layer, x = nn.Linear(8, 4), torch.rand(3, 8)
    assert audit(protect(layer, floats=True), x).checked_share == 1
    assert audit(protect(layer, floats=True), x / 0).checked_share == 0
    assert audit(protect(layer, floats=True, check="off"), x).checked_share == 0
    assert audit(quantize(layer, check="off"), x).checked_share == 0
    arch, vectors = protect(InteractionArch(2)), torch.rand(3, 2, 8)
    assert [audit(arch, it, vectors).checked_share for it in (x, x / 0)] == [1, 0]
    with torch.autocast("cpu"):
        assert "autocast" in str(audit(protect(layer, floats=True), x))


def test_quantized_modules_count_the_same_before_and_after():
    for model, inputs in [(dynamic(), [torch.rand(3, 37)]), (tbe(), [INDICES, OFFSETS])]:
        before, after = counts(model, *inputs), counts(protect(model), *inputs)
        assert before and after == [(*it[:2], True, it[3]) for it in before if not it[2]]


@pytest.mark.parametrize(
    ("model", "shape", "count"),
    [
        (nn.Conv1d(3, 4, 2), (5, 3, 7), 5 * 4 * 6 * 6),
        (nn.LSTM(3, 4), (5, 2, 3), 10 * 16 * 7),
        (nn.TransformerEncoderLayer(8, 2, 16, batch_first=True).eval(), (2, 5, 8), 10 * 512 + 800),
    ],
)
def test_operators_that_have_no_check(model, shape, count):
    assert sum(it[3] for it in counts(model, torch.rand(shape))) == count


@pytest.mark.parametrize("name", recommenders.NAMES)
def test_the_recommenders_are_covered(name):
    model, batch = recommenders.build(name, 50), recommenders.requests(48, rows=50)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "abft")
        twin = protect(model, floats=True)
        assert torch.equal(twin(*batch), model(*batch))
        assert audit(twin, *batch).checked_share > 0.999


@pytest.mark.skipif(sys.platform != "linux" or not torch.cpu._is_avx2_supported(), reason="x86")
def test_strikes_on_a_whole_model():
    """Without ``floats=True`` about 1% of strikes are silent, and with it under 0.1%."""
    command = [
        sys.executable,
        Path(recommenders.__file__).with_name("strike.py"),
        "--strikes",
        "1500",
        "--models",
        "DLRM",
    ]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    unprotected, plain, silent, caught = map(int, done.stdout.splitlines()[2].split("|")[2:6])
    # About 0.3 are silent, and 70 are caught. The unprotected model has 10 silent ones.
    assert silent <= 4 and caught >= 15 and unprotected + plain > 2 * silent, done.stdout
