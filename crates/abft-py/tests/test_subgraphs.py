"""However a graph is exported, and wherever it keeps our operators, its weights are scrubbed."""

import abft
import pytest
import torch
from abft.torch import protect, quantize, verify
from machines.borrowed import raw
from machines.scrubbing import faults_of_a_pass
from test_export import reloaded
from torch import nn
from torch._higher_order_ops import map as map_rows
from torch._higher_order_ops import while_loop
from torch.fx.experimental.proxy_tensor import make_fx


def without_gradients(body, ids):
    return torch.no_grad()(body)(ids)


def without_autocast(body, ids):
    with torch.autocast("cpu", enabled=False), torch.no_grad():
        return body(ids)


def on_a_branch(body, ids):
    return torch.cond(ids.sum() >= 0, body, lambda it: -body(it), (ids,))


def in_a_loop(body, ids):
    start = torch.tensor(0), torch.zeros(len(ids), 12)
    return while_loop(lambda at, _: at < 2, lambda at, y: (at + 1, y + body(ids)), start)[1]


def for_each_row(body, ids):
    return map_rows(body, ids[:, None])


class Model(nn.Module):
    def __init__(self, around):
        super().__init__()
        self.around, self.table, self.layer = around, nn.Embedding(20, 16), nn.Linear(16, 16)
        self.packed = nn.Linear(16, 12)

    def forward(self, ids):
        return self.around(lambda it: self.packed(self.layer(self.table(it))), ids)


def loaded(program):
    return reloaded(program).module()


MODULES = {
    "as it is": lambda program: program.module(),
    "loaded": loaded,
    "decomposed": lambda program: loaded(program.run_decompositions()),
    "unflattened": lambda program: torch.export.unflatten(reloaded(program)),
}
AROUND = [without_gradients, without_autocast, on_a_branch, in_a_loop, for_each_row]


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize("around", [lambda body, ids: body(ids), *AROUND])
def test_a_flip_is_found_in_every_kind_of_graph(around, strict):
    plain, ids = Model(around).requires_grad_(False), torch.tensor([3, 1, 4])
    plain.packed = quantize(plain.packed)
    program = torch.export.export(protect(plain, floats=True), (ids,), strict=strict)
    expected = plain(ids)
    for name, make in MODULES.items():
        module = make(program)
        assert torch.equal(module(ids), expected), name
        verify(module)
        for weight, cause in ("table.weight", "table-row"), ("layer.weight", "weights"):
            raw(module.get_parameter(weight).data)[15, 0, 0] ^= 1
            with pytest.raises(abft.SoftError):
                verify(module)
            assert {it.cause for it in faults_of_a_pass(module)} == {cause}, name
            raw(module.get_parameter(weight).data)[15, 0, 0] ^= 1
        state = {key: it * 2 for key, it in module.state_dict().items() if "packed" not in key}
        before = {key: module.state_dict()[key].clone() for key in state}
        module.load_state_dict(state, strict=False)
        verify(module)
        assert not torch.equal(module(ids), expected)
        module.load_state_dict(before, strict=False)


@pytest.mark.parametrize("how", ["as it is", "loaded", "unflattened"])
def test_a_graph_says_what_it_lacks_of_its_model(how):
    with pytest.warns(UserWarning, match="unprotected"):
        model = protect(
            nn.Sequential(nn.Embedding(9, 4), nn.LayerNorm(4), nn.Linear(4, 1)), floats=True
        )
    ids = torch.tensor([1, 2])
    graph = MODULES[how](torch.export.export(model, (ids,)))
    with pytest.warns(UserWarning, match=r"cannot scrub \['1.weight', '1.bias'\] in a graph"):
        verify(graph)
    with pytest.warns(UserWarning, match="abft::embedding_of: an autograd kernel was not"):
        graph(ids).sum().backward()


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("tracer", ["jit", "make_fx"])
@pytest.mark.parametrize("table", [nn.Embedding, nn.EmbeddingBag])
@pytest.mark.parametrize("how", ["float_tables", "floats"])
def test_a_traced_graph_warns_that_its_table_gets_no_gradient(tracer, table, how):
    model, ids = protect(nn.Sequential(table(9, 4)), **{how: True}), torch.tensor([[1, 2]])
    graph = torch.jit._trace.trace(model, ids) if tracer == "jit" else make_fx(model)(ids)
    with pytest.warns(UserWarning, match="abft::embedding.*an autograd kernel was not"):
        graph(ids).sum().backward()
