"""Graphs from ``convert_pt2e``, on the checked integer kernels."""

import copy

import abft
import numpy as np
import pt2e
import pytest
import torch
from abft.torch import audit, lower, protect, stats, unprotected, verify
from machines.scrubbing import faults_of_a_pass
from test_drop_in import same
from torch import nn

pytestmark = pytest.mark.filterwarnings("error:abft")
DECOMPOSED = torch.ops.quantized_decomposed


def small(kind):
    return pt2e.Bags(48, 20) if kind == "bags" else pt2e.Dense(48, 8)


class Values(torch.fx.Interpreter):
    def __call__(self, *inputs):
        self.run(*inputs)
        return {node.name: value for node, value in self.env.items()}


def exact(node, values, source):
    """The output of a layer, from its integer product, by the formulas of the manual."""
    activations, weight = node.args[0], node.args[1]
    given = [values[it.name] if isinstance(it, torch.fx.Node) else it for it in activations.args]
    scale, zero = np.float32(float(given[1])), int(given[2])
    codes = (
        source if source.dtype is torch.uint8 else activations.args[0].target(source, *given[1:])
    )
    w, scales, zeros = (
        values[it.name] if isinstance(it, torch.fx.Node) else it for it in weight.args[:3]
    )
    product = (codes.long() - zero) @ (w.long() - torch.as_tensor(zeros).view(-1, 1)).T
    step, raw = scale * np.asarray(scales, np.float32), product.numpy().astype(np.float32)
    bias = values[node.args[2].name].numpy() if len(node.args) > 2 else np.float32(0)
    [user], floor = node.users if len(node.users) == 1 else [None], -np.inf
    if user and "relu" in str(user.target):
        [user], floor = user.users if len(user.users) == 1 else [None], 0
    if not user or user.target is not DECOMPOSED.quantize_per_tensor.default:
        # A product of two float32 is exact in float64, so this rounds as a fused multiply-add.
        return np.maximum(raw.astype(np.float64) * step + bias, floor).astype(np.float32)
    _, to, zero, low, high, _ = user.args
    real = raw + (bias / step if step.ndim else bias * (np.float32(1) / step))
    codes = np.rint(np.maximum(real, np.float32(floor)) * (step / np.float32(to))) + zero
    return np.clip(codes, low, high).astype(np.uint8)


@pytest.mark.parametrize("kind", ["bags", "dense"])
@pytest.mark.parametrize("is_dynamic", [False, True])
@pytest.mark.parametrize("reduce_range", [False, True])
@torch.no_grad()
def test_each_layer_is_exact_and_the_model_is_close(kind, is_dynamic, reduce_range):
    model = small(kind)
    graph = pt2e.converted(model, is_dynamic=is_dynamic, reduce_range=reduce_range)
    check(graph, [2 * it if it.is_floating_point() else it for it in model.inputs(33)])


def check(graph, inputs):
    twin, calls = lower(graph), []
    layers = [it for it in twin.modules() if type(it).__name__ == "LoweredLinear"]
    hooks = [it.register_forward_hook(lambda _, x, y: calls.append((x[0], y))) for it in layers]
    ours, theirs = twin(*inputs), graph(*inputs)
    [hook.remove() for hook in hooks]
    nodes = graph.graph.find_nodes(op="call_function", target=torch.ops.aten.linear.default)
    nodes = [it for it in nodes if it.args[1].op != "get_attr"]  # A cross network stays in floats.
    values = Values(graph, garbage_collect_values=False)(*inputs)
    for node, (source, result) in zip(nodes, calls, strict=True):
        if isinstance(scale := node.args[0].args[1], torch.fx.Node):
            chooser = scale.args[0]
            chosen = chooser.target(source, *chooser.args[1:])
            values[scale.name], values[node.args[0].args[2].name] = chosen
        assert np.array_equal(result, exact(node, values, source))
    # Where the two round a tie differently, a code moves by one step, which is under 1% of a range.
    assert (ours - theirs).abs().max() <= 0.02 * theirs.abs().max()
    assert unprotected(twin) == {} and audit(twin, *inputs).checked_share == 1
    return twin, calls


@torch.no_grad()
def test_weights_with_one_scale(monkeypatch):
    from torchao.quantization.pt2e import MinMaxObserver

    def config(original=pt2e.x86.get_default_x86_inductor_quantization_config):
        import dataclasses

        changes = {"qscheme": torch.per_tensor_symmetric, "ch_axis": None}
        weight = dataclasses.replace(
            original().weight, observer_or_fake_quant_ctr=MinMaxObserver, **changes
        )
        return dataclasses.replace(original(), weight=weight)

    monkeypatch.setattr(pt2e.x86, "get_default_x86_inductor_quantization_config", config)
    model = small("bags")
    graph = pt2e.converted(model)
    assert "per_channel" not in graph.code
    twin, calls = check(graph, model.inputs(9))
    assert [x.dtype is torch.uint8 for x, _ in calls] == [False, True, False, True, True]
    assert "quantized_decomposed" not in twin.code and "relu" not in twin.code


@torch.no_grad()
def test_faults_loads_and_copies():
    model = small("bags")
    graph, inputs = pt2e.converted(model), model.inputs(5)
    twin, other = lower(graph, "recover"), lower(pt2e.converted(small("bags")))
    expected, layer = twin(*inputs), twin.get_submodule("top.2.lowered")
    abft.inject.corrupt_next(layer.op)
    assert same(twin(*inputs), expected) and stats(twin)["top.2.lowered"] == abft.Stats(2, 1, 1)
    other.load_state_dict(twin.state_dict())
    for each in (
        other,
        copy.deepcopy(twin),
        torch.compile(twin, fullgraph=True, backend="aot_eager"),
    ):
        assert same(each(*inputs), expected)
    abft.inject.flip_weight(layer.op, 0, 0)
    abft.inject.flip_row(twin.get_submodule("tables.1").op, 0)
    with pytest.raises(abft.SoftError) as caught:
        verify(twin)
    assert {it.module for it in (caught.value, *caught.value.others)} == {
        "tables.1",
        "top.2.lowered",
    }


def test_a_flip_in_a_scale_is_raised_counted_and_scrubbed(caplog):
    twin, inputs = lower(pt2e.converted(small("bags"))), small("bags").inputs(5)
    twin.get_submodule("top.2.lowered").scales[0] *= 2
    for step in lambda: twin(*inputs), lambda: verify(twin), twin.state_dict:
        with pytest.raises(abft.SoftError, match="its scales"):
            step()
    assert stats(twin)["top.2.lowered"].faults == 1
    assert sum(it.name == "abft" for it in caplog.records) == 3
    assert {(it.module, it.cause) for it in faults_of_a_pass(twin)} == {
        ("top.2.lowered", "parameters")
    }


class Odd(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv, self.table = nn.Conv2d(2, 2, 1), nn.EmbeddingBag(9, 4, mode="max")
        self.layer, self.bare = nn.Linear(4, 4), nn.Parameter(torch.randn(4, 4))

    def forward(self, x, indices):
        return self.layer(self.conv(x).flatten(1) + self.table(indices)).tanh() @ self.bare

    def inputs(self, size):
        return torch.rand(size, 2, 2, 1), torch.randint(9, (size, 2))


@torch.no_grad()
def test_the_rest_is_left_and_reported():
    graph, inputs = pt2e.converted(Odd()), Odd().inputs(5)
    with pytest.warns(UserWarning) as caught:
        twin = lower(graph)
    assert "more than sum or average" in str(caught[0].message) and "table" in unprotected(twin)
    assert torch.allclose(twin(*inputs), graph(*inputs), atol=0.02)
    found = {it.operator: it.checked for it in audit(twin, *inputs).entries if it.multiply_adds}
    assert found == {"convolution": False, "table": False, "int8 layer": True, "float layer": True}
    with pytest.warns(UserWarning, match="abft.torch.lower"):
        protect(graph)
    with pytest.raises(TypeError, match="not Odd"):
        lower(Odd())
