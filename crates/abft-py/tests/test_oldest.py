"""Each way to make a graph. This needs only PyTorch, and CI also runs it on the oldest release."""

import abft
import pytest
import torch
from abft.torch import protect, quantize, stats
from torch import nn

IDS = torch.tensor([[1, 2], [3, 0]])
GRAPHS = {
    "eager": lambda it: it,
    "compiled": lambda it: torch.compile(it, backend="aot_eager"),
    "compiled whole": lambda it: torch.compile(it, backend="aot_eager", fullgraph=True),
    "exported": lambda it: torch.export.export(it, (IDS,)).module(),
    "exported strictly": lambda it: torch.export.export(it, (IDS,), strict=True).module(),
}


class Bare(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.rand(4, 16))

    def forward(self, x):
        return x @ self.weight.T


@pytest.mark.filterwarnings("ignore:abft left a part")
@pytest.mark.parametrize("how", GRAPHS)
@pytest.mark.parametrize("has_gradients", [False, True])
@pytest.mark.parametrize("convert", [quantize, lambda it: protect(it, floats=True)])
def test_a_graph_is_checked(convert, has_gradients, how):
    torch.compiler.reset()
    model = convert(nn.Sequential(nn.EmbeddingBag(5, 16), nn.Linear(16, 16), nn.ReLU(), Bare()))
    with torch.set_grad_enabled(has_gradients):
        graph = GRAPHS[how](model)
        assert torch.equal(graph(IDS), model(IDS))
        assert {it.checks for it in stats(model).values()} == {2}
        abft.inject.corrupt_next(model[1].op)
        with pytest.raises(abft.SoftError):
            graph(IDS)


@pytest.mark.filterwarnings("ignore:abft left a part")
@pytest.mark.parametrize("convert", [lambda it: it, quantize, lambda it: protect(it, floats=True)])
def test_a_model_freezes(convert):
    model = convert(
        nn.Sequential(nn.EmbeddingBag(5, 16), nn.Linear(16, 16), nn.ReLU(), Bare())
    ).eval()
    for frozen in (
        abft.torch.freeze(model, IDS[:1]),
        abft.torch.freeze(torch.export.export(model, (IDS,))),
    ):
        torch.testing.assert_close(frozen(IDS), model(IDS).detach(), atol=0.05, rtol=0)
        assert frozen(IDS.repeat(3, 1)).shape == (6, 4)
