"""The feature interaction, for NumPy, PyTorch and TorchRec."""

import copy
import pickle

import abft
import numpy as np
import pytest

torch = pytest.importorskip("torch")

from abft.torch import interact  # noqa: E402
from abft.torch._interaction_arch import InteractionArch  # noqa: E402


def plain(vectors):
    rows, columns = torch.tril_indices(vectors.shape[1], vectors.shape[1], -1)
    return torch.bmm(vectors, vectors.transpose(1, 2))[:, rows, columns]


def whole(*shape):
    """Small whole numbers, whose products are exact in any order."""
    return torch.randint(-8, 9, shape, generator=torch.Generator().manual_seed(0)).float()


@pytest.mark.parametrize("shape", [(5, 27, 16), (0, 3, 4), (2, 1, 4), (2, 3, 0), (3, 18, 37)])
def test_arrays_give_the_lower_triangle_on_every_backend(shape):
    x, expected = whole(*shape).numpy(), plain(whole(*shape)).numpy()
    for backend in abft.backends():
        options = abft.Options(backend=backend, check="strict")
        np.testing.assert_array_equal(abft.interact(x, options=options), expected, strict=True)
    apart = abft.interact(x[:, 1:], dense=x[:, 0], copy_dense=True)
    np.testing.assert_array_equal(apart, np.hstack([x[:, 0], expected]), strict=True)


def test_bad_arguments_are_named():
    x = np.zeros((2, 3, 4), np.float32)
    for call, error, words in [
        (lambda: abft.interact(x[0]), ValueError, r"\(3, 4\)"),
        (lambda: abft.interact(x.astype(float)), TypeError, "float64"),
        (lambda: abft.interact(x[:, :0]), ValueError, "0 vectors"),
        (lambda: abft.interact(x, dense=x[0]), ValueError, r"expected \(2, 4\)"),
        (lambda: abft.interact(np.zeros((1, 10**7, 0), np.float32)), ValueError, "10000000"),
        (lambda: abft.interact(x, options="strict"), TypeError, "strict"),
        (lambda: interact(x), TypeError, "ndarray"),
        (lambda: interact(whole(2, 3, 4).bfloat16()), TypeError, "bfloat16"),
    ]:
        with pytest.raises(error, match=words):
            call()


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize("copy_dense", [False, True])
def test_gradients_equal_those_of_bmm(apart, copy_dense):
    x = whole(3, 6, 5).requires_grad_()
    arguments = (x[:, 1:], x[:, 0]) if apart else (x, None)
    ours = interact(arguments[0], dense=arguments[1], copy_dense=copy_dense)
    theirs = torch.cat((x[:, 0], plain(x)), 1) if copy_dense else plain(x)
    assert torch.equal(ours, theirs)
    weights = whole(*ours.shape)
    assert torch.equal(*(torch.autograd.grad(y, x, weights)[0] for y in (ours, theirs)))
    leaves = [t if t is None else t.detach().requires_grad_() for t in arguments]
    torch.library.opcheck(torch.ops.abft.interact, (*leaves, copy_dense, "default", "raise", ""))


class Interacting(torch.nn.Module):
    def forward(self, dense, sparse):
        return interact(sparse, dense=dense, copy_dense=True)


RECORDERS = {
    "compile": lambda model, _: torch.compile(model, fullgraph=True, backend="aot_eager"),
    "export": lambda model, inputs: torch.export.export(model, inputs).module(),
    "fx": lambda model, _: torch.fx.symbolic_trace(model),
    "make_fx": lambda model, inputs: torch.fx.experimental.proxy_tensor.make_fx(model)(*inputs),
}


@pytest.mark.parametrize("record", RECORDERS.values(), ids=RECORDERS)
def test_a_graph_computes_from_its_own_input(record):
    graph = record(Interacting(), (torch.zeros(4, 8), torch.zeros(4, 5, 8)))
    x = whole(4, 6, 8)
    expected = torch.cat((x[:, 0], plain(x)), 1)
    assert torch.equal(graph(x[:, 0].contiguous(), x[:, 1:].contiguous()), expected)


@pytest.fixture
def arch():
    return pytest.importorskip("torchrec.models.dlrm").InteractionArch(26)


def features(scale=1.0, dim=16):
    torch.manual_seed(0)
    return tuple((torch.randn(9, *shape, dim) * scale).requires_grad_() for shape in [(), (26,)])


def spoil(arch, times, change=lambda out, inputs: out.data[3, 40].add_(0.01)):
    """Corrupts the next ``times`` results of ``arch``."""
    left = iter(range(times))

    def hook(_, inputs, out):
        if next(left, None) is not None:
            change(out, inputs)

    arch.register_forward_hook(hook)


@pytest.mark.parametrize("flush", [False, True])
@pytest.mark.parametrize("scale", [1.0, 1e-22, 1e-39, 1e19, float("inf")])
def test_the_wrapper_changes_no_bit_and_raises_no_alarm(arch, scale, flush):
    wrapper = InteractionArch(arch, options=abft.Options(check="strict"))
    inputs = features(scale, dim=128)
    torch.set_flush_denormal(flush)
    try:
        ours, theirs = wrapper(*inputs), arch(*inputs)
    finally:
        torch.set_flush_denormal(False)
    weights = torch.randn_like(ours)
    results = [(y, *torch.autograd.grad(y, inputs, weights)) for y in (ours, theirs)]
    for a, b in zip(*results, strict=True):
        assert torch.equal(a.view(torch.int32), b.view(torch.int32))
    assert wrapper.stats == abft.Stats(1, 0, 0)
    assert InteractionArch.accepts(arch) and wrapper.state_dict() == arch.state_dict()


def test_the_wrapper_raises_or_recovers(arch):
    inputs, wrapper = features(), InteractionArch(arch)
    right, wrapper.op.name = arch(*inputs), "inter_arch"
    spoil(arch, 1 + 4 + 2)
    with pytest.raises(abft.SoftError, match=r"inter_arch: .*Interaction.*rows \[3\]"):
        wrapper(*inputs)
    wrapper.op.options = abft.Options(on_fault="recover")
    with pytest.raises(abft.SoftError) as caught:
        wrapper(*inputs)
    assert caught.value.persistence == "persistent"
    assert torch.equal(wrapper(*inputs), right)
    assert wrapper.stats == abft.Stats(3, 3, 1)

    spoil(arch, 1, lambda out, inputs: inputs[1].data[0, 0].add_(1.0))
    with pytest.raises(abft.SoftError, match="arguments"):
        wrapper(*inputs)


@pytest.mark.parametrize("record", RECORDERS.values(), ids=RECORDERS)
def test_a_graph_of_the_wrapper_still_verifies(arch, record):
    inputs, wrapper = features(), InteractionArch(arch)
    graph = record(wrapper, inputs)
    before, ours, theirs = wrapper.stats.checks, graph(*inputs), arch(*inputs)
    assert torch.equal(ours, theirs) and wrapper.stats.checks == before + 1
    gradients = [torch.autograd.grad(y, inputs, theirs.detach()) for y in (ours, theirs)]
    assert all(map(torch.equal, *gradients))
    with pytest.raises(abft.SoftError):
        torch.ops.abft.verified_interaction(theirs * 1.01, *inputs, wrapper.op._key)


def test_reduced_precision_is_left_unchecked_with_a_warning(arch):
    inputs, wrapper = features(), InteractionArch(arch)
    with torch.autocast("cpu"), pytest.warns(UserWarning, match="autocast"):
        assert torch.equal(wrapper(*inputs), arch(*inputs))
    with pytest.warns(UserWarning, match="float64"):
        wrapper(*(tensor.double() for tensor in inputs))
    torch.set_float32_matmul_precision("medium")
    try:
        with pytest.warns(UserWarning, match="precision"):
            wrapper(*inputs)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert wrapper.stats.checks == 0


def test_a_copy_of_the_wrapper_counts_for_itself(arch):
    wrapper = InteractionArch(arch, options=abft.Options(check="strict"))
    for twin in copy.deepcopy(wrapper), pickle.loads(pickle.dumps(wrapper)):
        twin(*features())
        assert (twin.op.options.check, twin.stats.checks, wrapper.stats.checks) == ("strict", 1, 0)
