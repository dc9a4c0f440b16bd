"""Weights with no check are found wherever they lie."""

import types

import numpy as np
import pytest
import torch
from abft.torch import coverage, protect, quantize, stats, unprotected
from test_torch import dynamic
from torch import nn
from torch.ao import quantization
from torch.ao.quantization import quantize_fx

PACKED = torch.ops.quantized.embedding_bag_byte_prepack(torch.rand(9, 8))


@pytest.mark.parametrize(
    ("hide", "name"),
    [
        (lambda m: m.register_buffer("rows", PACKED), ""),
        (lambda m: setattr(m, "rows", [None, {"a": (PACKED,)}]), ""),
        (lambda m: setattr(m, "rows", types.SimpleNamespace(it=np.ones((2, 2)))), ""),
        (lambda m: setattr(m, "rows", torch.eye(3).to_sparse()), ""),
        (lambda m: setattr(m, "it", dynamic().top[1]._packed_params._packed_params), ""),
        (lambda m: setattr(m, "rest", [nn.Conv1d(2, 2, 1)]), "rest.0"),
        (lambda m: m.append(quantization.quantize_dynamic(nn.Sequential(nn.LSTM(4, 4)))[0]), "1"),
    ],
)
def test_hidden_weights(hide, name):
    model = dynamic()
    hide(model)
    with pytest.warns(UserWarning, match="unprotected"):
        twin = protect(model)
    assert list(unprotected(twin)) == [name] and 0.5 < coverage(twin) < 1


def test_the_constants_of_graphs():
    model, x = nn.Sequential(nn.Linear(4, 4)).eval(), torch.rand(2, 4)
    prepared = quantize_fx.prepare_fx(Functional(), quantization.get_default_qconfig_mapping(), x)
    prepared(x)
    scripted = torch.jit._trace.trace(dynamic(), torch.rand(1, 37))
    frozen = torch.jit._freeze.freeze(torch.jit._trace.trace(model, x))
    for graph in [quantize_fx.convert_fx(prepared), scripted, frozen]:
        with pytest.warns(UserWarning, match="unprotected.*Nothing is protected"):
            assert unprotected(protect(graph))


class Functional(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.rand(4, 4))

    def forward(self, x):
        return nn.functional.linear(x, self.weight)


def test_the_share_and_the_keyword():
    model = nn.Sequential(nn.Embedding(6, 8), nn.Linear(8, 8, False))
    with pytest.warns(UserWarning, match=r"checks 25.0% of 256 bytes.*embeddings=True"):
        assert coverage(quantize(model)) == 0.25
    with pytest.warns(UserWarning, match="Nothing is protected.*float_tables=True"):
        protect(model)
    with pytest.warns(UserWarning, match="Nothing is protected"):
        protect(nn.ReLU())
    with pytest.warns(UserWarning, match="Nothing is protected"):
        assert len(unprotected(protect(dynamic(), check="off"))) == 2


def test_a_head_that_is_tied_to_a_checked_table_is_reported_and_loads():
    model = nn.Sequential(nn.Embedding(6, 8), nn.Linear(8, 6, False))
    model[1].weight = model[0].weight
    with pytest.warns(UserWarning, match="unprotected: 1 "):
        twin = protect(model, float_tables=True)
    twin[1].load_state_dict({"weight": torch.ones(6, 8)})
    assert twin(torch.tensor([2])).tolist() == [[8] * 6] and coverage(twin) == 0


def test_a_module_in_a_plain_list_is_protected():
    model = nn.Module()
    model.layers = [dynamic().top[1]]
    twin = protect(model)
    twin.layers[0](torch.rand(1, 70))
    assert stats(twin)["layers.0"].checks == 1 and unprotected(twin) == {}
