"""Models as other tools leave them, and those of other libraries."""

import copy

import abft
import pytest
import recommenders
import torch
import torchrec
import zoo
from abft.torch import freeze, lower, protect, quantize
from abft.torch._freeze.twins import Twins
from fbgemm_gpu.split_embedding_configs import SparseType
from freezing import Of, agree
from torch import nn
from torch.ao import quantization as ao
from torchrec.inference.modules import quantize_inference_model

pytestmark = pytest.mark.filterwarnings("ignore")
REFUSED = {
    "torch-rechub YoutubeSBC": "youtube_sbc.py",
    "torch-rechub MIND": "aten.randn in capsule",
}


@pytest.mark.parametrize("name", zoo.NAMES)
def test_the_rankers_of_three_libraries(name):
    model, requests = zoo.build(name, zoo.Size(sparse=4, dense=2))
    if name in REFUSED:
        with pytest.raises(ValueError, match=REFUSED[name]):
            freeze(model, requests(2))
        return
    frozen = freeze(model, requests(2))
    # One code of an int8 layer moves if its float input is rounded otherwise.
    agree(frozen, protect(model), *requests(50), tolerance=0.02 if "int8" in name else 2e-5)


def mlp():
    return nn.Sequential(
        nn.Linear(24, 40), nn.ReLU(), nn.Linear(40, 17), nn.ReLU(), nn.Linear(17, 3)
    ).eval()


def same_bits(model, *requests, reference=None):
    """``protect`` has PyTorch's bits, and is exact on a CPU where PyTorch saturates."""
    reference, first = reference or protect(model), [it[:1] for it in requests]
    for source in model, reference:
        agree(freeze(source, tuple(first)), reference, *requests, tolerance=0)


@pytest.mark.parametrize("config", [ao.default_dynamic_qconfig, ao.per_channel_dynamic_qconfig])
def test_dynamic_layers(config):
    same_bits(ao.quantize_dynamic(mlp(), {nn.Linear: config}), torch.randn(70, 3, 24))


def test_a_flip_in_dequantized_weights_gets_no_checksum(monkeypatch):
    def flipped(*arguments):
        (layer := original(*arguments)).weight.data.view(torch.int32)[0, 0] ^= 1
        return layer

    original = Twins._float_layer
    monkeypatch.setattr(Twins, "_float_layer", flipped)
    model = ao.quantize_dynamic(nn.Sequential(nn.Linear(4, 2)), dtype=torch.float16)
    with pytest.raises(abft.SoftError, match="two copies of 0 differ"):
        freeze(model, torch.rand(1, 4))


def test_dynamic_float16_layers():
    model = ao.quantize_dynamic(mlp(), dtype=torch.float16)
    agree(freeze(model, torch.randn(1, 24)), model, torch.randn(70, 24))


class Static(nn.Module):
    def __init__(self):
        super().__init__()
        self.quant, self.dequant, self.layers = ao.QuantStub(), ao.DeQuantStub(), mlp()
        self.side, self.plus, self.join = (
            nn.Linear(24, 3),
            *(nn.quantized.FloatFunctional() for _ in "ab"),
        )

    def forward(self, x):
        x = self.quant(x)
        y = self.layers(x)
        return self.dequant(y), self.dequant(
            self.join.cat([self.plus.add(y, self.side(x)), y], 1).sigmoid()
        )


@pytest.mark.parametrize("is_fused", [False, True])
def test_static_layers(is_fused):
    model, x = Static().eval(), torch.randn(200, 24)
    model = ao.fuse_modules(model, ["layers.0", "layers.1"]) if is_fused else model
    model.qconfig = ao.get_default_qconfig("x86")
    ao.prepare(model, inplace=True)(x)
    reference = protect(model := ao.convert(model))
    for source in model, reference:
        frozen = freeze(source, x[:1])
        assert torch.equal(frozen(x)[0], reference(x)[0])
        agree(frozen, reference, x, tolerance=0.02)
        assert "40 -> 17, relu, to codes" in str(frozen)


def test_static_layers_of_an_fx_graph():
    from torch.ao.quantization.quantize_fx import convert_fx, prepare_fx

    x = torch.randn(200, 24)
    (model := prepare_fx(mlp(), ao.get_default_qconfig_mapping("x86"), (x,)))(x)
    same_bits(convert_fx(model).eval(), x)


@pytest.mark.parametrize(
    "config", [ao.float_qparams_weight_only_qconfig, ao.float_qparams_weight_only_qconfig_4bit]
)
def test_quantized_tables(config):
    parts = {"bag": nn.EmbeddingBag(20, 8, mode="sum"), "table": nn.Embedding(20, 8)}
    model = Of(lambda m, ids: (m.bag(ids), m.table(ids[:, 0].contiguous())), **parts)
    model = ao.quantize_dynamic(model, {nn.EmbeddingBag: config, nn.Embedding: config})
    same_bits(model, torch.randint(20, (70, 5)))


@pytest.mark.parametrize("granularity", ["PerRow", "PerTensor", None])
def test_torchao(granularity):
    from torchao import quantization as tools

    model, x = mlp(), torch.randn(70, 24)
    if granularity is None:
        tools.quantize_(model, tools.Int8WeightOnlyConfig())
        agree(freeze(model, x[:1]), model, x)
        return
    tools.quantize_(
        model,
        tools.Int8DynamicActivationInt8WeightConfig(granularity=getattr(tools, granularity)()),
    )
    same_bits(model, x)
    agree(freeze(torch.export.export(protect(model), (x,))), protect(model), x, tolerance=0)
    with pytest.raises(ValueError, match="freeze the model itself"):
        freeze(torch.export.export(model, (x,)))


def converted(model, inputs, is_dynamic):
    from torchao.quantization.pt2e import quantize_pt2e
    from torchao.quantization.pt2e.quantizer import x86_inductor_quantizer as x86

    config = x86.get_default_x86_inductor_quantization_config(is_dynamic=is_dynamic)
    graph = torch.export.export(model, inputs).module()
    (graph := quantize_pt2e.prepare_pt2e(graph, x86.X86InductorQuantizer().set_global(config)))(
        *inputs
    )
    return quantize_pt2e.convert_pt2e(graph)


@pytest.mark.parametrize("is_dynamic", [False, True])
def test_pt2e(is_dynamic):
    model = Of(
        lambda m, x, ids: m.layers(torch.cat([x, m.bag(ids)], 1)),
        layers=mlp(),
        bag=nn.EmbeddingBag(20, 8),
    )
    inputs = torch.randn(30, 16), torch.randint(20, (30, 3))
    graph = converted(model, inputs, is_dynamic)
    lowered = lower(graph)
    for source in (
        graph,
        lowered,
        torch.export.export(graph, inputs),
        torch.export.export(lowered, inputs),
    ):
        frozen = freeze(source, inputs)
        assert str(frozen).count("int8 layer") == 3
        agree(frozen, lowered, *inputs, tolerance=0.01 * is_dynamic)
        assert frozen(*(it[:7] for it in inputs)).shape == (7, 3)


def tower():
    parts = {
        "layers": mlp(),
        "bag": nn.EmbeddingBag(20, 8),
        "table": nn.Embedding(20, 8),
        "norm": nn.LayerNorm(3),
    }

    def forward(m, x, ids):
        return m.norm(
            m.layers(torch.cat([x @ m.mix, m.bag(ids), m.table(ids[:, 0])], 1)) + m.mix[0, :3]
        )

    return Of(forward, mix=torch.randn(8, 8), **parts), (
        torch.randn(30, 8),
        torch.randint(20, (30, 3)),
    )


CONVERSIONS = {
    "floats": lambda it: protect(it, floats=True),
    "int8": lambda it: quantize(it, embeddings=True),
    "int4 by rows": lambda it: protect(quantize(it, bits=4, per_row=True), floats=True),
}


@pytest.mark.parametrize("name", CONVERSIONS)
@pytest.mark.parametrize("is_exported", [False, True])
def test_protected_models_are_verified_and_left_as_they_are(name, is_exported):
    model, inputs = tower()
    model = CONVERSIONS[name](model)

    def source():
        return torch.export.export(model, inputs) if is_exported else model

    program, counts = source(), abft.torch.stats(model)
    frozen = freeze(program, inputs)
    assert abft.torch.stats(model) == counts
    agree(frozen, model, *inputs, tolerance=2e-5 if name == "floats" else 0.02)
    abft.inject.flip_row(model.bag.op, 19)
    with pytest.raises(abft.SoftError):
        freeze(program, inputs)
    frozen(*inputs)


@pytest.mark.parametrize("part", ["mix", "norm.weight", "layers.2.weight", "table.weight"])
def test_a_flip_while_the_weights_are_copied_is_found(part, monkeypatch):
    model, inputs = tower()
    model, export = protect(model, floats=True), torch.export.export

    def flipping(*args, **kwargs):
        model.get_parameter(part).data.view(torch.int32).numpy().flat[1] ^= 1
        return export(*args, **kwargs)

    monkeypatch.setattr(torch.export, "export", flipping)
    with pytest.raises(abft.SoftError):
        freeze(model, inputs)


def test_it_owns_its_weights():
    model, inputs = tower()
    frozen, before = freeze(model, inputs), copy.deepcopy(model)
    for parameter in model.parameters():
        parameter.data.normal_()
    agree(frozen, before, *inputs)
    abft.torch.verify(frozen)


def features(keys, batch, is_weighted=False):
    lengths = torch.randint(4, (len(keys) * batch,))
    ids = torch.randint(30, (int(lengths.sum()),))
    return torchrec.KeyedJaggedTensor(
        keys, ids, torch.rand(len(ids)) if is_weighted else None, lengths
    )


@pytest.mark.parametrize("kind", [None, torch.int8, torch.quint4x2, torch.half])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_torchrec_collections(kind, is_weighted):
    mean = torchrec.PoolingType.SUM if is_weighted else torchrec.PoolingType.MEAN
    tables = [
        torchrec.EmbeddingBagConfig(30, 8, "one", feature_names=["a", "c"], pooling=mean),
        torchrec.EmbeddingBagConfig(40, 16, "two", feature_names=["b"]),
    ]
    model = Of(
        lambda m, x: m.bags(x).to_dict(), bags=torchrec.EmbeddingBagCollection(tables, is_weighted)
    )
    model = quantize_inference_model(model, quantization_dtype=kind).eval() if kind else model
    for source in model, protect(model, floats=True):
        frozen = freeze(source, features(["c", "b", "a"], 1, is_weighted))
        for keys in ["c", "b", "a"], ["a", "b", "other", "c"]:
            x = features(keys, 20, is_weighted)
            by_offsets = torchrec.KeyedJaggedTensor(
                keys, x.values(), x.weights_or_none(), offsets=x.offsets()
            )
            for each in x, by_offsets:
                # A quantized collection keeps the order of its first call.
                same = x.permute([keys.index(it) for it in "cba"])
                agree(frozen, lambda _, same=same: model(same), each, tolerance=0 if kind else 2e-5)
    with pytest.raises(ValueError, match=r"inputs.0 lacks the features \['b'\]"):
        frozen(features(["a", "c"], 2, is_weighted))
    with pytest.raises(ValueError, match="inputs.0 has (no )?weights, but"):
        frozen(features(keys, 2, not is_weighted))
    abft.inject.flip_row(frozen, 3, name="bags.embedding_bags.two")
    with pytest.raises(abft.SoftError, match="^bags.embedding_bags.two: "):
        abft.torch.verify(frozen)


@pytest.mark.parametrize("output", [SparseType.FP32, SparseType.FP16])
def test_a_table_batched_module_alone(output):
    tbe = recommenders.build("DLRM", 30).sparse_arch.embedding_bag_collection._emb_modules[0]
    tbe.output_dtype = output.as_int()
    model, x = (
        Of(lambda m, ids, offsets: m.tbe(ids, offsets).float(), tbe=tbe),
        features(recommenders.FEATURES, 5),
    )
    inputs, protected = (x.values().int(), x.offsets().int()), protect(model)
    for source in model, protected, torch.export.export(protected, inputs):
        x = features(recommenders.FEATURES, 9)
        agree(freeze(source, inputs), model, x.values().int(), x.offsets().int(), tolerance=0)


def test_a_protected_dlrm_has_one_step_for_its_interaction():
    model = quantize(protect(recommenders.build("DLRM_DCN", 30)), cross_nets=True)
    agree(
        freeze(model, recommenders.requests(1, rows=30)),
        model,
        *recommenders.requests(9, rows=30),
        tolerance=0.02,
    )
    model = protect(recommenders.floats("DLRM", 30), floats=True)
    frozen = freeze(model, recommenders.requests(1, rows=30))
    agree(frozen, model, *recommenders.requests(9, rows=30))
    assert "interaction of [17, 64]" in str(frozen) and "lookup of 16 in 16 tables" in str(frozen)
