"""`abft.Model`, on the file that stands for the model format."""

import copy
import pickle
import re
import shutil
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import MappingProxyType
from typing import Any

import abft
import numpy as np
import pytest
from numpy.typing import NDArray
from test_process import run as run_script

FILE = Path(__file__).parents[2] / "abft-model/tests/data/model-v4.safetensors"
SCORES = np.array([[-0.7901412], [0.20781675]], np.float32)
Inputs = dict[str, NDArray[Any]]


def requests(times: int = 1) -> Inputs:
    """The two requests of `abft_testkit::model::saved`, so many times over."""
    floats = {
        "dense": np.tile([[0.5, -1, 0.25], [1.5, 0, -0.75]], (times, 1)),
        "recency": np.tile([[1, 0.5, 0], [2, 0, 0]], (times, 1)),
        "tag_weights": np.r_[np.tile([1], times), np.tile([0.5, 0.25, -1], times)],
    }
    ids = {
        "user": np.tile([4, 1], times),
        "history": np.tile([[0, 3, -1], [2, -1, -1]], (times, 1)),
        "tags": np.r_[np.tile([0], times), np.tile([1, 2, 4], times)],
        "tag_offsets": np.r_[0, np.tile([1, 0], times), np.tile([2, 1], times)].cumsum(),
        "genres": np.tile([1, 2, 4], times),
        "genre_lengths": np.tile([3, 0], times),
        "words": np.tile([3, 0], times),
        "word_starts": np.arange(2 * times),
    }
    return {name: values.astype(np.float32) for name, values in floats.items()} | ids


def scores_rightly(model: abft.Model, inputs: Any = None) -> bool:
    return np.array_equal(model.run(inputs or requests())["score"], SCORES)


@pytest.fixture
def model() -> abft.Model:
    return abft.Model.load(FILE)


@pytest.fixture
def two_threads() -> Iterator[None]:
    abft.set_num_threads(2)
    yield
    abft.set_num_threads(1)


@pytest.mark.parametrize("backend", abft.backends())
def test_every_backend_gives_the_saved_scores(backend: str) -> None:
    model = abft.Model.load(FILE, options=abft.Options(backend=backend, check="strict"))
    outputs = model.run(requests())
    assert model.backend == backend
    assert list(outputs) == ["score", "attention"]
    assert np.array_equal(outputs["score"], SCORES)
    assert (outputs["attention"].shape, outputs["attention"].dtype) == ((2, 2, 4), np.float32)
    assert np.allclose(outputs["attention"].sum(-1), 1)


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    array.flags.writeable = False
    return array


def misaligned(array: NDArray[Any]) -> NDArray[Any]:
    return np.frombuffer(b"\0" + array.tobytes(), array.dtype, offset=1).reshape(array.shape)


LAYOUTS = {
    "strided": lambda it: np.repeat(it, 2, -1)[..., ::2],
    "reversed": lambda it: it[::-1].copy()[::-1],
    "fortran": np.asfortranarray,
    "read-only": read_only,
    "misaligned": misaligned,
    "swapped": lambda it: it.astype(it.dtype.newbyteorder()),
    "int32": lambda it: it.astype(np.int32) if it.dtype.kind == "i" else it,
    "other widths": lambda it: it.astype(np.int8 if it.dtype.kind == "i" else np.float64),
    "lists": lambda it: it.tolist(),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_layout_gives_the_same_scores(model: abft.Model, layout: str) -> None:
    assert scores_rightly(model, {name: LAYOUTS[layout](it) for name, it in requests().items()})


def test_any_mapping_in_any_order(model: abft.Model) -> None:
    entries = list(requests().items())
    for first in range(len(entries)):
        assert scores_rightly(model, MappingProxyType(dict(entries[first:] + entries[:first])))


def test_an_empty_batch(model: abft.Model) -> None:
    shapes = {name: it.shape for name, it in model.run(requests(0)).items()}
    assert shapes == {"score": (0, 1), "attention": (0, 2, 4)}


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"usr": [1, 2]}, ValueError, 'no input "usr"'),
        ({7: [1, 2]}, TypeError, "name of an input is 7"),
        ({"dense": np.zeros((3, 2))}, ValueError, r'"dense" has the shape \[3, 2\]'),
        ({"dense": np.zeros(6)}, ValueError, r'"dense" has the shape \[6\]'),
        ({"dense": 1.0}, ValueError, r'"dense" has the shape \[\]'),
        ({"dense": [[1, 2, 3], [4]]}, ValueError, '"dense" is no array'),
        ({"dense": None}, TypeError, '"dense" has dtype object'),
        ({"user": [1, 2, 3]}, ValueError, '"user" has 3 requests'),
        ({"user": np.ones(2, np.float32)}, TypeError, '"user" has dtype float32'),
        ({"user": np.array([1, 2**63], np.uint64)}, ValueError, f'"user" has {2**63}'),
        ({"user": [1, 77]}, IndexError, '(?=.*"user")(?=.*77)'),
        ({"tag_offsets": [0, 3, 1, 3, 4]}, ValueError, '"tag_offsets" has the offset 1'),
    ],
)
def test_bad_input_is_named(
    model: abft.Model, change: dict[Any, Any], error: type[Exception], words: str
) -> None:
    with pytest.raises(error, match=words):
        model.run(requests() | change)
    assert model.stats == abft.Stats(0, 0, 0)


def test_other_mistakes_are_named(model: abft.Model, tmp_path: Path) -> None:
    damaged = tmp_path / "damaged"
    damaged.write_bytes(FILE.read_bytes()[:-1])
    for call, error, words in [
        (lambda: model.run({}), ValueError, '"dense" is missing'),
        (lambda: model.run([1]), TypeError, "of type list"),
        (lambda: abft.Model(FILE), TypeError, "Model.load"),
        (lambda: abft.Model.load(damaged), ValueError, "damaged"),
        (lambda: abft.Model.load(tmp_path / "absent"), FileNotFoundError, "absent"),
        (lambda: setattr(model, "options", abft.Options(check="paper")), ValueError, "Paper"),
        (lambda: model.row("bottom", 0), ValueError, '"bottom" is no table'),
        (lambda: model.row("users", 55), IndexError, "55"),
        (lambda: model.set_row("users", 0, np.zeros(11, np.uint8)), ValueError, "11"),
        (lambda: abft.inject.flip_row(model, 0), TypeError, "name="),
        (lambda: abft.inject.flip_weight(model, 0, 0, 256, name="bottom"), ValueError, "0x100"),
        (lambda: abft.inject.flip_weight(model, 0, 0, name="top"), ValueError, '"top"'),
        (
            lambda: abft.inject.flip_row(abft.EmbeddingBag.quantize([[1]]), 0, name="x"),
            TypeError,
            "name is 'x'",
        ),
    ]:
        with pytest.raises(error, match=words):
            call()
    assert model.options == abft.Options()
    assert scores_rightly(model)


def test_it_describes_itself(model: abft.Model) -> None:
    assert model.inputs.keys() == requests().keys()
    assert model.inputs["dense"] == abft.TensorInfo("floats", (3,))
    assert model.inputs["tag_offsets"] == abft.TensorInfo("offsets", (2,))
    assert model.outputs["attention"] == abft.TensorInfo("floats", (2, 4))
    assert "outputs=['score', 'attention']" in repr(model)
    profile = model.profile(requests())
    assert f"a model of {len(profile.steps)} steps and {model.size_bytes} bytes" in str(model)
    assert 0 < sum(seconds for _, _, seconds in profile.steps) <= profile.seconds
    assert all(name in str(profile) and name in str(model) for name, _, _ in profile.steps)


def test_a_fault_costs_only_its_requests(
    model: abft.Model, caplog: pytest.LogCaptureFixture
) -> None:
    model.name = "ranker"
    abft.inject.flip_row(model, 1, name="users")
    with pytest.raises(abft.SoftError) as caught:
        model.run(requests(2))
    fault = pickle.loads(pickle.dumps(caught.value))
    assert (fault.operator, fault.cause, fault.stored_rows) == ("Model", "table-row", [1])
    assert fault.requests == fault.rows == [1, 3]
    assert str(fault).startswith(f"ranker: {fault.step}: ")
    assert caplog.messages == [str(fault)]
    assert (fault.outputs["score"][::2] == SCORES[0]).all()
    assert all(np.isnan(values[1::2]).all() for values in fault.outputs.values())
    assert model.repair() == {"users": [1]}
    assert scores_rightly(model)
    assert model.stats == abft.Stats(checks=2, faults=1, recoveries=0)


def test_options_choose_recovery_or_no_checks(
    model: abft.Model, caplog: pytest.LogCaptureFixture
) -> None:
    model.options = abft.Options(on_fault="recover")
    abft.inject.corrupt_next(model)
    assert scores_rightly(model)
    assert "recovered from" in caplog.text
    model.options = abft.Options(check="off")
    assert scores_rightly(model)
    assert model.stats == abft.Stats(checks=1, faults=1, recoveries=1)


def test_scrubs_name_each_corrupted_part(model: abft.Model, tmp_path: Path) -> None:
    abft.inject.flip_weight(model, 2, 1, 0x40, name="bottom")
    abft.inject.flip_weight(model, 0, 5, 1 << 30, name="head")
    cursor, found = abft.ScrubCursor(), []
    while cursor.passes == 0:
        try:
            model.scrub(cursor, 64)
        except abft.SoftError as fault:
            found.append(fault.step)
    with pytest.raises(abft.SoftError) as caught:
        model.verify()
    assert found == [it.step for it in (caught.value, *caught.value.others)] == ["bottom", "head"]
    with pytest.raises(abft.SoftError, match="call repair"):
        model.save(tmp_path / "model")
    assert model.repair() == {"bottom": [1], "head": []}
    assert scores_rightly(model)


def test_a_row_that_is_set_is_saved_and_cannot_come_from_the_old_file(
    model: abft.Model, tmp_path: Path
) -> None:
    original = model.row("users", 1)
    model.set_row_f32("users", 1, [1, 2, 3, 4])
    changed = model.run(requests())["score"]
    assert (changed == SCORES).tolist() == [[True], [False]]
    model.save(tmp_path / "model")
    assert np.array_equal(abft.Model.load(tmp_path / "model").run(requests())["score"], changed)
    abft.inject.flip_row(model, 1, name="users")
    with pytest.raises(abft.SoftError, match="users"):
        model.repair()
    model.set_row("users", 1, original)
    assert scores_rightly(model)


def test_copies_keep_the_options_and_share_nothing(model: abft.Model) -> None:
    model.name, model.options = "ranker", abft.Options(check="strict")
    copies = pickle.loads(pickle.dumps(model)), copy.deepcopy(model)
    abft.inject.flip_row(model, 1, name="users")
    for twin in copies:
        assert (twin.name, twin.options, twin.inputs) == ("ranker", model.options, model.inputs)
        assert scores_rightly(twin)


@pytest.mark.usefixtures("two_threads")
def test_threads_change_no_bit(model: abft.Model) -> None:
    assert np.array_equal(model.run(requests(2000))["score"], np.tile(SCORES, (2000, 1)))


def test_calls_from_two_threads_overlap(model: abft.Model) -> None:
    large, small, ends = requests(50_000), requests(), []

    def timed() -> tuple[float, float]:
        start = time.perf_counter()
        model.run(large)
        return start, time.perf_counter()

    with ThreadPoolExecutor(1) as pool:
        long_call = pool.submit(timed)
        while not long_call.done():
            model.run(small)
            ends.append(time.perf_counter())
    # Under the GIL or a mutex, no short call could end in the middle of the long one.
    start, end = long_call.result()
    assert any(abs(it - (start + end) / 2) < (end - start) / 4 for it in ends)


def test_repairs_and_new_rows_are_safe_beside_calls(model: abft.Model) -> None:
    inputs, done = requests(8), threading.Event()
    rows, allowed = [model.row("users", 4), model.row("users", 0)], set()
    for row in rows:
        model.set_row("users", 4, row)
        allowed.add(model.run(inputs)["score"][::2].tobytes())

    def serve() -> None:
        while not done.is_set():
            try:
                scores = model.run(inputs)["score"]
                assert (scores[1::2] == SCORES[1]).all()
            except abft.SoftError as fault:
                assert fault.outputs is not None
                scores = fault.outputs["score"]
            assert scores[::2].tobytes() in allowed

    with ThreadPoolExecutor(3) as pool:
        servers = [pool.submit(serve) for _ in range(3)]
        try:
            turn = 0
            while turn < 100 or (model.stats.checks < 300 and not any(s.done() for s in servers)):
                turn += 1
                model.set_row("users", 4, rows[turn % 2])
                abft.inject.flip_row(model, 1, name="users")
                assert model.repair() == {"users": [1]}
        finally:
            done.set()
        for server in servers:
            server.result()


def test_the_prometheus_collector_hears_its_faults(model: abft.Model) -> None:
    import torch
    from abft.prometheus import Collector

    collector, model.name = Collector(torch.nn.Identity()), "ranker"
    abft.inject.flip_row(model, 1, name="users")
    with pytest.raises(abft.SoftError):
        model.run(requests())
    (sample,) = next(it for it in collector.collect() if it.name == "abft_faults").samples
    assert (sample.labels, sample.value) == ({"module": "ranker", "cause": "table-row"}, 1)


def test_the_example_in_the_docs(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    # It is marked `py`, since the blocks that are marked `python` run without these files.
    page = (Path(__file__).parents[3] / "docs/reference/numpy.md").read_text(encoding="utf-8")
    (example,) = re.findall(r"```py\n(.*?)```", page, re.DOTALL)
    monkeypatch.chdir(tmp_path)
    shutil.copy(FILE, "ranker.safetensors")
    np.savez("requests.npz", **requests())
    names: dict[str, Any] = {"abft": abft, "np": np}
    exec(example, names)
    assert np.array_equal(names["scores"], [SCORES[0], [np.nan]], equal_nan=True)
    assert scores_rightly(names["model"])


def test_it_needs_no_pytorch(tmp_path: Path) -> None:
    np.savez(tmp_path / "inputs.npz", **requests())
    script = f"""
        import sys
        sys.modules["torch"] = None  # Importing it now fails.
        import abft, numpy as np
        outputs = abft.Model.load(sys.argv[1]).run(np.load(sys.argv[2]))
        assert outputs["score"].tolist() == {SCORES.tolist()}
    """
    run_script(script, FILE, tmp_path / "inputs.npz")


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
def test_a_fork_beside_calls_gives_a_child_with_its_own_model(tmp_path: Path) -> None:
    np.savez(tmp_path / "inputs.npz", **requests(2000))
    script = """
        import os, signal, sys, threading, abft, numpy as np
        abft.set_num_threads(2)
        model, inputs = abft.Model.load(sys.argv[1]), dict(np.load(sys.argv[2]))
        expected, done = model.run(inputs)["score"], threading.Event()
        names = [open(f"/proc/self/task/{it}/comm").read() for it in os.listdir("/proc/self/task")]
        assert any(name.startswith("abft-") for name in names), names
        def serve():
            while not done.is_set():
                model.run(inputs)
        server = threading.Thread(target=serve, daemon=True)
        server.start()
        for _ in range(3):
            if os.fork() == 0:
                signal.alarm(100)  # Ends a child that hangs.
                same = np.array_equal(model.run(inputs)["score"], expected)
                abft.inject.flip_row(model, 1, name="users")
                os._exit(not same)
            assert os.wait()[1] == 0
        done.set()
        server.join()
        model.verify()
    """
    run_script(script, FILE, tmp_path / "inputs.npz")
