"""Registration, options, faults, threads and memory."""

import gc
import logging
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import abft
import abft.onnxruntime
import numpy as np
import onnx
import onnxruntime
import pytest
from abft.onnxruntime import InferenceSession, get_ep_names, get_library_path
from abft.prometheus import Collector
from building import Builder, floats, options, ours, ranker, requests, theirs
from onnxruntime.capi.onnxruntime_pybind11_state import Fail, InvalidArgument

MODEL, FEEDS, NAME = ranker().SerializeToString(), requests(), "AbftExecutionProvider"


def python(code, *arguments, **variables):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def half_checked():
    b = Builder()
    x = b.MatMul(b.input("x", ["batch", 3]), floats(3, 10))
    x = b.Conv(b.Unsqueeze(x, [1]), floats(1, 1, 2), pads=[1, 0], name='the "filter"')
    return b.model(b.Relu(x)).SerializeToString()


@pytest.mark.parametrize(
    "providers",
    [None, ["CPUExecutionProvider"], ["CUDAExecutionProvider", ("CPUExecutionProvider", {})]],
)
def test_our_session_stays_checked(providers):
    session = InferenceSession(MODEL, providers=providers, enable_fallback=1)
    assert isinstance(session, onnxruntime.InferenceSession)
    session.enable_fallback()
    session.set_providers(["CPUExecutionProvider"])
    abft.inject.corrupt_next(session, 2)
    for _ in range(2):
        with pytest.raises(abft.SoftError, match="^score: soft error") as caught:
            session.run(None, FEEDS)
    assert (caught.value.step, caught.value.cause, caught.value.requests) == (
        "score",
        "output",
        [0],
    )
    np.testing.assert_allclose(session.run(None, FEEDS), theirs(MODEL).run(None, FEEDS), 1e-5, 1e-6)
    assert (session.get_providers()[0], session.stats) == (NAME, abft.Stats(3, 2, 0))


def test_the_other_ways_to_run_raise_faults_too():
    session = ours(MODEL)
    values = {name: onnxruntime.OrtValue.ortvalue_from_numpy(it) for name, it in FEEDS.items()}
    binding = session.io_binding()
    for item in values.items():
        binding.bind_ortvalue_input(*item)
    binding.bind_output(session.get_outputs()[0].name)
    abft.inject.corrupt_next(session, 2)
    with pytest.raises(abft.SoftError):
        session.run_with_ort_values(None, values)
    with pytest.raises(abft.SoftError):
        session.run_with_iobinding(binding)


REGISTERING = """
import sys, numpy as np, onnxruntime as ort
how, path, model = sys.argv[1:]
for round in range(2):
    options = ort.SessionOptions()
    if how == "plugin":
        if round == 0:
            ort.register_execution_provider_library("any name", path)
        devices = [it for it in ort.get_ep_devices() if it.ep_name == "AbftExecutionProvider"]
        options.add_provider_for_devices(devices, {"drills": "2"})
    else:
        options.register_custom_ops_library(path)
        options.add_session_config_entry("ep.abft.drills", "2")
    session = ort.InferenceSession(model, options)
    del options
    for _ in range(3):
        try:
            print(session.run(None, {"ids": [1], "dense": np.ones((1, 3), "f")})[0].shape)
        except Exception as error:
            print(type(error).__name__, "score: soft error" in str(error))
assert "abft" not in sys.modules
"""


@pytest.mark.parametrize("how", ["plugin", "custom operators"])
def test_a_plain_session_fails_at_a_fault_and_never_falls_back(how, tmp_path):
    (path := tmp_path / "model.onnx").write_bytes(MODEL)
    done = python(REGISTERING, how, get_library_path(), path)
    assert get_ep_names() == [NAME]
    assert done.stdout.splitlines() == ["Fail True", "Fail True", "(1, 8)"] * 2


def test_it_needs_no_pytorch_and_names_a_missing_runtime():
    python("import sys; sys.modules['torch'] = None; import abft.onnxruntime, abft.prometheus")
    missing = """
import sys; sys.modules['onnxruntime'] = None
try: import abft.onnxruntime
except ImportError as error: print(error)
"""
    assert "pip install 'abft[onnxruntime]'" in python(missing).stdout


def test_options_serve_several_sessions():
    shared = options(on_fault="recover")
    first, second = (
        InferenceSession(MODEL, shared),
        InferenceSession(MODEL, shared, on_fault="raise"),
    )
    for session in first, second:
        abft.inject.corrupt_next(session)
    first.run(None, FEEDS)
    with pytest.raises(abft.SoftError):
        second.run(None, FEEDS)
    assert (first.stats, second.stats) == (abft.Stats(1, 1, 1), abft.Stats(1, 1, 0))


def test_options_keep_nothing_of_an_earlier_session():
    shared = options()
    InferenceSession(MODEL, shared, check="off")
    assert InferenceSession(MODEL, shared).coverage.unchecked_share == 0


def test_a_provider_before_ours_is_refused():
    first = options()
    devices = [it for it in onnxruntime.get_ep_devices() if it.ep_name == "CPUExecutionProvider"]
    first.add_provider_for_devices(devices, {})
    with pytest.raises(ValueError, match="'CPUExecutionProvider', which would take the nodes"):
        InferenceSession(MODEL, first)


def test_require_all_looks_inside_local_functions():
    b, opsets = Builder(), [onnx.helper.make_opsetid("", 17)]
    inner = b.Own(b.input("x", ["batch", 5]))
    b.nodes[-1].domain = "local"
    model, body = b.model(b.Tanh(inner)), [onnx.helper.make_node("Relu", ["a"], ["b"])]
    model.opset_import.append(onnx.helper.make_opsetid("local", 1))
    model.functions.append(onnx.helper.make_function("local", "Own", ["a"], ["b"], body, opsets))
    assert str(ours(model).coverage) == "abft checks all 2 nodes"
    model.functions[0].node[0].op_type = "Sin"
    with pytest.raises(Fail, match="require_all forbids"):
        ours(model)


def test_an_output_may_not_be_bound_to_an_input():
    b, x = Builder(), floats(4, 8)
    session = ours(b.model(y := b.Tanh(b.input("x", ["batch", 8]))))
    binding = session.io_binding()
    binding.bind_input("x", "cpu", 0, np.float32, (3, 8), x.ctypes.data)
    binding.bind_output(y, "cpu", 0, np.float32, (3, 8), x[1:].ctypes.data)
    with pytest.raises(RuntimeError, match="shares memory with an input"):
        session.run_with_iobinding(binding)
    np.testing.assert_array_equal(x, floats(4, 8))


def test_it_says_what_it_leaves(capfd):
    session = InferenceSession(half_checked())
    line = 'leaves 1 of 4 nodes unchecked, with 40% of the multiply-adds: "the \\"filter\\"" (Conv)'
    assert capfd.readouterr().err.count(line) == 1 and line in str(session.coverage)
    [node] = session.coverage.unchecked
    assert (node.name, node.operator, session.coverage.unchecked_share) == (
        'the "filter"',
        "Conv",
        0.4,
    )
    assert str(ours(MODEL).coverage) == "abft checks all 4 nodes"
    assert str(ours(MODEL, check="off").coverage).startswith("abft checks nothing")
    assert ours(MODEL, check="off").coverage.unchecked_share == 1


@pytest.mark.parametrize(
    ("model", "entries", "message"),
    [
        (half_checked(), {"require_all": "1"}, "Conv.*require_all forbids"),
        (MODEL, {"check": "paper"}, 'check is "paper", expected off, default or strict'),
        (MODEL, {"chek": "off"}, 'no option "chek"'),
        (MODEL, {"scrub_bytes_per_second": "nan"}, '"nan", expected a number'),
    ],
    ids=range(4),
)
def test_no_session_is_made_against_its_options(model, entries, message):
    with pytest.raises((Fail, InvalidArgument), match=message):
        InferenceSession(model, options(**entries))
    (plain := options(**entries)).register_custom_ops_library(get_library_path())
    with pytest.raises((Fail, InvalidArgument), match=message):
        onnxruntime.InferenceSession(model, plain)


def test_the_environment_gives_defaults(monkeypatch):
    monkeypatch.setenv("ABFT_ONNXRUNTIME", "drills=1, on_fault=recover")
    (session := ours(MODEL)).run(None, FEEDS)
    assert session.stats.recoveries == 1
    with pytest.raises(abft.SoftError):
        ours(MODEL, on_fault="raise").run(None, FEEDS)


def test_ids_and_batches():
    session, dense = ours(MODEL), floats(2, 3)
    run = lambda *ids: session.run(None, {"ids": np.array(ids), "dense": dense})[0]  # noqa: E731
    np.testing.assert_array_equal(run(-1, -50), run(49, 0))
    for id in 50, -51, -(2**63):
        with pytest.raises(
            InvalidArgument, match=f'the id {id} at position 1.*"items" takes -50..50'
        ):
            run(0, id)
    with pytest.raises(InvalidArgument, match="3 requests, but .* has 2|2 requests, but .* has 3"):
        run(1, 2, 3)
    assert session.run(None, requests(0))[0].shape == (0, 8)
    odd = np.frombuffer(b"?" + dense.tobytes(), np.float32, offset=1).reshape(2, 3)
    np.testing.assert_array_equal(session.run(None, {"ids": [1, 2], "dense": odd})[0], run(1, 2))
    dense[0] = np.nan, np.inf, 1e38
    assert np.isnan(run(1, 2)).all(1).tolist() == [True, False] and session.stats.faults == 0


@pytest.mark.parametrize("check", ["default", "strict"])
def test_corrupted_weights_are_named(check):
    session = ours(MODEL, check=check, on_fault="recover")
    abft.inject.flip_row(session, 48, name="items")
    session.run(None, FEEDS)
    with pytest.raises(
        abft.SoftError, match="^lookup: persistent .* create the session again"
    ) as caught:
        session.run(None, FEEDS | {"ids": [0, 1, -2, 3]})
    assert (caught.value.requests, caught.value.stored_rows) == ([2], [48])
    abft.inject.flip_weight(session, 0, 9, 1 << 22, name="weights")
    with pytest.raises(abft.SoftError, match="^head: "):
        session.run(None, FEEDS)
    with pytest.raises(abft.SoftError) as caught:
        session.verify()
    assert {it.step for it in (caught.value, *caught.value.others)} == {"items", "weights"}
    with pytest.raises(ValueError, match='no layer or table "users"'):
        abft.inject.flip_row(session, 0, name="users")


def scrape(collector):
    samples = (it for family in collector.collect() for it in family.samples)
    return {(it.name, *it.labels.values()): it.value for it in samples if it.value}


def test_the_counters_and_the_scrubber_reach_prometheus(monkeypatch):
    # The records that pytest keeps have the fault, whose traceback has the session.
    monkeypatch.setattr(logging.getLogger("abft"), "disabled", True)

    def threads():
        return sum(
            "abft-scrubber" in it.read_text() for it in Path("/proc/self/task").glob("*/comm")
        )

    session = ours(MODEL, scrub_bytes_per_second=1e9)
    collector = Collector({"ranker": session})
    abft.inject.corrupt_next(session)
    with pytest.raises(abft.SoftError):
        session.run(None, FEEDS)
    abft.inject.flip_row(session, 40, name="items")
    passes, end = scrape(collector).get(("abft_scrub_passes_total",), 0), time.monotonic() + 60
    while (found := scrape(collector)).get(("abft_scrub_passes_total",), 0) < passes + 2:
        assert time.monotonic() < end
    assert (
        found["abft_checks_total", "ranker"] == found["abft_faults_total", "ranker", "output"] == 1
    )
    assert found["abft_faults_total", "ranker", "table-row"] >= 1
    assert found["abft_scrubbed_bytes_total",] > 2 * 50 * 8 * 4 and threads() == 1
    del session, collector
    gc.collect()
    assert threads() == 0


SHARING = """
import os, sys, threading, numpy as np, onnxruntime as ort
from pathlib import Path
(options := ort.SessionOptions()).register_custom_ops_library(sys.argv[1])
options.intra_op_num_threads = 2
options.add_session_config_entry("session.intra_op.allow_spinning", "0")
others = {it.name for it in Path("/proc/self/task").iterdir()}
session = ort.InferenceSession(sys.argv[2], options)
for _ in range(40):
    session.run(None, {"ids": np.arange(3000) % 50, "dense": np.ones((3000, 3), "f")})
tasks = [it for it in Path("/proc/self/task").iterdir() if it.name not in others]
print(len(tasks), sum(int((it / "schedstat").read_text().split()[0]) for it in tasks) > 5e6)
"""


def test_runs_are_concurrent_and_use_the_threads_of_the_session(tmp_path):
    onnx.save(ranker(256), path := tmp_path / "model.onnx")
    (one := options()).intra_op_num_threads, (three := options()).intra_op_num_threads = 1, 3
    alone, shared, batches = (
        InferenceSession(path, one),
        InferenceSession(path, three),
        range(1, 400, 7),
    )
    with ThreadPoolExecutor(4) as pool:
        found = pool.map(lambda size: shared.run(None, requests(size))[0], batches)
    for size, scores in zip(batches, found, strict=True):
        np.testing.assert_array_equal(scores, alone.run(None, requests(size))[0])
    if len(os.sched_getaffinity(0)) > 1:
        assert python(SHARING, get_library_path(), path).stdout == "1 True\n"


MEASURING = """
import sys, abft.onnxruntime
def resident():
    return int(open("/proc/self/statm").read().split()[1]) * 4096
before, session = resident(), abft.onnxruntime.InferenceSession(sys.argv[1], require_all=True)
print(*session.run(None, {"ids": [-1, 0]})[0][:, -1], resident() - before)
"""


@pytest.mark.parametrize("rows", [(1 << 21) + 5, 1 << 17], ids=["over 2^31 bytes", "in the file"])
def test_a_large_table_is_held_once(rows, tmp_path):
    b, size = Builder(), rows * 1024
    table = onnx.TensorProto(name="table", data_type=1, dims=[rows, 256])
    with (tmp_path / "rows").open("wb") as file:
        file.seek(size - 4)
        file.write(np.float32(7).tobytes())
    if size > 1 << 31:
        table.data_location = table.EXTERNAL
        table.external_data.add(key="location", value="rows")
    else:
        table.raw_data = (tmp_path / "rows").read_bytes()
    b.constants.append(table)
    model = b.model(b.Gather("table", b.input("ids", ["batch"], np.int64)))
    (path := tmp_path / "model.onnx").write_bytes(model.SerializeToString())
    last, first, growth = map(float, python(MEASURING, path).stdout.split())
    assert (last, first) == (7, 0) and size < growth < 1.05 * size + 40e6


def test_a_model_that_is_covered_whole_becomes_our_own_file(tmp_path):
    (path := tmp_path / "model.onnx").write_bytes(MODEL)
    abft.Model.from_onnx(path).save(tmp_path / "model.safetensors")
    model = abft.Model.load(tmp_path / "model.safetensors")
    feeds, collector = FEEDS | {"ids": [1, -1, 2, 3]}, Collector(model)
    np.testing.assert_array_equal(list(model.run(feeds).values()), ours(MODEL).run(None, feeds))
    assert scrape(collector) == {("abft_checks_total", "Model"): 1}
    path.write_bytes(half_checked())
    with pytest.raises(ValueError, match="cannot translate all of .*Conv"):
        abft.Model.from_onnx(path)
