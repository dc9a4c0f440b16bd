"""`protect` on the interaction of TorchRec's DLRM."""

import copy
import pickle
from collections.abc import Callable
from typing import Any

import abft
import pytest
import torch
from abft.torch import coverage, protect, stats, unprotected
from torch import Tensor, nn

torchrec = pytest.importorskip("torchrec")

from torchrec.inference.modules import quantize_inference_model  # noqa: E402
from torchrec.models.dlrm import DLRM, InteractionArch  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:abft (left these|found no)")

NAMES = ["a", "b", "c"]


@pytest.fixture
def model() -> Any:
    tables = [torchrec.EmbeddingBagConfig(20, 16, f"t{n}", feature_names=[n]) for n in NAMES]
    return DLRM(torchrec.EmbeddingBagCollection(tables), 4, [8, 16], [8, 1])


@pytest.fixture
def batch() -> tuple[Tensor, Any]:
    lengths = torch.full((6,), 2)
    return torch.rand(2, 4), torchrec.KeyedJaggedTensor(NAMES, torch.arange(12), lengths=lengths)


def vectors() -> tuple[Tensor, Tensor]:
    return torch.randn(2, 16), torch.randn(2, 3, 16)


def spoil(monkeypatch: pytest.MonkeyPatch) -> None:
    """Makes one product of the next `torch.bmm` wrong."""
    bmm = torch.bmm

    def wrong(a: Tensor, b: Tensor) -> Tensor:
        monkeypatch.undo()
        products = bmm(a, b)
        products.data[1, 0, 2] += 0.01
        return products

    monkeypatch.setattr(torch, "bmm", wrong)


@pytest.mark.parametrize("inplace", [False, True])
def test_scores_gradients_and_state_stay(model: Any, batch: Any, inplace: bool) -> None:
    original, arch = copy.deepcopy(model), model.inter_arch
    twin = protect(model, inplace=inplace)
    assert (twin.inter_arch is arch, type(arch) is InteractionArch) == (inplace, not inplace)
    ours, theirs = twin(*batch), original(*batch)
    assert torch.equal(ours, theirs)
    pairs = (ours, twin), (theirs, original)
    gradients = [torch.autograd.grad(y.sum(), list(m.parameters())) for y, m in pairs]
    assert all(torch.equal(a, b) for a, b in zip(*gradients, strict=True))
    assert stats(twin) == {"inter_arch": abft.Stats(1, 0, 0)}
    assert list(twin.state_dict()) == list(original.state_dict())
    assert (unprotected(twin), coverage(twin)) == (unprotected(original), 0)


@pytest.mark.parametrize(
    "again", [lambda m: m, protect, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_a_wrong_product_raises(
    model: Any, batch: Any, again: Callable[[Any], Any], monkeypatch: pytest.MonkeyPatch
) -> None:
    twin = again(protect(model))
    spoil(monkeypatch)
    with pytest.raises(abft.SoftError, match=r"inter_arch: .*rows \[1\]") as caught:
        twin(*batch)
    assert caught.value.module == "inter_arch"
    assert stats(twin) == {"inter_arch": abft.Stats(1, 1, 0)}


@pytest.mark.parametrize("inplace", [False, True])
def test_hooks_run_once_and_are_no_faults(
    model: Any, batch: Any, inplace: bool, monkeypatch: pytest.MonkeyPatch
) -> None:
    calls: list[int] = []
    model.inter_arch.register_forward_pre_hook(
        lambda _, x, named: (x, {key: it + 1 for key, it in named.items()}), with_kwargs=True
    )
    model.inter_arch.register_forward_hook(lambda _, x, y: calls.append(1) or y * 2)
    expected, twin = model(*batch), protect(model, "recover", inplace=inplace)
    spoil(monkeypatch)
    assert torch.equal(twin(*batch), expected)
    assert (len(calls), twin.inter_arch.stats) == (2, abft.Stats(1, 1, 1))


def test_a_symbolic_trace_holds_the_wrapper(model: Any, batch: Any) -> None:
    quantized = quantize_inference_model(model.eval())
    graph = torchrec.fx.symbolic_trace(protect(quantized))
    assert torch.equal(graph(*batch), quantized(*batch))
    assert stats(graph)["inter_arch"] == abft.Stats(1, 0, 0)


RECORDERS: dict[str, Callable[[Any, Any], Any]] = {
    "eager": lambda arch, _: arch,
    "compile": lambda arch, _: torch.compile(arch, fullgraph=True, backend="aot_eager"),
    "export": lambda arch, inputs: torch.export.export(arch, inputs).module(),
    "fx": lambda arch, _: torch.fx.symbolic_trace(arch),
}
if hasattr(torch.jit, "trace"):
    RECORDERS["jit"] = lambda arch, inputs: torch.jit.trace(arch, inputs, check_trace=False)


@pytest.mark.parametrize("record", RECORDERS.values(), ids=RECORDERS)
def test_every_graph_checks_and_counts(record: Callable[[Any, Any], Any]) -> None:
    arch, inputs = protect(InteractionArch(3)), vectors()
    graph = record(arch, vectors())
    before = arch.stats.checks
    assert torch.equal(graph(*inputs), InteractionArch(3)(*inputs))
    assert arch.stats.checks == before + 1


@pytest.mark.filterwarnings("ignore:abft left InteractionArch")
@pytest.mark.parametrize("record", RECORDERS.values(), ids=RECORDERS)
@pytest.mark.parametrize("why", ["paper", "autocast", "precision"])
def test_a_skipped_check_warns_and_is_not_counted(record: Any, why: str) -> None:
    torch.compiler.reset()
    arch = protect(InteractionArch(3), check="paper" if why == "paper" else "strict")
    torch.set_float32_matmul_precision("medium" if why == "precision" else "highest")
    try:
        with torch.autocast("cpu", enabled=why == "autocast"):
            graph = record(arch, vectors())
            with pytest.warns(UserWarning, match=f"InteractionArch unchecked: .*{why}"):
                graph(*vectors())
    finally:
        torch.set_float32_matmul_precision("highest")
    assert arch.stats == abft.Stats(0, 0, 0)


def test_other_pairs_are_left_with_a_warning() -> None:
    arch, inputs = InteractionArch(2), vectors()
    with pytest.warns(UserWarning, match="not built for 3"):
        assert torch.equal(protect(arch)(*inputs), arch(*inputs))
    arch.triu_indices = torch.tril_indices(3, 3, -1)
    with pytest.warns(UserWarning, match="triu_indices"):
        assert stats(protect(nn.Sequential(arch))) == {}


@pytest.mark.parametrize("check", ["default", "strict"])
def test_inputs_and_results_can_be_resized_afterwards(check: Any) -> None:
    dense, sparse = vectors()
    result = protect(InteractionArch(3), check=check)(dense, sparse)
    abft.torch.interact(sparse, dense=dense)
    assert [len(tensor.resize_(900)) for tensor in (dense, sparse, result)] == [900] * 3


@pytest.mark.parametrize("requests", [1, 33])
def test_inference_keeps_every_bit_and_is_checked(requests, monkeypatch):
    arch = InteractionArch(26)
    twin = protect(nn.Sequential(arch))[0]
    dense, sparse = (
        torch.rand(requests, 128) - 0.5,
        (torch.rand(26, requests, 128) / 9).transpose(0, 1),
    )
    theirs = arch(dense, sparse)
    monkeypatch.setattr(twin.inner, "forward", None)
    assert torch.equal(twin(dense, sparse).view(torch.int32), theirs.view(torch.int32))
    assert twin.stats == abft.Stats(1, 0, 0)
    if requests > 1:
        spoil(monkeypatch)
        with pytest.raises(abft.SoftError, match=r"rows \[1\]"):
            twin(dense, sparse)


def test_a_torchrec_that_rounds_otherwise_computes_its_own_result(monkeypatch):
    forward = InteractionArch.forward

    def in_doubles(self, dense, sparse):
        return forward(self, dense.double(), sparse.double()).float()

    monkeypatch.setattr(InteractionArch, "forward", in_doubles)
    arch, inputs = InteractionArch(3), vectors()
    assert torch.equal(protect(nn.Sequential(arch))[0](*inputs), arch(*inputs))


def test_forward_mode_gradients_stay():
    arch, (dense, sparse) = InteractionArch(3), vectors()
    forward_ad = torch.autograd.forward_ad
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(dense, torch.ones_like(dense))
        ours, theirs = (forward_ad.unpack_dual(m(dual, sparse)) for m in (protect(arch), arch))
        assert torch.equal(ours.tangent, theirs.tangent)


def test_a_loop_that_scrubs_every_module_ends():
    twin, cursor = protect(InteractionArch(3)), abft.ScrubCursor()
    twin.op.verify()
    twin.op.scrub(cursor, 1)
    assert cursor.passes == 1
