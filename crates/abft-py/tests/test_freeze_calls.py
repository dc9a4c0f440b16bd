"""Calling, saving and serving a frozen model."""

import collections
import copy
import ctypes
import dataclasses
import io
import multiprocessing
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import abft
import abft.prometheus
import pytest
import torch
from abft.torch import Scrubber, audit, coverage, freeze, load, stats, unprotected, verify
from abft.torch._freeze import assemble
from freezing import Of, agree
from torch import nn

DATA = Path(__file__).parent / "data"
Scores = collections.namedtuple("Scores", "click buy")


@dataclasses.dataclass
class Batch:
    dense: torch.Tensor
    label: torch.Tensor


class Ranker(nn.Module):
    def __init__(self):
        super().__init__()
        self.users, self.items = nn.Embedding(10, 8), nn.EmbeddingBag(10, 8)
        self.top = nn.Sequential(nn.Linear(19, 64), nn.ReLU(), nn.Linear(64, 1))
        self.eval()

    def forward(self, dense, ids, history=None, scale=2.0):
        x = torch.cat([dense, self.users(ids), self.items(history)], 1)
        return self.top(x).squeeze(1) * scale


def requests(count):
    return torch.randn(count, 3), torch.randint(10, (count,)), torch.randint(10, (count, 4))


@pytest.fixture(scope="module")
def original():
    return (model := Ranker()), freeze(model, requests(1))


@pytest.fixture
def frozen(original):
    return copy.deepcopy(original[1])


@pytest.fixture(params=[1, 2])
def threads(request):
    before = torch.get_num_threads()
    torch.set_num_threads(request.param)
    yield
    torch.set_num_threads(before)


def test_it_is_called_as_the_model_is(original, frozen):
    dense, ids, history = requests(6)
    assert list(frozen.op.inputs) == ["dense", "ids", "history"]
    agree(frozen, original[0], dense, history=history, ids=ids, scale=2.0)
    agree(
        frozen,
        original[0],
        dense.T.contiguous().T.requires_grad_(),
        ids.int(),
        history.repeat(1, 2)[:, ::2],
    )
    agree(frozen, original[0], torch._neg_view(dense), ids[:1].expand(6), history)
    assert frozen(*requests(0)).shape == (0,)
    with torch.inference_mode(), torch.autocast("cpu"), torch.device("meta"):
        assert frozen(dense.T.contiguous().T, ids, history).dtype is torch.float32


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        (
            {"dense": torch.ones(2, 4)},
            ValueError,
            r'"dense" has the shape \[2, 4\], expected \[batch, 3',
        ),
        ({"ids": torch.ones(2, 1).long()}, ValueError, '"ids" has the shape'),
        ({"ids": torch.tensor(1)}, ValueError, '"ids" has the shape'),
        ({"ids": torch.ones(3).long()}, ValueError, '"ids" has 3 requests'),
        ({"dense": torch.ones(2, 3).double()}, TypeError, "dense has dtype torch.float64"),
        ({"dense": torch.ones(2, 3).long()}, TypeError, "dense has dtype torch.int64"),
        ({"history": torch.ones(2, 4)}, TypeError, "history has dtype torch.float32"),
        ({"dense": torch.ones(2, 3, device="meta")}, TypeError, "dense is .* on meta"),
        ({"dense": torch.ones(2, 3).to_sparse()}, TypeError, "dense is torch.sparse"),
        ({"history": None}, TypeError, "history is a NoneType"),
        ({"scale": 3.0}, ValueError, "scale is 3.0, but the model was frozen with 2.0"),
        ({"other": 1}, TypeError, "frozen without other"),
    ],
)
def test_a_wrong_argument_is_refused_by_name(frozen, change, error, words):
    with pytest.raises(error, match=words):
        frozen(**dict(zip(("dense", "ids", "history"), requests(2), strict=True)) | change)
    assert frozen.stats == abft.Stats(0, 0, 0)


@pytest.mark.parametrize("wrong", [-1, 10, 2**32])
def test_a_wrong_id_raises_on_any_threads(frozen, threads, wrong):
    dense, ids, history = requests(5000)
    history[4990, 2] = wrong
    with pytest.raises(IndexError, match=f'"history" has the id {wrong}.*request 4990'):
        frozen(dense, ids, history)


def test_structured_arguments_and_results(tmp_path):
    def forward(m, batch, extra):
        y = m.layer(batch.dense.float()) * extra["keep"][:, None] + extra["more"][1]
        return {"scores": Scores(y[:, 0], y.T), "parts": [Batch(y, y), None, 3]}

    def arguments(count):
        extra = {
            "keep": torch.rand(count) < 0.5,
            "more": ("text", torch.rand(count, 1)),
            "id": torch.ones(count),
        }
        return Batch(torch.rand(count, 3).double(), torch.ones(count)), extra

    model = Of(forward, layer=nn.Linear(3, 2))
    frozen, (batch, extra) = freeze(model, arguments(1)), arguments(5)
    assert list(frozen.op.inputs) == ["inputs.0.dense", "inputs.1.keep", "inputs.1.more.1"]
    del extra["id"]
    frozen.save(tmp_path / "model")
    expected = model(batch, extra)
    for each in frozen, pickle.loads(pickle.dumps(frozen)), load(tmp_path / "model"):
        found = each(batch, extra)
        torch.testing.assert_close(found["scores"].buy, expected["scores"].buy)
        torch.testing.assert_close(found["parts"][0].label, expected["parts"][0].label)
        assert found["parts"][1:] == [None, 3]
    assert type(frozen(batch, extra)["parts"][0]) is Batch
    for change, words in [
        ({"keep": torch.ones(5).long()}, "expected torch.bool"),
        ({"more": ()}, "0 long"),
    ]:
        with pytest.raises(TypeError, match=words):
            frozen(batch, extra | change)
    with pytest.raises(TypeError, match="inputs.1.keep is missing"):
        frozen(batch, {"more": extra["more"]})


@dataclasses.dataclass
class Logs:
    x: torch.Tensor
    _more: torch.Tensor = dataclasses.field(init=False)

    def __post_init__(self):
        self.x, self._more = self.x.log1p(), self.x + 1


def test_no_constructor_of_a_record_runs_twice(tmp_path):
    model, logs = Of(lambda m, logs: Logs(logs.x * logs._more)), Logs(torch.rand(5, 3))
    (frozen := freeze(model, Logs(torch.rand(1, 3)))).save(tmp_path / "model")
    expected = tuple(vars(model(logs)).values())
    torch.testing.assert_close(tuple(vars(frozen(logs)).values()), expected)
    torch.testing.assert_close(tuple(load(tmp_path / "model")(logs)), expected)


def test_ids_are_not_wider_than_the_arithmetic_on_them():
    table, ids = nn.Embedding(1000, 2), torch.tensor([2**32 + 5, 7])
    hashed, masked = (
        Of(it, table=table)
        for it in (
            lambda m, x: m.table((x + 1) % 1000),
            lambda m, x: m.table(x * 0) * (x > 9)[:, None],
        )
    )
    agree(freeze(hashed, ids), hashed, ids)
    agree(freeze(hashed, ids), hashed, ids.int())
    agree(freeze(table.eval(), ids.int()), table, ids % 1000)
    for model, narrow in (
        (hashed, ids.int()),
        (masked, ids.int()),
        (Of(lambda m, x: x.float()), ids.byte()),
    ):
        agree(frozen := freeze(model, narrow), model, narrow)
        with pytest.raises(TypeError, match=f"has dtype torch.int64, expected {narrow.dtype}$"):
            frozen(ids)


@pytest.mark.parametrize("which", range(4))
def test_a_flip_in_a_weight_that_freezing_derives_gets_no_checksum(monkeypatch, which):
    def forward(m, ids):
        return m.norm(nn.functional.embedding(ids, m.rows.T) @ m.w)

    def flipped_first(graph, parts, options):
        arrays = [getattr(it, "values", it[0] if type(it) is tuple else it) for it in made[-4:]]
        ctypes.c_uint8.from_address(arrays[which].ctypes.data).value ^= 1
        return original(graph, parts, options)

    made, original, copy_of = [], abft._native.Model.assemble, assemble._with_checksums
    monkeypatch.setattr(assemble, "_with_checksums", lambda it: made.append(it) or copy_of(it))
    monkeypatch.setattr(abft._native.Model, "assemble", flipped_first)
    model = Of(forward, rows=torch.rand(4, 9), w=torch.rand(4, 3), norm=nn.BatchNorm1d(3))
    with pytest.raises(abft.SoftError, match="two copies of .* differ"):
        freeze(model, torch.tensor([1]))


def test_a_model_that_cannot_be_frozen_as_it_is():
    with pytest.raises(ValueError, match="training mode"):
        freeze(Ranker().train(), requests(2))
    with pytest.raises(ValueError, match="inputs.1 is for 1 requests and inputs.0 for 5"):
        freeze(Of(lambda _, a, b: a * b), (torch.ones(5, 2), torch.ones(1, 2)))
    with pytest.raises(TypeError, match="inputs.0 is a set"):
        freeze(Of(lambda _, a: a), ({1},))
    with pytest.raises(TypeError, match="needs example arguments"):
        freeze(Ranker())


def test_hooks_are_part_of_the_model():
    model = Ranker()
    model.top[0].register_forward_hook(lambda module, _, y: y - module.bias.sum())
    nn.utils.parametrizations.weight_norm(model.top[2])
    agree(freeze(model, requests(2)), model, *requests(9))
    model.top, model.users.weight.data[0] = torch.compile(model.top, backend="eager"), torch.nan
    agree(freeze(torch.compile(model.eval()).eval(), requests(2)), model, *requests(99))


def test_a_fault_names_its_module_and_is_counted(frozen):
    served, inputs = Of(lambda m, *x: m.ranker(*x).sigmoid(), ranker=frozen), requests(4)
    collector, right = abft.prometheus.Collector(served), frozen(*inputs)
    frozen.op.options = abft.Options(on_fault="recover")
    abft.inject.corrupt_next(frozen)
    assert torch.equal(frozen(*inputs), right)
    frozen.op.options = abft.Options()
    abft.inject.flip_weight(frozen, 5, 1, 1 << 30, name="top.0")
    with pytest.raises(abft.SoftError, match="^top.0: soft error"):
        served(*inputs)
    with pytest.raises(abft.SoftError, match="^top.0: "):
        verify(served)
    for saving in frozen.state_dict, lambda: pickle.dumps(frozen):
        with pytest.raises(abft.SoftError, match="not saved"):
            saving()
    assert stats(served) == {"ranker": abft.Stats(checks=3, faults=2, recoveries=1)}
    samples = {
        (it.name, *it.labels.values()): it.value
        for each in collector.collect()
        for it in each.samples
    }
    assert samples["abft_faults_total", "ranker", "output"] == 1
    assert samples["abft_faults_total", "ranker", "plan"] == 0
    assert samples["abft_checks_total", "ranker"] == 3


def test_the_scrubber_finds_a_row_that_the_file_repairs(frozen, tmp_path):
    frozen.save(tmp_path / "model")
    loaded, found, inputs = load(tmp_path / "model"), threading.Event(), requests(50)
    abft.inject.flip_row(loaded, 7, name="items")
    with Scrubber(loaded, on_fault=lambda fault: fault.stored_rows == [7] and found.set()):
        assert found.wait(60)
    assert loaded.op.repair() == {"items": [7]}
    assert torch.equal(loaded(*inputs), frozen(*inputs))


def test_an_audit_sees_every_step(frozen):
    report = audit(frozen, *requests(10)[:2], history=requests(10)[2])
    assert (
        report.checked_share,
        report.checked_time_share,
        coverage(frozen),
        unprotected(frozen),
    ) == (1, 1, 1, {})
    counts = {
        (it.module, it.operator): it.multiply_adds for it in report.entries if it.multiply_adds
    }
    assert counts == {
        ("top.0", "f32 layer"): 12160,
        ("top.2", "f32 layer"): 640,
        ("users .. items", "lookup"): 400,
    }
    frozen.op.options = abft.Options(check="off")
    assert audit(frozen, *requests(10)).checked_share == 0


def test_new_weights_are_swapped_in_under_load(frozen, tmp_path):
    other, inputs = freeze(Ranker(), requests(1)), requests(100)
    results, done = [it(*inputs) for it in (frozen, other)], threading.Event()
    other.save(tmp_path / "new")
    state = frozen.state_dict()

    def serve():
        while not done.is_set():
            scores = frozen(*inputs)
            assert any(torch.equal(scores, it) for it in results)

    with ThreadPoolExecutor(2) as pool, Scrubber(frozen, on_fault=results.append):
        tasks = [pool.submit(serve) for _ in range(2)]
        for _ in range(20):
            frozen.load_state_dict(state)
            frozen.load(tmp_path / "new")
        done.set()
    assert [it.result() for it in tasks] == [None, None] and len(results) == 2
    freeze(nn.Linear(3, 1).eval(), torch.ones(1, 3)).save(tmp_path / "new")
    with pytest.raises(ValueError, match="is not called as"):
        frozen.load(tmp_path / "new")
    assert torch.equal(frozen(*inputs), results[1])


def score(frozen, inputs, right):
    assert frozen(*inputs).numpy().tobytes() == right


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_workers(frozen, threads, start):
    inputs = requests(5000)
    arguments = frozen, inputs, frozen(*inputs).numpy().tobytes()
    (worker := multiprocessing.get_context(start).Process(target=score, args=arguments)).start()
    worker.join(120)
    assert worker.exitcode == 0


def test_no_tracer_takes_its_scores_for_constants(frozen):
    served, inputs = Of(lambda m, *x: m.ranker(*x) + 1, ranker=frozen), requests(3)
    compiled = torch.compile(served, backend="eager")
    compiled(*inputs)
    agree(compiled, served, *requests(3), tolerance=0)
    for tracer in torch.jit._trace.trace, torch.export.export:
        with pytest.raises(RuntimeError, match="cannot be traced"):
            tracer(served, inputs)
    with pytest.raises(ValueError, match="Frozen in ranker: it cannot be traced"):
        freeze(served, inputs)


def test_a_file_of_another_front_end_is_refused():
    with pytest.raises(ValueError, match="not from abft.torch.freeze"):
        load(Path(__file__).parents[2] / "abft-model/tests/data/model-v4.safetensors")


def test_a_pickle_of_format_4_gives_its_scores(tmp_path):
    """Never write this file again: it stands for those that users have saved."""
    saved = torch.load(io.BytesIO((DATA / "frozen-4.pt").read_bytes()), weights_only=False)
    (tmp_path / "model").write_bytes(saved["state"]["packed"].numpy().tobytes())
    saved["module"].load_state_dict(saved["state"])
    for each in saved["module"], load(tmp_path / "model"):
        agree(each, lambda *_: saved["scores"], *saved["inputs"], tolerance=0)
