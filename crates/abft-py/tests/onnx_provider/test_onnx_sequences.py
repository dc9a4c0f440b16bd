"""Attention, and sequences whose length differs from run to run."""

import warnings

import abft
import numpy as np
import pytest
import torch
from building import RUNTIME, Builder, floats, ours, theirs
from onnx.reference import ReferenceEvaluator
from torch import nn

pytestmark = pytest.mark.filterwarnings("ignore")
INF = float("inf")


def steps(session):
    return str(session.steps())


class Encoder(nn.Module):
    def __init__(self, is_causal):
        super().__init__()
        self.words, self.places, self.is_causal = (
            nn.Embedding(30, 16),
            nn.Embedding(40, 16),
            is_causal,
        )
        self.layer = nn.TransformerEncoderLayer(16, 4, 24, activation="gelu", batch_first=True)
        self.attention, self.norm = nn.MultiheadAttention(16, 2), nn.LayerNorm(16)

    def forward(self, ids):
        length = ids.shape[1]
        later = torch.ones(length, length, dtype=torch.bool).triu(1) if self.is_causal else None
        x = self.words(ids) + self.places.weight[:length]
        x = self.layer(x, later, ids == 0).transpose(0, 1)
        last = self.attention(x[-1:], x, x, ids == 0)[0]
        return self.norm(last[0]) + x.sum(0) / length


def ids(count, length):
    found = np.random.default_rng(length).integers(30, size=(count, length))
    found[:, 0] = 1
    return {"ids": found}


@pytest.mark.parametrize("is_causal", [False, True])
@pytest.mark.parametrize("how", [{}, {"opset_version": 23}, {"dynamo": False}])
def test_what_the_attention_of_pytorch_exports_to(how, is_causal, tmp_path):
    model, path, is_new = Encoder(is_causal).eval(), tmp_path / "model.onnx", "dynamo" not in how
    # The older exporter writes the length of its example into the graph.
    axes = {0: "batch", 1: "length"} if is_new else {0: "batch"}
    sizes = {"dynamic_shapes": [axes]} if is_new else {"dynamic_axes": {"ids": axes}}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        example = (torch.from_numpy(ids(3, 9)["ids"]),)
        torch.onnx.export(model, example, path, input_names=["ids"], verbose=False, **sizes, **how)
    session = ours(path)
    assert steps(session).count("attention of") == 2
    assert "gelu" in steps(session) and steps(session).count("layer norm") == 3
    for length in (1, 2, 17, 40) if is_new else (9,):
        right = model(torch.from_numpy((feeds := ids(5, length))["ids"])).detach()
        np.testing.assert_allclose(session.run(None, feeds)[0], right, atol=1e-5)
    if is_new:
        with pytest.raises(Exception, match="the length is 41, outside 1..=40"):
            session.run(None, ids(1, 41))
        assert abft.Model.from_onnx(path).inputs["ids"].shape == ("length",)


def written_out(b, x, mask):
    logits = b.Div(b.MatMul(x, b.Transpose(x, perm=[0, 2, 1])), 2.0)
    return b.Softmax(b.Add(logits, mask), axis=-1)


def guarded(b, x, mask):
    weights = written_out(b, x, mask)
    return b.MatMul(b.Where(b.IsNaN(weights), 0.0, weights), x)


FORMS = {
    "bare": lambda b, x, mask: b.MatMul(written_out(b, x, mask), x),
    "guarded": guarded,
    "operator": lambda b, x, mask: b.Attention(
        x, x, x, b.Unsqueeze(mask, [1]), q_num_heads=2, kv_num_heads=2
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_row_that_is_all_masked_gives_what_the_runtime_does(form):
    b = Builder(23)
    x, mask = b.input("x", ["batch", "length", 4]), b.input("mask", ["batch", "length", "length"])
    session = ours(model := b.model(FORMS[form](b, x, mask)))
    assert "attention of" in steps(session)
    feeds = {"x": floats(4, 19, 4), "mask": floats(4, 19, 19)}
    feeds["mask"][1, 3], feeds["mask"][:, :, 5], feeds["x"][2] = -INF, -INF, 1e3 * feeds["x"][2]
    feeds["mask"][3, 0, 0] = INF
    # Older versions of the runtime do not follow ONNX in this.
    peer = ReferenceEvaluator(model) if form == "operator" and RUNTIME < (1, 32) else theirs(model)
    with np.errstate(all="ignore"):
        [found], [right] = session.run(None, feeds), peer.run(None, feeds)
    np.testing.assert_allclose(found, right, 1e-4, 1e-5)
    assert np.isnan(found[1, 3]).all() == (form == "bare") and session.stats.faults == 0


def length_of(b, x):
    return b.Gather(b.Shape(x), [1])


ON_SEQUENCES = [
    lambda b, x: b.Slice(x, [-1], [2**62], [1]),
    lambda b, x: b.Gather(b.Concat(x, x, axis=1), -2, axis=1),
    lambda b, x: b.Reshape(b.Tile(x, [1, 2, 1]), [0, -1]),
    lambda b, x: b.Div(x, b.Sqrt(b.Cast(length_of(b, x), to=1))),
    lambda b, x: b.Add(x, b.Slice(floats(12, 4), [0], length_of(b, x), [0])),
    lambda b, x: b.Trilu(b.MatMul(x, b.Transpose(x, perm=[0, 2, 1])), 1, upper=0),
    lambda b, x: b.Conv(b.Transpose(x, perm=[0, 2, 1]), floats(3, 4, 1), floats(3)),
    lambda b, x: b.ReduceMean(x, axes=[1]),
]


@pytest.mark.parametrize("build", ON_SEQUENCES)
def test_operators_along_a_sequence(build):
    b = Builder()
    session = ours(model := b.model(build(b, b.input("x", ["batch", "length", 4]))))
    for length in 1, 2, 12:
        feeds = {"x": floats(3, length, 4)}
        [found], [right] = session.run(None, feeds), theirs(model).run(None, feeds)
        np.testing.assert_allclose(found, right, 1e-5, 1e-6, strict=True)


DECLINED = {
    "what it slices depends": lambda b, x: b.Slice(x, [0], [3], [1]),
    "it slices depends on": lambda b, x: b.Concat(x, b.Slice(x, [1], [2**62], [1]), axis=1),
    "the batch size or on": lambda b, x: b.Mul(
        x, b.Cast(b.Less(b.Add(b.Shape(x, end=1), length_of(b, x)), [8]), to=1)
    ),
    "size or on the length": lambda b, x: b.Mul(
        x, b.Cast(b.Less(b.Mul(length_of(b, x), length_of(b, x)), [10]), to=1)
    ),
    "in steps": lambda b, x: b.Slice(x, [0], [2**62], [1], [2]),
    "or on the length": lambda b, x: b.Slice(x, [0], b.Div(b.Add(length_of(b, x), [1]), [2]), [1]),
    "second free length": lambda b, x: b.Concat(x, b.input("y", ["batch", "other", 4]), axis=1),
    "no recurrent layers": lambda b, x: b.RNN(x, floats(1, 2, 4), floats(1, 2, 2), hidden_size=2),
    "no convolutions": lambda b, x: b.Conv(b.Transpose(x, perm=[0, 2, 1]), floats(3, 4, 2)),
}


@pytest.mark.parametrize("words", DECLINED)
def test_what_would_differ_at_some_length_is_left_to_the_runtime(words):
    b = Builder()
    x = b.Relu(b.input("x", ["batch", "length", 4]))
    model = b.model(b.Tanh(DECLINED[words](b, x)))
    session = ours(model, require_all=False)
    assert words in str(session.coverage)
    for length in 1 + ("convolutions" in words), 7:
        feeds = {it.name: floats(3, length, 4) for it in session.get_inputs()}
        np.testing.assert_allclose(
            session.run(None, feeds), theirs(model).run(None, feeds), 1e-5, 1e-6
        )


def test_what_only_looks_like_dice_keeps_its_meaning():
    def dice(b, x, p, closed, alpha):
        return b.Add(b.Mul(p, x), b.Mul(b.Mul(closed, alpha), x))

    def turned(b, x):
        p = b.Sigmoid(b.ReduceMean(x, axes=[1]))
        return dice(b, x, p, b.Reshape(b.Sub(floats(1) * 0 + 1, p), [0, 4, 2, 1]), floats(4))

    def steep(b, x):
        p = b.Sigmoid(b.Add(x, floats(1) * 0 + 50))
        return dice(b, x, p, b.Sub(floats(1) * 0 + 1, p), floats(1) * 0 + 1e8)

    for build in turned, steep:
        b, feeds = Builder(), {"x": floats(3, 4, 2, 4)}
        model = b.model(build(b, b.input("x", ["batch", 4, 2, 4])))
        found, right = (it(model).run(None, feeds) for it in (ours, theirs))
        np.testing.assert_allclose(found, right, 1e-5, 1e-5)


def test_a_trained_embedder():
    hub = pytest.importorskip("huggingface_hub")
    try:
        paths = [
            hub.hf_hub_download("Xenova/all-MiniLM-L6-v2", f"onnx/{it}.onnx")
            for it in ("model", "model_quantized")
        ]
    except OSError as error:
        pytest.skip(f"Hugging Face cannot be reached: {error}")
    words = np.array([[101, 3000, 2003, 1996, 3007, 1997, 2605, 102], [101, 8870, 102, *[0] * 5]])
    feeds = {"input_ids": words, "attention_mask": np.sign(words), "token_type_ids": 0 * words}
    [right], sessions = theirs(paths[0]).run(None, feeds), [ours(it) for it in paths]
    np.testing.assert_allclose(sessions[0].run(None, feeds)[0], right, atol=2e-5)
    found = sessions[1].run(None, feeds)[0]
    assert np.corrcoef(found[words > 0].ravel(), right[words > 0].ravel())[0, 1] > 0.98
    for session in sessions:
        counts = [steps(session).count(it) for it in ("attention of", "layer norm", "  gelu [")]
        assert counts == [6, 13, 6]
