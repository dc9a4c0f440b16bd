"""What ordinary code does with the parameters and settings of a protected model."""

import copy
import functools
import pickle
import warnings

import abft
import pytest
import torch
from abft.torch import lower, protect, quantize, refresh, stats, verify
from machines.borrowed import raw
from machines.scrubbing import faults_of_a_pass
from machines.twins import saved_and_loaded
from test_lower import pt2e, small
from torch import nn
from torchrec.models.dlrm import InteractionArch

pytestmark = pytest.mark.filterwarnings("ignore:abft left a part")
X, IDS = torch.linspace(-1, 1, 48).view(3, 16), torch.tensor([[1, 4], [0, 4]])


def checks(model):
    return sum(it.checks for it in stats(model).values())


@pytest.mark.parametrize(
    "make",
    [
        lambda: nn.TransformerEncoderLayer(16, 2, 32, batch_first=True),
        lambda: nn.Sequential(nn.Conv1d(2, 3, 2), nn.LayerNorm(4), nn.GRU(4, 4), nn.PReLU(3)),
    ],
)
@pytest.mark.parametrize("again", [lambda it: it, copy.deepcopy])
def test_a_scrub_reads_the_weights_that_no_call_checks(make, again):
    model = again(protect(make().eval(), floats=True))
    model.load_state_dict(make().state_dict())
    for name, parameter in model.named_parameters():
        raw(parameter.data).reshape(-1)[0] ^= 1
        with pytest.raises(abft.SoftError):
            verify(model)
        assert faults_of_a_pass(model), name
        raw(parameter.data).reshape(-1)[0] ^= 1
        verify(model)


def test_an_encoder_layer_keeps_its_bits():
    plain = nn.TransformerEncoderLayer(16, 2, 32, batch_first=True).eval()
    with torch.no_grad():
        assert torch.equal(protect(plain, floats=True)(X[None]), plain(X[None]))


def misaligned(module):
    for parameter in module.parameters():
        memory = bytearray(2) + parameter.detach().numpy().tobytes()
        values = torch.frombuffer(memory, dtype=torch.float32, offset=2)
        parameter.data = values.view(parameter.shape)
        assert parameter.data_ptr() % 4 == 2
    return module.requires_grad_(False)


@pytest.mark.parametrize(
    ("make", "x"),
    [
        (lambda: nn.Linear(16, 8), X),
        (lambda: nn.Embedding(5, 16), IDS),
        (lambda: nn.EmbeddingBag(5, 16), IDS),
    ],
)
def test_weights_at_an_odd_address(make, x):
    plain = make().requires_grad_(False)
    model = misaligned(copy.deepcopy(plain))
    assert torch.equal(quantize(model, embeddings=True)(x), quantize(plain, embeddings=True)(x))
    expected = model(x)
    with warnings.catch_warnings(action="error"):
        assert torch.equal(protect(model, floats=True, inplace=True)(x), expected)
    assert checks(model) == 1
    raw(model.weight.data)[4, 1, 3] ^= 0x20
    for read in lambda: model(x), lambda: verify(model):
        with pytest.raises(abft.SoftError):
            read()


def test_another_order_of_the_interaction_is_refused():
    model, vectors = protect(InteractionArch(2)), (X, torch.rand(3, 2, 16))
    with pytest.raises(ValueError, match="triu_indices were changed"):
        model.triu_indices = model.triu_indices.flip(1)
    assert torch.equal(model(*vectors), InteractionArch(2)(*vectors))
    model.triu_indices.copy_(model.triu_indices.flip(1))
    with pytest.raises(ValueError, match="triu_indices were changed"):
        model(*vectors)


@pytest.mark.parametrize("inplace", [False, True])
@pytest.mark.parametrize("convert", [quantize, lambda *it, **kw: protect(*it, floats=True, **kw)])
@pytest.mark.parametrize("kind", [nn.Linear, nn.EmbeddingBag])
def test_a_weight_keeps_its_attributes(kind, convert, inplace):
    layer = kind(16, 8)
    layer.weight.gain = 0.25
    twin = convert(layer, inplace=inplace)
    assert twin.weight.gain == copy.deepcopy(twin).weight.gain == 0.25


@pytest.mark.parametrize(
    "derive",
    [
        lambda weight: nn.Parameter(weight.T),
        lambda weight: nn.Parameter(weight),
        lambda weight: type(weight)(weight.data * 2, requires_grad=False),
    ],
)
def test_a_parameter_can_be_made_of_a_checked_one(derive):
    plain = nn.Linear(16, 16)
    twin = protect(plain, floats=True)
    for layer in plain, twin:
        layer.weight = derive(layer.weight)
    assert torch.equal(twin(X), plain(X)) and checks(twin) == 1


@pytest.mark.filterwarnings("ignore:.*weight_norm` is")
@pytest.mark.parametrize("norm", [nn.utils.weight_norm, nn.utils.parametrizations.weight_norm])
def test_weight_norm_says_that_it_is_not_checked(norm):
    plain = nn.Linear(16, 8)
    twin = norm(protect(plain, floats=True))
    with pytest.warns(UserWarning, match="Make it one again"):
        assert torch.equal(twin(X), norm(plain)(X))


@pytest.mark.parametrize(("kind", "x"), [(nn.Linear, X), (nn.Embedding, IDS)])
def test_merging_into_the_data_asks_for_a_refresh(kind, x):
    plain = kind(16, 8)
    twin = protect(plain, floats=True)
    twin(x)
    for layer in plain, twin:
        layer.weight.data += 0.5
    for read in lambda: twin(x), lambda: verify(twin), twin.state_dict:
        with pytest.raises(RuntimeError, match=r"call abft\.torch\.refresh") as raised:
            read()
        assert not isinstance(raised.value, abft.SoftError)
    refresh(twin)
    assert torch.equal(twin(x), plain(x))
    raw(twin.weight.data)[0, 0, 0] ^= 1
    with pytest.raises(abft.SoftError):
        verify(twin)


@pytest.mark.parametrize("keyword", ["floats", "float_tables"])
@pytest.mark.parametrize("kind", [nn.Embedding, nn.EmbeddingBag])
def test_a_float_table_has_a_gradient(kind, keyword):
    plain = kind(5, 16, padding_idx=0)
    twin = protect(plain, **{keyword: True})
    for table in plain, twin:
        table(IDS).square().sum().backward()
    assert torch.equal(twin.weight.grad, plain.weight.grad) and checks(twin) == 1


@pytest.mark.parametrize("part", [lambda x: x, lambda x: x[1:]])
@pytest.mark.parametrize("convert", [quantize, lambda it: protect(it, floats=True)])
@pytest.mark.parametrize(("kind", "x"), [(nn.Linear, X), (nn.EmbeddingBag, IDS)])
def test_functionalize_as_the_first_call(kind, x, convert, part):
    plain = kind(16, 8).requires_grad_(False)
    twin = convert(plain)
    result = torch.func.functionalize(lambda it: twin(part(it)))(x)
    assert torch.equal(result, twin(part(x))) and torch.equal(result, convert(plain)(part(x)))
    assert checks(twin) == 2
    verify(twin)


class Applies(nn.Module):
    def __init__(self, weight, function):
        super().__init__()
        self.weight, self.function = nn.Parameter(weight, False), function

    def forward(self, x):
        return self.function(x, self.weight)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("k", [2, 16, 300])
def test_a_strided_column_of_16_bits(dtype, k):
    plain = Applies(torch.randn(k).to(dtype), torch.inner)
    twin = protect(plain, floats=True)
    for column in torch.randn(k, 50).to(dtype).T:
        assert torch.equal(twin(column), plain(column))
    raw(twin.weight.data)[1, 1] ^= 0x20
    with pytest.raises(abft.SoftError):
        twin(torch.ones(k, 2, dtype=dtype)[:, 0])


@pytest.mark.parametrize("autocast", [False, True])
def test_a_lowered_graph_gives_the_type_of_its_original(autocast):
    graph, (dense, sparse) = pt2e.converted(model := small("dense")), model.inputs(3)
    with torch.autocast("cpu", enabled=autocast):
        for x in dense, dense.bfloat16():
            ours, theirs = lower(graph)(x, sparse), graph(x, sparse)
            assert ours.dtype == theirs.dtype
            torch.testing.assert_close(ours, theirs, atol=0.03, rtol=0)


@pytest.mark.parametrize("read", [lambda ids, it: it[ids, :], lambda ids, it: it[ids.tolist()]])
def test_a_gather_verifies_only_its_rows(read):
    twin = protect(Applies(torch.rand(1000, 256), read), floats=True)
    raw(twin.weight.data)[900, 0, 0] ^= 1
    twin(torch.tensor([3, 899]))
    with pytest.raises(abft.SoftError):
        twin(torch.tensor([3, 900]))


def test_slices_do_not_collect_checksums():
    plain = Applies(torch.rand(300, 4096), lambda x, it: x @ it[: len(x)].T)
    twin, sizes = protect(plain, floats=True), []
    for n in range(1, 301):
        twin(torch.ones(n, 4096))
        sizes.append(twin.weight._abft.weight.bound.size_bytes)
    assert 0 < max(sizes) < plain.weight.nbytes / 4 and checks(twin) == 300


def test_a_model_that_guards_wider_rows_needs_its_own_refresh():
    wide, narrow = (protect(nn.Embedding(6, 16), float_tables=True) for _ in range(2))
    narrow.weight = nn.Parameter(wide.weight.data[:, :13])
    raw(narrow.weight.data)[4, 0, 0] ^= 1
    refresh(narrow)
    assert torch.equal(narrow(IDS), narrow.weight[IDS])
    with pytest.raises(abft.SoftError, match="refresh"):
        wide(IDS)
    refresh(wide)
    assert torch.equal(wide(IDS), wide.weight[IDS])


@pytest.mark.parametrize("move", [nn.Module.share_memory, nn.Module.float, nn.Module.cpu])
def test_a_flip_is_not_taken_for_an_edit(move):
    twin = protect(nn.Linear(16, 8), floats=True, inplace=True)
    raw(move(twin).weight.data)[0, 0, 0] ^= 1
    with pytest.raises(abft.SoftError):
        verify(twin)


@pytest.mark.parametrize(
    "again",
    [
        lambda it: pickle.loads(pickle.dumps(it)),
        lambda it: saved_and_loaded(it, _use_new_zipfile_serialization=False),
    ],
)
def test_weights_from_the_old_format_of_torch_save_are_scrubbed(again):
    layers = nn.Embedding(5, 16), nn.Linear(16, 8), nn.LayerNorm(8)
    model = again(protect(nn.Sequential(*layers), floats=True))
    for parameter in model.parameters():
        raw(parameter.data).reshape(-1)[0] ^= 1
        assert faults_of_a_pass(model)
        for read in verify, pickle.dumps:
            with pytest.raises(abft.SoftError):
                read(model)
        raw(parameter.data).reshape(-1)[0] ^= 1
    verify(model)


@pytest.mark.parametrize("kind", [nn.Embedding, nn.EmbeddingBag])
def test_a_table_has_a_gradient_under_modes_and_transforms(kind):
    def gradients(table):
        with torch.device("cpu"):
            table(IDS).square().sum().backward()
        call = functools.partial(torch.func.functional_call, table, args=IDS)
        return table.weight.grad, torch.func.grad(lambda it: call(it).sum())({"weight": weight})

    plain, weight = kind(5, 16), torch.rand(5, 16)
    torch.testing.assert_close(gradients(protect(plain, floats=True)), gradients(plain))
