"""Attention and sequences in PyTorch: frozen, protected and quantized."""

import copy
import math
import pickle
import warnings

import abft
import pytest
import sequence_rankers
import torch
from abft.torch import audit, freeze, load, protect, quantize, unprotected, verify
from freezing import Of, agree
from torch import nn
from torch.export import Dim
from torch.nn import functional as F

pytestmark = pytest.mark.filterwarnings("ignore")
MOST = 40


def tokens(count, length):
    """Vectors, and which are padding. The first never is."""
    return torch.randn(count, length, 16), torch.arange(length) > torch.randint(length, (count, 1))


def heads(x, count=4):
    return x.unflatten(-1, (count, -1)).transpose(1, 2)


def later(x):
    return torch.ones(x.shape[1], x.shape[1], dtype=torch.bool).triu(1)


def written_out(m, x, hide):
    return hide(heads(x) @ heads(m.key(x)).mT / math.sqrt(4)).softmax(-1) @ heads(x)


def layer(**how):
    return nn.TransformerEncoderLayer(16, 4, 24, batch_first=True, **how)


def operations(frozen):
    return [line for line in str(frozen.op).splitlines() if "computed twice" in line]


sdpa = F.scaled_dot_product_attention
ATTENTION = {
    "plain": lambda m, x, pad: sdpa(heads(x), heads(m.key(x)), heads(x)),
    "one head": lambda m, x, pad: sdpa(x, m.key(x), x[..., :5], scale=0.7, is_causal=True),
    "padding": lambda m, x, pad: sdpa(*[heads(x)] * 3, ~pad[:, None, None]),
    "both masks": lambda m, x, pad: sdpa(*[heads(x)] * 3, ~(pad[:, None, None] | later(x))),
    "additive": lambda m, x, pad: sdpa(*[heads(x)] * 3, m.bias[:, : x.shape[1], : x.shape[1]]),
    "grouped": lambda m, x, pad: sdpa(heads(x), *[heads(x[..., :8], 2)] * 2, enable_gqa=True),
    "one query": lambda m, x, pad: sdpa(x[:, -1:], m.key(x), x, ~pad[:, None]),
    "learned query": lambda m, x, pad: sdpa(m.key.weight[None, :3], x, x),
    "filled": lambda m, x, pad: written_out(m, x, lambda s: s.masked_fill(later(x), -math.inf)),
    "filled twice": lambda m, x, pad: written_out(
        m, x, lambda s: s.masked_fill(pad[:, None, None], -1e9) + later(x) * -1e4
    ),
    "subtracted": lambda m, x, pad: written_out(m, x, lambda s: s - 1e9 * pad[:, None, None]),
    "einsum": lambda m, x, pad: torch.einsum(
        "bqk,bkd->bqd", (torch.einsum("bqd,bkd->bqk", x, m.key(x)) * 0.25).softmax(-1), x
    ),
    "module": lambda m, x, pad: m.mha(x, x, x, pad, attn_mask=later(x))[0],
    "cross": lambda m, x, pad: m.mha(x[:, :1], x, m.key(x), pad, need_weights=False)[0],
    "time first": lambda m, x, pad: m.turned(*[x.transpose(0, 1)] * 3, pad)[0].transpose(0, 1),
    "layer": lambda m, x, pad: m.layer(x, src_key_padding_mask=pad),
    "encoder": lambda m, x, pad: m.encoder(x, later(x), pad, is_causal=True),
    "mask of an encoder": lambda m, x, pad: m.encoder(x, later(x)),
    "decoder": lambda m, x, pad: m.decoder(x[:, :1], x, memory_key_padding_mask=pad),
}


def model_of(function):
    return Of(
        function,
        key=nn.Linear(16, 16),
        bias=torch.randn(4, MOST, MOST),
        mha=nn.MultiheadAttention(16, 4, batch_first=True),
        turned=nn.MultiheadAttention(16, 2, bias=False),
        layer=layer(activation="gelu", norm_first=True),
        encoder=nn.TransformerEncoder(layer(), 2, nn.RMSNorm(16), enable_nested_tensor=False),
        decoder=nn.TransformerDecoderLayer(16, 4, 24, batch_first=True),
    )


@pytest.mark.parametrize("name", ATTENTION)
def test_attention_is_one_step_at_every_length(name):
    frozen = freeze(model := model_of(ATTENTION[name]), tokens(2, 9), max_length=MOST)
    assert any("attention of" in it for it in operations(frozen)), frozen
    for count, length in (3, 1), (1, 2), (5, 16), (2, 23), (2, MOST):
        agree(frozen, model, *tokens(count, length))


@pytest.mark.parametrize("name", ["padding", "filled twice", "subtracted", "module", "cross"])
def test_a_request_that_is_all_masked_or_huge_gives_what_pytorch_does(name):
    frozen, (x, pad) = freeze(model := model_of(ATTENTION[name]), tokens(2, 9)), tokens(4, 9)
    before = frozen(x, pad)
    pad[1], x[2] = True, x[2] * 1e6
    with torch.enable_grad():  # PyTorch's fused kernels have other rules, and no trace has them.
        right = model(x.clone().requires_grad_(), pad).detach()
    after = frozen(x, pad)
    torch.testing.assert_close(after[1], right[1], equal_nan=True)
    assert after[2].isfinite().all() and torch.equal(after[[0, 3]], before[[0, 3]])
    assert frozen.stats.faults == 0


def dice(m, x, pad):
    p = m.norm(x.flatten(0, 1)).view(x.shape).sigmoid()
    return m.alpha * (1 - p) * x + p * x


OTHERS = {
    "layer norm": lambda m, x, pad: F.layer_norm(x.unflatten(2, (2, 8)), (2, 8), eps=0.1),
    "rms norm": lambda m, x, pad: m.alpha * (x * (x.pow(2).mean(-1, keepdim=True) + 1e-6).rsqrt()),
    "gelu": lambda m, x, pad: 0.5 * x * (1 + (x / math.sqrt(2)).erf()) + F.silu(x),
    "sigmoid, mul, add": dice,
    "f32 layer": lambda m, x, pad: m.conv(x.mT).relu(),
    "div": lambda m, x, pad: x.sum(1) / x.shape[1],
    "copy": lambda m, x, pad: torch.cat([x, x, x[:, -1:]], 1).flatten(1),
    "sum [": lambda m, x, pad: x[torch.arange(x.shape[0]), (~pad).sum(1) - 1],
    "max [": lambda m, x, pad: m.mha(x, x, x, average_attn_weights=False)[1],
}


@pytest.mark.parametrize("step", OTHERS)
def test_what_else_sequence_models_have(step):
    parts = {"norm": nn.BatchNorm1d(16), "conv": nn.Conv1d(16, 5, 1), "alpha": torch.randn(16)}
    model = Of(OTHERS[step], mha=nn.MultiheadAttention(16, 4, batch_first=True), **parts)
    frozen = freeze(model, tokens(2, 9), max_length=MOST)
    assert step in str(frozen.op)
    for length in 1, 16, MOST:
        agree(frozen, model, *tokens(3, length))


REFUSED = {
    "does not hold at the length 31": lambda m, x, pad: x if x.shape[1] <= 30 else -x,
    "values of a constant depend": lambda m, x, pad: x / torch.arange(x.shape[1], 0, -1)[:, None],
    "in a way that changes": lambda m, x, pad: x[:, :1].expand(-1, x.shape[1] // 2 + 1, -1),
    "its operators depend": lambda m, x, pad: -x if x.shape[1] == 17 else x,
    "at the length 40": lambda m, x, pad: x + m.key.weight[torch.arange(x.shape[1])],
    "only for the lengths of the example": lambda m, x, pad: (
        m.key(sum(x.unbind(1))) * sum(pad.unbind(1))[:, None]
    ),
}


@pytest.mark.parametrize("words", REFUSED)
def test_a_length_that_cannot_be_free_is_refused(words):
    with pytest.raises(ValueError, match=words):
        freeze(model_of(REFUSED[words]), tokens(2, 9), max_length=MOST)


SHORT = {
    "a branch": (lambda m, x, pad: x if x.shape[1] > 1 else -x, 2),
    "a floor": (lambda m, x, pad: x.sum(1) / max(x.shape[1] - 1, 1), 2),
    "a cap": (lambda m, x, pad: x.sum(1) / min(x.shape[1], 4), 4),
    "a squeeze": (lambda m, x, pad: x.sum(-1).squeeze(), 2),
    "a square": (lambda m, x, pad: (x @ x.mT).squeeze(), 2),
    "all but the first": (lambda m, x, pad: x[:, 1:] * 2, 3),
    "the last three": (lambda m, x, pad: x[:, -3:] * 2, 4),
}


@pytest.mark.parametrize("name", SHORT)
def test_a_short_sequence_is_right_or_is_refused(name):
    (function, bound), example = SHORT[name], tokens(3, 9)
    with pytest.warns(UserWarning, match="refuses sequences shorter than"):
        frozen = freeze(model := model_of(function), example, max_length=MOST)
    assert 1 < (least := frozen.op.min_length) <= bound + 1
    for length in range(1, least):
        with pytest.raises(ValueError, match=f"the length {length}, outside {least}..={MOST}"):
            frozen(*tokens(3, length))
    for length in range(least, MOST + 1):
        for requests in tokens(1, length), tokens(3, length):
            torch.testing.assert_close(frozen(*requests), model(*requests))


def test_a_step_between_the_lengths_that_are_translated_is_refused():
    model = model_of(lambda m, x, pad: x * (x.shape[1] % 16 == 0))
    with pytest.raises(ValueError, match="the length"):
        freeze(model, tokens(3, 9), max_length=MOST)


def test_a_position_before_the_first_is_an_error():
    frozen = freeze(model_of(lambda m, x, pad: x[:, [-3, -1]] * 2), tokens(3, 9), max_length=MOST)
    with pytest.raises(ValueError, match="length"):
        frozen(*tokens(3, 2))


def test_an_encoder_that_may_zero_its_padding_is_warned_of():
    encoder = nn.TransformerEncoder(layer(), 1).eval()
    for convert in lambda it: freeze(it, tokens(2, 5)[0]), lambda it: quantize(it, attention=True):
        with pytest.warns(UserWarning, match="zeros at padded positions"):
            convert(encoder)


def test_a_whole_decoder_takes_a_causal_mask():
    decoder = nn.TransformerDecoder(nn.TransformerDecoderLayer(16, 4, 24, batch_first=True), 1)
    requests = torch.randn(3, 5, 16), torch.randn(3, 6, 16)
    model = Of(lambda m, x, y: m.decoder(x, y, tgt_mask=later(x)), decoder=decoder).eval()
    torch.testing.assert_close(freeze(model, requests)(*requests), model(*requests))


def test_pruned_attention_is_left_whole():
    from torch.nn.utils import prune

    model, x = nn.MultiheadAttention(16, 2).eval(), torch.randn(5, 2, 16)
    right = prune.l1_unstructured(model, "in_proj_weight", 0.5)(x, x, x)[0]
    assert torch.equal(quantize(model, attention=True, inplace=True)(x, x, x)[0], right)


def test_a_free_length_is_saved_described_and_limited(tmp_path):
    model = model_of(ATTENTION["layer"])
    sizes = {0: Dim("batch"), 1: Dim("length", max=MOST)}
    program = torch.export.export(model, tokens(2, 9), dynamic_shapes=((sizes, sizes),))
    with pytest.raises(ValueError, match="give freeze a max_length"):
        freeze(program)
    freeze(program, max_length=MOST).save(tmp_path / "model")
    frozen = pickle.loads(pickle.dumps(load(tmp_path / "model")))
    agree(frozen, model, *tokens(3, 30))
    assert frozen.op.max_length == MOST and frozen.op.outputs["output"].shape == ("length", 16)
    counts = [sum(it.multiply_adds for it in audit(frozen, *tokens(1, n)).entries) for n in (1, 10)]
    assert counts == [n * (16 * (4 * 16 + 2 * 24) + 2 * 16 * n) for n in (1, 10)]
    with pytest.raises(ValueError, match="the length 41, outside 1..=40"):
        frozen(*tokens(1, 41))
    with pytest.raises(ValueError, match=r"\[1, 8\], expected \[batch, 7\]"):
        frozen(tokens(1, 7)[0], tokens(1, 8)[1])
    with pytest.raises(ValueError, match="freeze takes max_length"):
        freeze(model, tokens(2, 9))(*tokens(2, 8))
    with pytest.raises(ValueError, match="max_length is 5000"):
        freeze(model, tokens(2, 9), max_length=5000)


@pytest.mark.parametrize("name", sequence_rankers.NAMES)
def test_the_rankers(name):
    model, most = sequence_rankers.build(name), None if name == "SASRec" else 50
    example, batch = (sequence_rankers.requests(name, it) for it in (2, 30))
    agree(frozen := freeze(model, (example,), max_length=most), model, batch)
    agree(
        frozen,
        sequence_rankers.portable(model),
        sequence_rankers.requests(name, 1, 50 if most is None else 3),
    )
    int8 = quantize(model, attention=True)
    agree(freeze(int8, (example,)), int8, batch, tolerance=0.05)


def test_the_reranker_keeps_its_scores_and_its_order():
    try:
        model, tokenizer = sequence_rankers.reranker()
    except OSError as error:
        pytest.skip(f"Hugging Face cannot be reached: {error}")
    texts = ["Cats purr.", "The Seine flows through Paris.", "Paris is the capital of France."]
    x = dict(
        tokenizer(["what is the capital of france"] * 3, texts, padding=True, return_tensors="pt")
    )
    frozen = freeze(model, kwargs={k: it[:1, :8] for k, it in x.items()}, max_length=512)
    agree(frozen, model, **x)
    scores = freeze(quantize(model), kwargs=x)(**x).logits
    assert scores.flatten().argsort().tolist() == frozen(**x).logits.flatten().argsort().tolist()
    assert scores.argmax() == 2 and not unprotected(frozen)


def test_protect_guards_the_weights_of_attention_and_says_what_it_leaves():
    model = model_of(ATTENTION["layer"])
    with pytest.warns(UserWarning, match="Attention is not checked.*abft.torch.freeze checks"):
        twin = protect(model, floats=True)
    agree(twin, model, *tokens(3, 9), tolerance=0)
    for _, weight in twin.named_parameters():
        bits = torch.Tensor.as_subclass(weight.data, torch.Tensor).numpy().view("u1").reshape(-1)
        bits[-1] ^= 1
        with pytest.raises(abft.SoftError):
            verify(twin)
        bits[-1] ^= 1
    verify(twin)


@pytest.mark.parametrize("name", ["module", "cross", "time first", "layer", "encoder", "decoder"])
def test_quantize_reaches_into_attention_or_says_that_it_did_not(name):
    model, inputs = model_of(ATTENTION[name]), tokens(3, 9)
    with pytest.warns(UserWarning, match="attention=True quantizes the layers inside"):
        quantize(model)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        twin = quantize(model, attention=True)
    assert "Attention is not checked" in str(said[-1].message)
    agree(twin, model, *inputs, tolerance=0.04)
    work = [it for it in audit(twin, *inputs).entries if it.multiply_adds and not it.checked]
    assert all(
        "attention" in it.operator or "bmm" in it.operator or "matmul" in it.operator for it in work
    ), work
    other = quantize(model_of(ATTENTION[name]), attention=True)
    other.load_state_dict(twin.state_dict())
    agree(other, copy.deepcopy(twin), *inputs, tolerance=0)


@pytest.mark.parametrize("batch_first", [False, True])
def test_quantized_attention_takes_all_that_pytorch_does(batch_first):
    plain = nn.MultiheadAttention(16, 4, kdim=6, vdim=5, batch_first=batch_first).eval()
    twin, turn = (
        quantize(plain, attention=True),
        lambda it: it if batch_first else it.transpose(0, 1),
    )
    q, k, v = torch.randn(3, 7, 16), torch.randn(3, 9, 6), torch.randn(3, 9, 5)
    masks = {"key_padding_mask": torch.randn(3, 9), "attn_mask": torch.randn(12, 7, 9)}
    for averages in False, True:
        agree(
            twin,
            plain,
            *map(turn, (q, k, v)),
            **masks,
            average_attn_weights=averages,
            tolerance=0.04,
        )
    agree(
        twin,
        plain,
        q[0],
        k[0],
        v[0],
        masks["key_padding_mask"][0],
        True,
        masks["attn_mask"][:4],
        tolerance=0.04,
    )
    assert type(pickle.loads(pickle.dumps(twin))) is abft.torch.MultiheadAttention
    with pytest.warns(UserWarning, match="add_bias_kv"):
        quantize(nn.MultiheadAttention(16, 4, add_bias_kv=True), attention=True)
