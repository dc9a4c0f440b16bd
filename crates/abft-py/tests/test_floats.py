"""Products with float weights keep their bits, and are verified in any code."""

import copy
import io
import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import abft
import pytest
import torch
from abft.torch import coverage, protect, quantize, refresh, stats, unprotected, verify
from machines.borrowed import raw
from test_drop_in import FLOATS, same
from test_graphs import TOOLS
from torch import nn
from torch.nn import functional
from torchrec.distributed.utils import copy_to_device
from torchrec.models.dlrm import InteractionArch
from torchrec.modules import crossnet

pytestmark = pytest.mark.filterwarnings("error:abft")


class Bare(nn.Module):
    def __init__(self, use, shape):
        super().__init__()
        self.use, self.weight = use, nn.Parameter(torch.randn(shape))
        self.bias = nn.Parameter(torch.randn(24))

    def forward(self, x):
        return self.use(x, self.weight, self.bias)


NK, KN, X = (24, 40), (40, 24), (5, 40)
USES = {
    "linear": (functional.linear, NK, X),
    "linear of 3-D": (functional.linear, NK, (2, 3, 40)),
    "linear of strided": (lambda x, w, b: functional.linear(x.mT, w, b), NK, (2, 40, 3)),
    "linear of 1-D": (functional.linear, NK, (40,)),
    "linear by name": (lambda x, w, b: functional.linear(weight=w, input=x), NK, X),
    "transposed": (lambda x, w, b: functional.linear(x, w.T, b), KN, X),
    "@": (lambda x, w, b: x @ w + b, KN, X),
    "@ t()": (lambda x, w, b: x @ w.t(), NK, (2, 3, 40)),
    "on the left": (lambda x, w, b: torch.matmul(w, x), NK, (3, 40, 2)),
    "by columns": (lambda x, w, b: w.matmul(x), NK, (5, 40, 1)),
    "vector": (lambda x, w, b: x @ w, (40,), X),
    "mv": (lambda x, w, b: torch.mv(w, x), NK, (40,)),
    "mv transposed": (lambda x, w, b: torch.mv(w.T, x), KN, (40,)),
    "addmv": (lambda x, w, b: torch.addmv(b, w, x), NK, (40,)),
    "dot": (lambda x, w, b: w.dot(x), (40,), (40,)),
    "mm": (lambda x, w, b: x.mm(w), KN, X),
    "addmm": (lambda x, w, b: torch.addmm(b, x, w), KN, X),
    "addmm of rows": (lambda x, w, b: torch.addmm(x[:, :24], x, w), KN, X),
    "addmm on the left": (lambda x, w, b: torch.addmm(b[:, None], w, x.T), NK, X),
    "bmm": (lambda x, w, b: torch.bmm(x, w), (3, *KN), (3, *X)),
    "baddbmm": (lambda x, w, b: torch.baddbmm(b, x, w), (3, *KN), (3, *X)),
    "broadcast": (lambda x, w, b: x @ w, (3, *KN), (2, 1, *X)),
    "expanded": (lambda x, w, b: torch.bmm(x, w.expand(3, *KN)), KN, (3, *X)),
    "one expert": (lambda x, w, b: x @ w[0], (3, *KN), X),
    "slice": (lambda x, w, b: x @ w[:, :7], KN, X),
    "chunk": (lambda x, w, b: functional.linear(x, w.chunk(2)[0]), NK, X),
    "reshaped": (lambda x, w, b: x @ w.view(KN), (4, 240), X),
    "inner": (lambda x, w, b: torch.inner(x, w), NK, X),
    "einsum": (lambda x, w, b: torch.einsum("bk,ekn->ben", x, w), (3, *KN), X),
    "einsum of fields": (lambda x, w, b: torch.einsum("bfk,fnk->bfn", x, w), (3, *NK), (5, 3, 40)),
    "einsum of two": (lambda x, w, b: torch.einsum("nij,...ji", w, x), (6, 4, 10), (5, 10, 4)),
    "tensordot": (lambda x, w, b: torch.tensordot(x, w, ([1], [0])), KN, (5, 40, 1)),
    "operator": (lambda x, w, b: torch.ops.aten.linear.default(x, w, b), NK, X),
}


def spoil(parameter):
    """Flips the sign of the first value, after making sure that it counts."""
    raw(parameter.data)[(0,) * parameter.ndim][-1] ^= 0x80


def pair(name, dtype=torch.float32, **arguments):
    use, shape, inputs = USES[name]
    model, x = Bare(use, shape).to(dtype), torch.randn(inputs).to(dtype)
    model.weight.data.view(-1)[0] = 9
    return model, protect(model, floats=True, **arguments), x + x.sign()


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("name", USES)
def test_each_kind_of_product(name, dtype):
    model, twin, x = pair(name, dtype)
    for mode in torch.enable_grad, torch.inference_mode:
        with mode():
            assert type(twin(x)) is torch.Tensor and same(twin(x), model(x))
    assert stats(twin) == {"": abft.Stats(4, 0, 0)}
    twin._parameters.account.drills = 1
    with pytest.raises(abft.SoftError, match="^Bare: .*FloatLinear: the product check"):
        twin(x)
    spoil(twin.weight)
    with pytest.raises(abft.SoftError, match="weight does not match") as caught:
        twin(x)
    assert 0 in caught.value.stored_rows


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("onednn", [False, True])
@pytest.mark.parametrize("k", [3, 700, 5000])
def test_no_path_of_pytorch_raises_an_alarm(dtype, onednn, k):
    with torch.backends.mkldnn.flags(enabled=onednn, allow_tf32=None), torch.no_grad():
        for m, n in [(1, 1), (1, 70), (9, 1), (33, 70)]:
            # Constant rows are where rounding errors add up.
            for w, x in [
                (torch.randn(n, k), torch.randn(m, k)),
                (torch.ones(n, k), torch.ones(m, k) / 7),
            ]:
                for stored in w, w.T.contiguous().T:
                    model = nn.ParameterList([stored.to(dtype), torch.randn(n).to(dtype)])
                    (weight, bias), x = protect(model, floats=True), x.to(dtype)
                    (
                        functional.linear(x, weight, bias),
                        functional.linear(x[None].expand(2, m, k), weight, bias),
                    )
                    weight @ x.T, weight @ x[0], x[0] @ weight.T, weight @ x[..., None]
                    (
                        torch.addmv(bias, weight, x[0]),
                        torch.einsum("mk,nk", x, weight),
                        weight[0] @ x[0],
                    )


def test_gradients_are_those_of_pytorch():
    model, twin, x = pair("transposed")
    for each in model, twin, torch.compile(twin, backend="aot_eager", fullgraph=True):
        each.zero_grad()
        each(x).square().sum().backward()
        assert torch.allclose(
            twin.weight.grad if each is not model else model.weight.grad, model.weight.grad
        )


def mlp():
    return nn.Sequential(nn.Linear(40, 24), nn.ReLU(), nn.Linear(24, 3))


def test_a_layer_recovers_counts_and_scrubs():
    model, x = mlp(), torch.rand(X)
    twin = protect(model, "recover", floats=True)
    assert isinstance(twin[0], nn.Linear) and (unprotected(twin), coverage(twin)) == ({}, 1)
    abft.inject.corrupt_next(twin[2].op)
    assert same(twin(x), model(x))
    assert stats(twin) == {"0": abft.Stats(1, 0, 0), "2": abft.Stats(1, 1, 1)}
    abft.inject.corrupt_next(twin[2].op, 4)
    with pytest.raises(abft.SoftError, match="^2: ") as caught:
        twin(x)
    assert caught.value.persistence == "persistent"
    raw(twin[0].weight.data)[5, 5, 0] ^= 1  # The lowest bit shows only in a scrub.
    twin(x)
    cursor = abft.ScrubCursor()
    with pytest.raises(abft.SoftError):
        while not cursor.passes:
            twin[0].op.scrub(cursor, 100)
    for read in [verify, copy.deepcopy, nn.Module.state_dict, nn.Module.half, quantize]:
        with pytest.raises(abft.SoftError, match="^0: "):
            read(twin)
    twin.load_state_dict(model.state_dict())
    verify(twin)
    raw(twin[0].bias.data)[5, 0] ^= 1
    with pytest.raises(abft.SoftError, match="bias does not match"):
        twin(x)


def test_recovery_does_not_compute_again_from_a_changed_input():
    def use(x, weight, bias):
        with Meddler(x):
            return x @ weight

    class Meddler(torch.utils._python_dispatch.TorchDispatchMode):
        def __init__(self, x):
            super().__init__()
            self.x = x.numpy()

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **kwargs or {})
            self.x[0, 0] = 50
            return result

    with pytest.raises(abft.SoftError, match="arguments"):
        protect(Bare(use, KN), "recover", floats=True)(torch.rand(X))


@pytest.mark.parametrize("foreach", [False, True])
def test_a_write_is_a_fault_until_a_refresh(foreach):
    model, x = mlp(), torch.rand(X)
    twin = protect(model, floats=True)
    for each in model, twin:
        each(x).sum().backward()
        torch.optim.SGD(each.parameters(), 1, foreach=foreach).step()
        with torch.no_grad():
            torch.mul(x[0, :3], 2, out=each[2].bias)
    with pytest.raises(abft.SoftError):
        twin(x)
    refresh(twin)
    assert same(twin(x), model(x))


def test_copies_and_new_weights_are_checked():
    model, x, file = mlp(), torch.rand(X), io.BytesIO()
    twin = protect(model, floats=True)
    torch.save(twin, file)
    assigned = protect(mlp(), floats=True)
    assigned.load_state_dict(copy.deepcopy(model).state_dict(), assign=True)
    with torch.device("meta"):
        empty = protect(mlp(), floats=True)
    empty.to_empty(device="cpu").load_state_dict(model.state_dict())
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    for each in [copy.deepcopy(twin), loaded, assigned, empty]:
        assert same(each(x), model(x)) and stats(each)["2"].checks == 1
        abft.inject.flip_weight(each[0].op, 3, 4, 0x40)
        with pytest.raises(abft.SoftError):
            each(x)
    given = {key: it.detach() * 2 for key, it in model.named_parameters()}
    expected = torch.func.functional_call(model, given, x)
    assert same(torch.func.functional_call(twin, dict(given), x), expected)
    assert stats(twin)["2"].checks == 1 and same(twin(x), model(x))


def test_a_replica_of_torchrec_shares_the_weights():
    twin, other, x, cpu = protect(mlp(), floats=True), mlp(), torch.rand(X), torch.device("cpu")
    replica = copy_to_device(twin, cpu, cpu)
    replica(x), twin.load_state_dict(other.state_dict())
    assert same(replica(x), other(x)) and stats(replica)["0"] == abft.Stats(2, 0, 0)


def test_assigning_a_good_copy_repairs_and_a_bad_one_does_not():
    twin = protect(mlp(), floats=True)[0]
    good = twin.weight.data.clone()
    raw(twin.weight.data)[3, 3, 0] ^= 1
    other = protect(mlp(), floats=True)[0]
    raw(other.weight.data)[3, 3, 0] ^= 1
    twin.weight, other.weight = nn.Parameter(good), nn.Parameter(other.weight.data.clone())
    verify(twin)
    with pytest.raises(abft.SoftError):
        verify(other)


def test_a_head_that_is_tied_to_a_table():
    model = nn.Sequential(nn.Embedding(6, 8), nn.Linear(8, 6, False))
    model[1].weight = model[0].weight
    twin, x = protect(model, floats=True), torch.arange(6)
    assert twin[1].weight is twin[0].weight and same(twin(x), model(x))
    twin[0].op.set_row_f32(2, range(8))
    assert twin(x)[2, 2] == 140 and stats(twin)["1"] == abft.Stats(2, 0, 0)


@pytest.mark.parametrize("use", [lambda x, w, b: x + w[1], lambda x, w, b: w[x.long()[0, :1] + 1]])
def test_any_other_read_verifies_the_bytes(use):
    twin, x = protect(Bare(use, (3, 1000)), floats=True), torch.rand(2, 1000)
    raw(twin.weight.data)[2, 999, 0] ^= 1
    twin(x)
    raw(twin.weight.data)[1, 500, 0] ^= 1
    with pytest.raises(abft.SoftError):
        twin(x)


@pytest.mark.parametrize(
    ("use", "words"),
    [
        (lambda x, w, b: torch.addmm(b, x, w, alpha=2), "this form of addmm"),
        (lambda x, w, b: torch.einsum("mk,kn,n", x, w, b), "this form of einsum"),
        (lambda x, w, b: x @ w[:, ::2], "strides"),
        (lambda x, w, b: (x / 0) @ w, "not finite"),
        (lambda x, w, b: torch.autocast("cpu")(torch.matmul)(x, w), "autocast"),
        (lambda x, w, b: torch.vmap(lambda row: row @ w)(x), "no plain tensor"),
    ],
)
def test_what_is_not_verified_says_so(use, words):
    model, x = Bare(use, KN), torch.randn(X)
    twin = protect(model, floats=True)
    with pytest.warns(UserWarning, match=f"unchecked: .*{words}"):
        assert torch.allclose(twin(x), model(x), 0, 0, equal_nan=True)
    assert stats(twin)[""].checks == 0


def test_less_precision_is_no_alarm():
    model, x = nn.Linear(512, 256), torch.randn(64, 512)
    twin = protect(model, floats=True)
    torch.backends.mkldnn.matmul.fp32_precision = "bf16"
    try:
        assert same(twin(x), model(x)) and twin.stats == abft.Stats(1, 0, 0)
    finally:
        torch.backends.mkldnn.matmul.fp32_precision = "none"


def test_the_default_precision_of_onednn_is_no_alarm():
    """As on Arm: products are in bf16, and only a variable that is set late says so."""
    code = """if True:
        import os, warnings, torch, abft.torch
        from torchrec.models.dlrm import InteractionArch
        class Coarse(torch.utils._python_dispatch.TorchDispatchMode):
            def __torch_dispatch__(self, func, types, args=(), kwargs=None):
                if func in (torch.ops.aten.mm.default, torch.ops.aten.bmm.default):
                    args = [it.bfloat16().float() for it in args]
                return func(*args, **kwargs or {})
        layer = abft.torch.protect(torch.nn.Linear(512, 64, False), floats=True)
        arch, x = abft.torch.protect(InteractionArch(9)), torch.randn(9, 9, 512)
        os.environ[__import__("sys").argv[1]] = "BF16"
        with Coarse(), warnings.catch_warnings(record=True) as caught:
            arch(x[0], x), layer(x[0])
        assert layer.stats.checks == 1 and "precision" in str(caught[0].message)
    """
    command = [sys.executable, "-c", code, "DNNL_DEFAULT_FPMATH_MODE"]
    subprocess.run(command, check=True, env=os.environ, timeout=300)


def test_fused_attention_keeps_its_bits_and_is_reported():
    layer = nn.TransformerEncoderLayer(16, 2, 32, batch_first=True)
    model, x = nn.Sequential(layer, nn.Linear(16, 4)).eval(), torch.randn(3, 5, 16)
    with pytest.warns(UserWarning, match=r"4 of its 5 layers are not(?s:.*)fused attention"):
        twin = protect(model, floats=True)
    with torch.no_grad():
        assert same(twin(x), model(x)) and list(stats(twin)) == ["1"]


def test_a_module_with_a_bare_weight_is_not_scripted_unchecked():
    with pytest.raises(RuntimeError, match="cannot be scripted"):
        torch.jit._script.script(nn.Sequential(pair("@")[1]))


def test_a_layer_takes_jagged_input():
    model, x = (
        nn.Linear(4, 3),
        torch.nested.nested_tensor([torch.rand(2, 4)] * 2, layout=torch.jagged),
    )
    twin = protect(model, floats=True)
    assert same(twin(x).values(), model(x).values()) and twin.stats.checks == 1


def test_threads_share_a_model():
    model, inputs = mlp(), torch.rand(64, *X)
    twin = protect(model, floats=True)
    with ThreadPoolExecutor(4) as pool:
        assert all(map(same, pool.map(twin, inputs), map(model, inputs)))
    assert stats(twin)["0"] == abft.Stats(64, 0, 0)


class Mixed(nn.Module):
    def __init__(self):
        super().__init__()
        self.table, self.cross = nn.Embedding(20, 16), crossnet.LowRankCrossNet(16, 1, 4)
        self.layer, self.bare = nn.Linear(16, 16), nn.Parameter(torch.randn(2, 16, 16))

    def forward(self, indices):
        hidden = self.layer(self.cross(self.table(indices[:, 0]))).relu()
        return hidden @ self.bare[0].T @ self.table.weight.t()


def frozen(model, x):
    def call(x, compiled=torch.compile(model, fullgraph=True)):  # noqa: B008
        with torch.no_grad(), torch._inductor.config.patch(freezing=True):
            return compiled(x)

    return call


@pytest.mark.parametrize("tool", [*TOOLS, "frozen"])
def test_graphs_verify_too(tool):
    model, (first, second) = Mixed(), torch.randint(1, 20, (2, 3, 4))
    twin = protect(model, floats=True)
    graph = {**TOOLS, "frozen": frozen}[tool](twin, first)
    if "export" in tool:  # A saved graph does not have the class of its parameters to rely on.
        assert graph.code.count("abft.float_product") == 5
    assert torch.allclose(graph(second), model(second), atol=1e-4)
    for parameter in twin.parameters():
        values = raw(parameter.data)[0]
        values[..., -1] ^= 0x40
        with pytest.raises(RuntimeError, match="soft error"):
            graph(second)
        values[..., -1] ^= 0x40


NETS = {
    "CrossNet": (),
    "LowRankCrossNet": (8,),
    "VectorCrossNet": (),
    "LowRankMixtureCrossNet": (3, 8),
}


@pytest.mark.parametrize("kind", NETS)
def test_cross_networks(kind):
    model, x = getattr(crossnet, kind)(32, 2, *NETS[kind]), torch.randn(9, 32) / 2
    for bias in model.bias:
        bias.data.normal_()
    assert same(protect(model, floats=True)(x), model(x))
    with pytest.warns(UserWarning, match="cross_nets=True"):
        quantize(model)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore" if kind == "VectorCrossNet" else "error")  # Its bias stays.
        twin = copy.deepcopy(quantize(model, cross_nets=True))
    assert 0 < (twin(x) - model(x)).norm() < 0.03 * (model(x) - x).norm()
    assert stats(twin) and all(it.checks > 0 for it in stats(twin).values())


def test_the_warning_leads_with_the_layers():
    model = nn.Sequential(*(nn.Linear(4, 4) for _ in range(8)), InteractionArch(2))
    with pytest.warns(UserWarning) as caught:
        protect(model)
    first, group, _ = str(caught[0].message).splitlines()
    assert "none of its 8 layers is checked" in first.split(".")[0] and "floats=True" in first
    assert "0, 1, 2, 3 and 4 more" in group


def test_a_parameter_as_the_input_is_verified_after_ordinary_calls():
    model = torch.nn.Linear(16, 4)
    model.query = torch.nn.Parameter(torch.rand(2, 16))
    model = protect(model, floats=True)
    model(torch.rand(2, 16))
    model.query.detach().numpy().view("u1")[0, 0] ^= 1
    with pytest.raises(abft.SoftError):
        model(model.query)


@pytest.mark.parametrize("check", ["default", "strict"])
def test_a_view_of_a_wrapper_is_left_unchecked(check):
    from torch.testing._internal.two_tensor import TwoTensor

    model, x = protect(torch.nn.Linear(16, 4), floats=True, check=check), torch.rand(3, 16)
    expected = model(x[1:])
    with pytest.warns(UserWarning, match="unchecked"):
        assert torch.equal(model(TwoTensor(x[1:], x[1:])).a, expected)
