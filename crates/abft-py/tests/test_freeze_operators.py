"""The many ways to spell a ranker, each against PyTorch's own result."""

import math

import abft
import pytest
import torch
from abft.torch import freeze
from freezing import Of, agree
from torch import nn
from torch.nn import functional as F

PAIRS, ABOVE = torch.triu_indices(4, 4, 1), torch.ones(4, 4).triu(1).bool()


def written(x):
    out = x.new_zeros(x.shape[0], 3, 6)
    out[:, 0], out[:, 1:, :2] = x[:, 1], x[:, :2, 2:4]
    out[:, 2] += x[:, 3]
    return out


def partly_written(m, x):
    factors = torch.empty(3000)
    factors[:6] = m.w[:, 0]
    return (x.repeat(1, 1, 500) * factors)[..., :6]


def written_through_a_view(x):
    y = x * 2
    y[:, 1].relu_()
    copy = y.transpose(1, 2).reshape(-1, 24).neg_()
    return y, copy


def in_place(x):
    y = x + 1
    y *= x
    return y.clamp_(max=2).unsqueeze_(1).masked_fill_(x[:, None] < -1, 3.0)


def without_gradients(x):
    with torch.no_grad():
        y = x.exp()
    with torch.autocast("cpu", enabled=False):
        return y + x


def stacked_batches(m, x):
    first, second = m.layer(torch.cat([x[:, 0], x[:, 1]])).chunk(2)
    return first * second


def norm(kind, size):
    module = kind(size)
    for tensor in module.state_dict().values():
        if tensor.is_floating_point():
            tensor.uniform_(0.5, 2)
    return module


ACTIVATIONS = """ReLU ReLU6 LeakyReLU PReLU ELU CELU SELU GELU SiLU Mish Softplus Softsign Sigmoid
    LogSigmoid Tanh Hardtanh Hardsigmoid Hardswish Tanhshrink Identity Dropout GLU""".split()

# Each takes x of [batch, 4, 6].
FLOATS = {
    "activations": lambda m, x: [it(x) for it in m.activations],
    "gelu by tanh": lambda m, x: [F.gelu(x, approximate="tanh"), F.threshold(x, 0.1, 2.0)],
    "norms": lambda m, x: [
        m.batch(x),
        m.flat(x.flatten(1)),
        m.layer_norm(x),
        m.rms(x),
        m.slopes(x),
    ],
    "normalize": lambda m, x: [F.normalize(x, dim=-1), F.normalize(x, p=1), x.norm(dim=(1, 2))],
    "distances": lambda m, x: [
        F.cosine_similarity(x[:, 0], x[:, 1]),
        F.pairwise_distance(x[:, 0], x[:, 1]),
        torch.linalg.norm(x, ord=math.inf, dim=1),
    ],
    "functions": lambda m, x: [
        *(it(x) for it in (torch.exp, torch.expm1, torch.erf, torch.sign, torch.neg, torch.square)),
        *(it(x) for it in (torch.floor, torch.ceil, torch.round, torch.trunc, torch.reciprocal)),
        *(it(x.abs()) for it in (torch.log, torch.log1p, torch.log2, torch.sqrt, torch.rsqrt)),
        torch.log1p(x.abs() * 1e-9),
        torch.logit(x.sigmoid(), 1e-3),
    ],
    "powers": lambda m, x: [x**2, x**3, x.abs() ** 0.5, x.abs() ** -1.5, x**0, 2**x],
    "arithmetic": lambda m, x: [
        1 - x,
        2 / x,
        torch.add(x, m.w[:, 0], alpha=2),
        torch.addcmul(x, x, x[:, :1], value=0.5),
        torch.lerp(x, x[:, :1], x.sigmoid()),
        torch.max(x, x[..., :1]).clamp(min=-0.5).clamp(max=m.w[:, 0].abs()),
    ],
    "choices": lambda m, x: [
        torch.where((x > 0) & ~(x >= 1) | (x <= -1), x, -x * 2),
        x.masked_fill(x < 0, -math.inf).softmax(-1).nan_to_num(),
        torch.where(x.isnan(), 0.0, x.log()).nan_to_num(1.0),
        (x > 0).sum(1) / (x != 0).any(1).float(),
    ],
    "reductions": lambda m, x: [
        x.sum((1, 2)),
        x.mean(1, keepdim=True),
        x.max(2).values,
        x.amin(-2),
        x.var(1),
        x.std(2, unbiased=False, keepdim=True),
        x.prod(1),
        x.logsumexp(2),
        x.log_softmax(1),
        x.argmax(1).float(),
    ],
    "best": lambda m, x: [
        x[torch.arange(x.shape[0]), x[..., 0].argmax(1)],
        x.gather(2, x.argmin(2, keepdim=True)),
    ],
    "interactions": lambda m, x: [
        torch.bmm(x, x.transpose(1, 2))[:, PAIRS[0], PAIRS[1]],
        (x[:, [0, 0, 1]] * x[:, [1, 2, 2]]).sum(-1),
        torch.einsum("bfd,bgd->bfg", x, x).triu(1).flatten(1),
        (x @ x.mT).flatten(1).index_select(1, PAIRS[0] * 4 + PAIRS[1]),
        (x @ x.mT).tril(),
        abft.torch.interact(x[:, 1:], dense=x[:, 0], copy_dense=True),
    ],
    "constant masks": lambda m, x: [
        (x @ x.mT)[:, ABOVE],
        x[:, m.w[:4, 0] > m.w[:4, 0].min()].sum(1),
        (x @ x.mT)[:, torch.ones(4, 4, dtype=torch.bool).tril()],
        (x @ x.mT).masked_select(ABOVE).view(-1, 6),
        torch.masked_select(x[..., :4], ABOVE[None, :1]).view(x.shape[0], -1),
    ],
    "products": lambda m, x: [
        x @ m.w,
        m.w.T @ x.mT,
        x @ m.w[:, 0],
        torch.addmm(m.w[0], x[:, 0], m.w),
        torch.addmm(x[:, 0, :3], x[:, 0], m.w, alpha=2),
        torch.baddbmm(x[..., :4], x, x.mT, beta=0.5),
        torch.tensordot(x, m.experts, ([1, 2], [0, 1])),
        m.bilinear(x[:, 0], x[:, 1]),
        F.linear(x, m.w.T * 2, x[..., :3]),
    ],
    "einsum": lambda m, x: [
        torch.einsum("bfd,fde->bfe", x, m.experts),
        torch.einsum("bd,fde->fbe", x[:, 0], m.experts),
        torch.einsum("bfd,bf->bd", x, x[..., 0]),
        torch.einsum("bfd,de,bge->bfg", x, m.w, x[..., :3]),
        torch.einsum("bi,bj->bij", x[:, 0], x[:, 1]),
    ],
    "moves": lambda m, x: [
        x.permute(2, 0, 1) + 1,
        x.view(-1, 6).relu(),
        m.layer(x.reshape(-1, 6)).view(x.size(0), -1),
        x.view(-1, 2, 2, 2, 3, 1).permute(0, 4, 2, 1, 3, 5).flatten(1),
        x[:, ::2, 1:-1].flip(1).roll(1, 2),
        torch.stack(x.unbind(1), -1),
        torch.stack(x.chunk(2, 2)).sum(0),
        torch.cat([x[:, :0], x, m.w[:, 0].expand(x.shape[0], 1, -1)], 1),
        x.repeat(1, 2, 1).repeat_interleave(2, 2),
        F.pad(x, (1, -2, 0, 1), value=2.0),
        x[..., :4].diagonal(dim1=1, dim2=2),
        m.w[None].repeat(x.shape[0], 1, 1) + torch.ones_like(x[:, :1, :3]),
    ],
    "squeeze": lambda m, x: x.sum((1, 2), keepdim=True).squeeze().sigmoid(),
    "stacked batches": stacked_batches,
    "assignment": lambda m, x: written(x),
    "a constant that is partly written": partly_written,
    "a write through a view": lambda m, x: written_through_a_view(x),
    "in place": lambda m, x: in_place(x),
    "blocks": lambda m, x: without_gradients(x),
    "a number in a weight": lambda m, x: x / m.w[0, 0].item() + m.w.sum(),
}


def with_weights(function):
    return Of(
        function,
        activations=nn.ModuleList(getattr(nn, it)() for it in ACTIVATIONS),
        batch=norm(nn.BatchNorm1d, 4),
        flat=norm(nn.BatchNorm1d, 24),
        layer_norm=norm(nn.LayerNorm, 6),
        rms=norm(nn.RMSNorm, 6),
        slopes=norm(nn.PReLU, 4),
        layer=nn.Linear(6, 5),
        bilinear=nn.Bilinear(6, 6, 2),
        w=torch.randn(6, 3),
        experts=torch.randn(4, 6, 2),
    )


@pytest.mark.parametrize("name", FLOATS)
def test_floats(name):
    model = with_weights(FLOATS[name])
    frozen = freeze(model, torch.randn(1, 4, 6))
    for batch in 1, 2, 60:
        agree(frozen, model, 3 * torch.randn(batch, 4, 6))


@pytest.mark.parametrize("batch", [1, 4, 6])
@pytest.mark.parametrize("name", ["norms", "products", "einsum", "interactions", "assignment"])
def test_a_program_of_one_batch_size_takes_any(name, batch):
    model = with_weights(FLOATS[name])
    frozen = freeze(torch.export.export(model, (torch.randn(batch, 4, 6),)))
    agree(frozen, model, torch.randn(9, 4, 6))


def test_a_model_that_was_built_in_inference_mode():
    with torch.inference_mode():
        model = with_weights(FLOATS["products"])
    agree(freeze(model, torch.randn(1, 4, 6)), model, torch.randn(9, 4, 6))


def test_what_is_not_finite_stays_in_its_request():
    model = with_weights(
        lambda m, x: FLOATS["choices"](m, x)[:3] + [x.argmax(2).float(), m.layer(x)]
    )
    x = torch.randn(4, 4, 6)
    x[1, 0, 2], x[2, 1, 0] = math.nan, -math.inf
    agree(freeze(model, x), model, x)


def masked_mean(m, ids, mask):
    return (m.table(ids) * mask.unsqueeze(-1)).sum(1) / mask.sum(1, keepdim=True).clamp(min=1)


def offsets(ids):
    return torch.arange(0, ids.numel(), ids.shape[1])


# Each takes ids of [batch, 5] below 20, and weights of that shape.
IDS = {
    "columns": lambda m, ids, w: torch.stack([m.table(ids[:, at]) for at in range(5)], 1),
    "offsets into one table": lambda m, ids, w: m.table(
        ids // 5 + ids.new_tensor([0, 4, 8, 12, 16])
    ),
    "hashes": lambda m, ids, w: [
        m.table((ids[:, 0] * 6364136223846793005 + ids[:, 1]) % 20),
        m.table((ids.int() * 1103515245).remainder(19)),
        m.table((ids - 10).abs() & 7),
        m.table(torch.fmod(ids - 10, 3) + 2),
    ],
    "padding of -1": lambda m, ids, w: [
        masked_mean(m, (ids - 1).clamp(min=0), ids - 1 >= 0),
        m.table(torch.where(ids > 9, ids, 0)),
        m.table(ids.masked_fill(ids == ids[:, :1], 3)),
    ],
    "masks": lambda m, ids, w: [
        masked_mean(m, ids, ids.ne(0).float()),
        masked_mean(m, ids, (ids > 5).long()),
        masked_mean(m, ids, torch.arange(5) < ids[:, :1] % 6),
        m.table(ids).masked_fill((ids == 0)[..., None], -1e9).max(1)[0],
    ],
    "ids as numbers": lambda m, ids, w: [
        ids.float().log1p(),
        ids * w,
        ids / 3,
        torch.cat([ids, w], 1),
    ],
    "narrow types": lambda m, ids, w: [
        it.float()
        for x in ((ids * 64).byte(), (ids * 64).char(), (ids > 5).byte())
        for it in (x.abs(), x.amin(1), x.argmin(1), x.fmod(7))
    ],
    "one hot": lambda m, ids, w: [F.one_hot(ids, 20).float(), F.one_hot(ids % 5, 5).sum(1) * w],
    "ids in floats": lambda m, ids, w: m.table(torch.cat([w[:, 3:], w[:, :1]], 1).long()),
    "moved ids": lambda m, ids, w: m.table(torch.cat([ids[:, [4, 0]], ids[:, :1]], 1).T).sum(0),
    "indexing": lambda m, ids, w: [
        m.table.weight[ids - 10],
        m.table.weight.index_select(0, ids[:, 0]),
        F.embedding(ids, F.normalize(m.table.weight)) + m.table(torch.arange(5)),
        m.table(ids[:, 0]) @ m.table.weight.T,
    ],
    "bags": lambda m, ids, w: [
        *(F.embedding_bag(ids, m.table.weight, mode=it) for it in ("sum", "mean", "max")),
        *(
            F.embedding_bag(ids % 2, m.table.weight, mode=it, padding_idx=0)
            for it in ("mean", "max")
        ),
        F.embedding_bag(ids, m.table.weight, mode="sum", per_sample_weights=w),
        F.embedding_bag(
            ids, m.table.weight, mode="sum", per_sample_weights=w.exp(), padding_idx=-1
        ),
        F.embedding_bag(ids.view(-1), m.table.weight, offsets(ids)),
        F.embedding_bag(ids[:, 0], m.table.weight, torch.arange(ids.shape[0])),
        F.embedding_bag(ids[:, :4].reshape(-1, 2), m.table.weight).view(-1, 16),
    ],
    "16-bit tables": lambda m, ids, w: [m.half_table(ids).float(), m.bfloat_table(ids).float()],
}


@pytest.mark.parametrize("name", IDS)
def test_ids(name):
    tables = {
        f"{it}_table": nn.Embedding(20, 8).to(dtype)
        for it, dtype in (("half", torch.half), ("bfloat", torch.bfloat16))
    }
    model = Of(IDS[name], table=nn.Embedding(20, 8), **tables)
    frozen = freeze(model, (torch.randint(20, (1, 5)), torch.rand(1, 5)))
    for batch in 1, 3, 60:
        agree(frozen, model, torch.randint(20, (batch, 5)), 5 * torch.rand(batch, 5))


def bags(count, last=False):
    lengths = torch.randint(4, (count,))
    ends = F.pad(lengths.cumsum(0), (1, 0))
    return (
        torch.randint(20, (int(ends[-1]),)),
        ends if last else ends[:-1],
        torch.rand(int(ends[-1])),
    )


JAGGED = {
    "starts": (False, lambda m, ids, at, w: F.embedding_bag(ids, m.rows, at)),
    "padding": (
        False,
        lambda m, ids, at, w: F.embedding_bag(ids.long(), m.rows, at, padding_idx=3),
    ),
    "weights": (
        False,
        lambda m, ids, at, w: F.embedding_bag(ids, m.rows, at, mode="sum", per_sample_weights=w),
    ),
    "the last offset": (
        True,
        lambda m, ids, at, w: F.embedding_bag(ids, m.rows, at, include_last_offset=True),
    ),
    "all but the last": (True, lambda m, ids, at, w: F.embedding_bag(ids, m.rows, at[:-1])),
}


@pytest.mark.parametrize("name", JAGGED)
@pytest.mark.parametrize("is_exported", [False, True])
def test_jagged_bags(name, is_exported):
    last, function = JAGGED[name]
    model, example = Of(function, rows=torch.randn(20, 8)), bags(5 if is_exported else 1, last)
    frozen = freeze(torch.export.export(model, example)) if is_exported else freeze(model, example)
    for batch in 1, 2, 60:
        agree(frozen, model, *bags(batch, last))


def test_two_features_share_their_offsets():
    model = Of(lambda m, a, b, at: m.bag(a, at) * m.bag(b, at), bag=nn.EmbeddingBag(20, 8))
    ids, starts, _ = bags(30)
    agree(freeze(model, (ids[:0], ids[:0], starts[:1])), model, ids, 19 - ids, starts)


def count_calls(m, x):
    m.calls.add_(1)
    return x * 2


REFUSED = {
    "mixes the requests": [
        lambda m, x: x - x.mean(0),
        lambda m, x: x.softmax(0),
        lambda m, x: x @ x.T @ x,
        lambda m, x: x.flip(0),
        lambda m, x: x.roll(6, 0),
        lambda m, x: x.roll(36),
        lambda m, x: x + x[0],
        lambda m, x: x / x.max(),
    ],
    "batch size": [
        lambda m, x: x / x.shape[0],
        lambda m, x: x * x.shape[0] ** 0.5,
        lambda m, x: x if x.shape[0] < 100 else -x,
        lambda m, x: x if x.shape[0] != 64 else -x,
        lambda m, x: torch.stack([row * 2 for row in x]),
        lambda m, x: x + torch.arange(x.shape[0])[:, None],
    ],
    "only one batch size": [
        lambda m, x: x / len(x),
        lambda m, x: torch.stack([it.exp() for it in x]),
    ],
    "control flow depends on the batch": [lambda m, x: x.exp() if len(x) > 2000 else x.tanh()],
    "otherwise for one request": [lambda m, x: x.exp() if x.shape[0] == 1 else x.tanh()],
    "depends on data": [
        lambda m, x: x if x.sum() > 0 else -x,
        lambda m, x: torch.cond(x.sum() > 0, lambda x: -x, lambda x: x + 1, (x,)),
    ],
    "places that depend on the requests": [
        lambda m, x: x[x > 0],
        lambda m, x: x.masked_select(x > 0),
    ],
    "training mode": [lambda m, x: F.dropout(x)],
    "random": [lambda m, x: x + torch.randn(6), lambda m, x: x + torch.rand_like(x)],
    "own tensors": [count_calls],
    "torch.float64": [lambda m, x: (x.double() * 2).float()],
    "autocast": [lambda m, x: torch.autocast("cpu")(lambda: x @ m.calls.new_ones(6, 6))().float()],
    "computed from floats": [lambda m, x: F.embedding((x * 2).long(), torch.ones(9, 2))],
    "gives torch.float32": [lambda m, x: x > 0],
}


@pytest.mark.parametrize(
    ("words", "function"), [(k, it) for k, each in REFUSED.items() for it in each]
)
def test_what_cannot_be_checked_is_refused(words, function):
    model = Of(function)
    model.register_buffer("calls", torch.zeros(()))
    with pytest.raises(ValueError, match=f"(?s){words}.*abft.torch.protect"):
        freeze(model, torch.randn(3, 6))
    assert model.calls == 0


def test_one_error_lists_each_operator_with_its_module():
    def forward(m, x):
        return m.head(m.memory(m.second(m.first(x).relu()))[0]).cumsum(1).sort(2).values

    parts = {
        "first": nn.Conv1d(4, 4, 3, 1, 1),
        "second": nn.Conv1d(4, 4, 3, 1, 1),
        "head": nn.Linear(5, 5),
    }
    with pytest.raises(ValueError) as error:
        freeze(Of(forward, memory=nn.GRU(6, 5, batch_first=True), **parts), torch.randn(2, 4, 6))
    assert str(error.value).splitlines()[:-1] == [
        "abft cannot freeze Of:",
        "- aten.conv1d in first, second: abft has no convolutions, other than those of size 1 along"
        " one axis",
        "- aten.gru in memory: abft has no recurrent layers",
        "- aten.cumsum in Of: no checked step computes it",
        "- aten.sort in Of: no checked step computes it",
    ]
