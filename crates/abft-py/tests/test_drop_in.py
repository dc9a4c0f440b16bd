"""Each kind of protected module, against the module that it replaces."""

import copy
import functools
import io
import re
import subprocess
import sys
import threading
from pathlib import Path

import abft
import pytest
import torch
from abft.torch import ProtectedModule, protect, quantize, refresh, unprotected
from test_torch import dynamic, static, table
from torch import nn
from torchao import quantization as torchao

pytestmark = pytest.mark.filterwarnings("error:abft")

FLOATS = [torch.float32, torch.float16, torch.bfloat16]


def same(ours, theirs):
    return ours.dtype == theirs.dtype and torch.equal(ours, theirs)


def int8(dtype=torch.float32, bias=True, **arguments):
    model = nn.Sequential(nn.Linear(37, 20, bias)).to(dtype)
    config = torchao.Int8DynamicActivationInt8WeightConfig(set_inductor_config=False, **arguments)
    torchao.quantize_(model, config)
    return model


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize(
    "arguments", [{}, {"bias": False}, {"granularity": torchao.PerTensor()}, {"reduce_range": True}]
)
def test_torchao(dtype, arguments):
    model = int8(dtype, **arguments)
    twin, other = protect(model), protect(int8(dtype, **arguments))
    other.load_state_dict(twin.state_dict())
    for x in [torch.randn(50, 37), torch.randn(2, 3, 37) * 90, torch.zeros(1, 37)]:
        assert same(twin(x.to(dtype)), model(x.to(dtype)))
        assert same(other(x.to(dtype)), model(x.to(dtype)))
    assert same(twin[0].weight.clone(), model[0].weight.dequantize())
    x = torch.ones(1, 37, dtype=dtype)
    twin[0]._target.derived[0].view(torch.int32)[-1, 3] ^= 1
    with pytest.raises(abft.SoftError, match="^0: .*scales"):
        twin(x)
    assert same(twin(x), model(x))
    abft.inject.flip_weight(twin[0].op, 3, 5)
    with pytest.raises(abft.SoftError):
        twin(x)
    assert twin[0].stats.faults == 2

    twin = protect(model, "recover")
    twin(x)
    twin[0]._target.derived[0].view(torch.int32)[-1, 3] ^= 1 << 22
    assert same(twin(x), model(x)) and twin[0].stats == abft.Stats(2, 1, 1)


def test_a_weight_only_layer_of_torchao_is_reported():
    model = nn.Sequential(nn.Linear(8, 4))
    torchao.quantize_(model, torchao.Int8WeightOnlyConfig(set_inductor_config=False))
    with pytest.warns(UserWarning, match="activations are not quantized"):
        assert list(unprotected(protect(model))) == ["0"]


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("mode", ["sum", "mean"])
@pytest.mark.parametrize("padding_idx", [None, 3])
@pytest.mark.parametrize("last", [False, True])
def test_float_bags(dtype, mode, padding_idx, last):
    module = nn.EmbeddingBag(9, 37, mode=mode, padding_idx=padding_idx, include_last_offset=last)
    twin = protect(module.to(dtype), float_tables=True)
    indices, offsets = torch.randint(9, (600,)), torch.tensor([0, 0, 1, 8, 19, 22, 301, 600])
    calls = [(indices, offsets), (indices.int(), offsets.int()), (indices.view(200, 3),)]
    if mode == "sum":
        weights = torch.randn(1200).to(dtype)
        calls += [(indices, offsets, weights[:600]), (indices, offsets, weights[::2])]
        calls += [(indices.view(200, 3), None, weights[:600].view(200, 3))]
    for arguments in calls:
        assert same(twin(*arguments), module(*arguments))
    twin.weight.data.view(torch.uint8)[4, 0] ^= 1
    for arguments in calls:
        with pytest.raises(abft.SoftError):
            twin(*arguments)


@pytest.mark.parametrize("dtype", FLOATS)
def test_a_float_table_follows_deliberate_changes(dtype):
    module, indices = nn.Embedding(9, 5).to(dtype), torch.arange(9).view(3, 3)
    twin = protect(module, float_tables=True)
    assert isinstance(twin, nn.Embedding) and same(twin(input=indices), module(indices))
    new = torch.randn(9, 5).to(dtype)
    for change in [
        lambda it: it.load_state_dict({"weight": new}),
        lambda it: it.load_state_dict({"weight": new * 2}, assign=True),
        lambda it: setattr(it, "weight", nn.Parameter(new * 3)),
        lambda it: (it.weight.data.mul_(2), refresh(it)),
        lambda it: it.share_memory(),
        lambda it: it.double().half(),
    ]:
        change(twin), change(module)
        twin.weight.data.view(torch.uint8)[8, 0] ^= 1
        for reads in [lambda: twin(indices), twin.state_dict, twin.float]:
            with pytest.raises(abft.SoftError):
                reads()
        twin.weight.data.view(torch.uint8)[8, 0] ^= 1
        assert same(twin(indices), module(indices))


@pytest.mark.parametrize("dtype", [*FLOATS, torch.float64])
def test_quantized_modules_keep_the_type_and_the_weights(dtype):
    model = nn.Sequential(nn.Embedding(9, 8, padding_idx=0), nn.Linear(8, 4)).to(dtype)
    twin, indices = quantize(model, embeddings=True), torch.tensor([[0, 3, 8]])
    torch.testing.assert_close(twin(indices), model(indices), atol=0.05, rtol=0)
    for ours, theirs in zip(twin, model, strict=True):
        assert isinstance(ours.weight, torch.Tensor) and ours.weight.dtype == dtype
        torch.testing.assert_close(ours.weight.data.clone(), theirs.weight, atol=0.03, rtol=0)
    torch.testing.assert_close(twin[1].bias.clone(), model[1].bias)
    assert twin[0].padding_idx == 0 and twin.half()(indices).dtype == torch.float16
    with pytest.raises(RuntimeError, match="cannot change"):
        twin[1].weight.data.zero_()
    for use in [nn.functional.linear, lambda x, weight: x @ weight.T]:
        with pytest.warns(UserWarning, match="not checked"):
            use(torch.ones(8).half(), twin[1].weight)
    abft.inject.flip_row(twin[0].op, 3)
    with pytest.raises(abft.SoftError):
        twin(indices)


def test_modules_of_torch_ao_keep_their_methods():
    for module in [dynamic().top[1], static()[1].top[0]]:
        twin = protect(module)
        assert torch.equal(twin.weight().dequantize(), module.weight().dequantize())
        assert twin.bias() is module.bias() is None or torch.equal(twin.bias(), module.bias())
    for module in [table(nn.EmbeddingBag, 4, mode="sum"), table(nn.Embedding, 8)]:
        ours, theirs = protect(module).weight().dequantize(), module.weight().dequantize()
        # PyTorch gives the 4-bit scales from before it rounded them to float16.
        torch.testing.assert_close(ours, theirs, atol=0.01, rtol=0)


def test_a_table_of_many_parts_is_read_whole_and_left_whole():
    floats, bags = nn.EmbeddingBag(20_000, 128, mode="sum"), torch.arange(20_000)[:, None]
    floats.qconfig = torch.ao.quantization.float_qparams_weight_only_qconfig
    module = torch.ao.nn.quantized.EmbeddingBag.from_float(floats)
    codes, twin = module.weight().int_repr(), protect(module)
    assert same(twin(bags), module(bags)) and same(module.weight().int_repr(), codes)
    whole = abft.EmbeddingBag.quantize(floats.weight.detach())
    assert quantize(floats).op.to_bytes() == whole.to_bytes()


class Hooked(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.seen = nn.Linear(4, 4), []
        self.layer.tag = {"owner": "ads"}
        self.layer.register_buffer("steps", torch.tensor(3))
        self.layer.register_forward_hook(self.note)
        self.layer.register_forward_pre_hook(functools.partial(Hooked.note, self))

    def note(self, *_):
        self.seen.append(1)


def test_hooks_and_attributes_are_kept():
    model, outside = Hooked(), Hooked()
    model.layer.register_forward_hook(outside.note)
    twin = quantize(model)
    twin.layer(torch.rand(4))
    assert (model.seen, twin.seen, outside.seen) == ([], [1, 1], [1])
    assert (twin.layer.tag, twin.state_dict()["layer.steps"]) == ({"owner": "ads"}, 3)


def test_what_cannot_be_converted_stops_nothing_else():
    model = nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 4), nn.Linear(4, 4))
    model[0].forward = torch.neg
    model[1].weight.data[0, 0] = torch.nan
    with pytest.warns(UserWarning, match="0 .*forward was replaced.*, 1 .*NaN"):
        twin = quantize(model)
    assert twin[0].forward is torch.neg and isinstance(twin[2], ProtectedModule)
    with pytest.raises(ValueError, match="bits is 3"):
        quantize(nn.EmbeddingBag(4, 4), bits=3)


def test_a_layer_beyond_the_limits_stops_nothing_else():
    model = nn.Sequential(nn.Linear(1, 262_145), nn.Linear(4, 4))
    with pytest.warns(UserWarning, match="0 .*262145"):
        twin = quantize(model)
    assert list(unprotected(twin)) == ["0"] and isinstance(twin[1], ProtectedModule)


@pytest.mark.parametrize(
    ("setup", "words"),
    [
        ("import os; os.environ['ABFT_BACKEND'] = 'avx3'", "ValueError: .*avx3"),
        ("torch.__version__ = '2.9.1+cpu'", "ImportError: .*2.14.1 or later, not 2.9.1"),
    ],
)
def test_a_bad_environment_is_an_error(setup, words):
    code = f"import torch; {setup}; import abft.torch; abft.torch.quantize(torch.nn.Linear(4, 4))"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert re.search(words, run.stderr)


def test_a_weight_that_is_assigned_at_the_same_address_is_taken():
    twin = protect(nn.Embedding(5, 4), float_tables=True)
    twin.weight = nn.Parameter(twin.weight.data.mul_(2)[:3])
    assert same(twin(torch.tensor([2])), twin.weight.data[2:])
    with pytest.raises(IndexError):
        twin(torch.tensor([3]))


def test_a_model_with_a_lock_is_converted_in_place():
    model = Hooked()
    model.lock, model.layers = threading.Lock(), [model.layer]
    with pytest.raises(TypeError, match="inplace=True"):
        quantize(model)
    assert type(model.layer) is nn.Linear and quantize(model, inplace=True) is model
    abft.inject.flip_weight(model.layer.op, 0, 0)
    with pytest.raises(abft.SoftError, match="^layer: "):
        model.layers[0](torch.ones(4))
    assert model.seen == [1]


def floats():
    return nn.Sequential(nn.EmbeddingBag(9, 8), nn.Linear(8, 4))


@pytest.mark.parametrize("assign", [False, True])
def test_a_skeleton_takes_weights_and_settings(assign):
    model, bags = quantize(floats(), per_row=True), torch.randint(9, (5, 2))
    with torch.device("meta"):
        skeleton = copy.deepcopy(quantize(floats()))
        lookup = protect(nn.Embedding(9, 8), float_tables=True)
    with pytest.raises(RuntimeError, match="meta"):
        skeleton(bags)
    state = {"weight": torch.rand(9, 8)}
    for each, saved in [(skeleton, model.state_dict()), (lookup, state)]:
        (each if assign else each.to_empty(device="cpu")).load_state_dict(saved, assign=assign)
    assert skeleton[1].per_row and same(skeleton(bags), model(bags))
    assert same(lookup(bags), state["weight"][bags])


def test_inputs_are_validated_and_stay_resizable():
    twin, bags, x = (
        quantize(nn.EmbeddingBag(9, 8, mode="sum")),
        torch.ones(2, 3).long(),
        torch.ones(8),
    )
    with pytest.raises(ValueError, match=r"\(3, 2\).*\(2, 3\)"):
        twin(bags, per_sample_weights=torch.ones(3, 2))
    twin(bags), quantize(nn.Linear(8, 2))(x)
    assert (len(bags.resize_(900)), len(x.resize_(900))) == (900, 900)


@pytest.mark.parametrize("name", ["static", "dynamic", "bag", "lookup", "floats"])
def test_what_release_0_1_0_saved(name):
    from data.make import models

    path = Path(__file__).parent / "data/release-0.1.0.pt"
    pickled, state, x, expected = torch.load(path, weights_only=False)[name]
    fresh, legacy = models()[name][0], io.BytesIO()
    fresh.load_state_dict(state)
    torch.save(pickled, legacy, _use_new_zipfile_serialization=False)
    for model in [pickled, fresh, torch.load(io.BytesIO(legacy.getvalue()), weights_only=False)]:
        assert same(model(x), expected) and unprotected(model) == {}


@pytest.mark.parametrize("name", ["torchao", "float_bag", "float_lookup", "tbe", "interaction"])
def test_what_release_0_1_1_saved(name):
    from data.make import later_models

    path = Path(__file__).parent / "data/release-0.1.1.pt"
    pickled, state, inputs, expected = torch.load(path, weights_only=False)[name]
    fresh = later_models()[name][0]
    fresh.load_state_dict(state)
    # Like FBGEMM's own, a bare TBE has no rows in its state_dict.
    for model in [pickled] if name == "tbe" else [pickled, fresh]:
        assert same(model(*inputs), expected) and model.stats.checks == 1
