"""The scrubber, the metrics, and the example that serves a model with both."""

import http.client
import json
import os
import queue
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import abft
import prometheus_client
import pytest
import recommenders
import serve
import torch
from abft.prometheus import Collector
from abft.torch import Scrubber, protect, quantize
from machines.borrowed import raw
from prometheus_client.parser import text_string_to_metric_families
from test_export import program, reloaded
from test_process import run
from test_torchrec import collection, tbes
from torch import nn

needs_promtool = pytest.mark.skipif(not shutil.which("promtool"), reason="needs promtool")


@pytest.fixture(autouse=True)
def short_steps(monkeypatch):
    monkeypatch.setattr("abft.torch._inspect.scrubber._SECONDS_OF_A_STEP", 0.002)


def until(condition):
    """The limit only turns a hang into a failure."""
    end = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.002)


def two_more_passes(scrubber):
    passes = scrubber.passes
    until(lambda: scrubber.passes > passes + 1)


def everything():
    floats = nn.Sequential(nn.Embedding(500, 64), nn.Linear(64, 64))
    packed = quantize(nn.Sequential(nn.EmbeddingBag(500, 64), nn.Linear(64, 64)))
    return protect(nn.ModuleList([floats, packed, collection(split=True)]), floats=True)


def test_it_finds_each_fault_and_goes_on():
    model, found = everything(), set()

    def on_fault(fault):
        found.add((fault.module, fault.cause, *fault.stored_rows))
        raise RuntimeError("this must not stop it")

    with Scrubber(model, 2e6, on_fault) as scrubber:
        two_more_passes(scrubber)
        assert not found
        for op in model[0][0].op, model[1][0].op, tbes(model)[1].op:
            abft.inject.flip_row(op, 17)
        abft.inject.flip_weight(model[1][1].op, 3, 60)
        raw(model[0][1].weight.data)[63, 63, 0] ^= 1
        two_more_passes(scrubber)
    tables = {(name, "table-row", 17) for name in ("0.0", "0", "2.sparse.tbes.1")}
    assert found == {*tables, ("1", "weights", 60), ("0.1", "weights")}
    assert not any(it.name == "abft-scrubber" for it in threading.enumerate())


def test_it_scrubs_an_exported_module():
    model = nn.Sequential(quantize(nn.EmbeddingBag(9, 8)), protect(nn.Linear(8, 8), floats=True))
    module, faults = reloaded(program(model, torch.arange(4).view(2, 2))).module(), queue.Queue()
    raw(module.get_parameter("1.weight").data)[0, 0, 0] ^= 1
    with Scrubber(module, on_fault=faults.put):
        assert faults.get(timeout=120).module == "Linear"


def test_changes_meanwhile_are_no_alarm():
    model, faults = everything(), []
    states = [everything().state_dict() for _ in range(2)]
    with Scrubber(model, 1e10, faults.append) as scrubber:
        for step in range(60):
            model.load_state_dict(states[step % 2])
            for op in model[0][0].op, model[1][0].op, tbes(model)[0].op:
                op.set_row_f32(step % 20, torch.rand(64))
            model[0][0].weight = nn.Parameter(torch.rand(500, 64))
            model[0][1].to([torch.float16, torch.float32][step % 2])
            torch.multiprocessing.set_sharing_strategy(["file_system", "file_descriptor"][step % 2])
            model.share_memory()
        # A distributed checkpoint is read into the state, and loaded some time later.
        state = model[2].state_dict()
        for key, value in state.items():
            value.copy_(states[0][f"2.{key}"])
        two_more_passes(scrubber)
        model[2].load_state_dict(state)
        two_more_passes(scrubber)
        assert faults == []
        abft.inject.flip_row(tbes(model)[0].op, 3)
        until(lambda: faults)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_it_survives_a_fork():
    model = everything()
    with Scrubber(model, 1e10) as scrubber:
        for _ in range(10):
            if (child := os.fork()) == 0:
                try:
                    abft.torch.verify(model)
                    torch.zeros(1).share_memory_()
                    scrubber.__exit__()
                    os._exit(0)
                finally:
                    os._exit(1)
            assert os.waitpid(child, 0)[1] == 0
        two_more_passes(scrubber)


@pytest.mark.parametrize("rate", [0, -1, float("nan"), float("inf")])
def test_a_bad_rate_is_named(rate):
    with pytest.raises(ValueError, match=f"is {rate}"):
        Scrubber(nn.Module(), rate)


def samples(text):
    families = text_string_to_metric_families(text)
    return {
        (it.name, *sorted(it.labels.values())): it.value for each in families for it in each.samples
    }


def risen(registry):
    found = samples(prometheus_client.generate_latest(registry).decode())
    return {key: value for key, value in found.items() if value}


def test_two_models_are_told_apart():
    layers = nn.Sequential(nn.Linear(4, 4))
    models = {"new": quantize(layers, "recover"), "old": protect(layers, "recover", floats=True)}
    both, own = prometheus_client.CollectorRegistry(), prometheus_client.CollectorRegistry()
    both.register(Collector(models))
    own.register(Collector(third := nn.ModuleDict({"in": quantize(layers, "recover")})))
    for model in *models.values(), models["old"], third["in"]:
        abft.inject.corrupt_next(model[0].op)
        model(torch.rand(4))
    for registry, counts in (both, {"new.0": 1, "old.0": 2}), (own, {"in.0": 1}):
        expected = {}
        for label, count in counts.items():
            expected["abft_checks_total", label] = expected["abft_recoveries_total", label] = count
            expected["abft_faults_total", label, "product"] = count
        assert risen(registry) == expected


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_the_fault_of_a_worker_that_has_ended_is_scraped(tmp_path, monkeypatch):
    script = """
        import os, torch, abft.torch
        from abft.prometheus import Collector
        from prometheus_client import CollectorRegistry, multiprocess
        model = abft.torch.quantize(torch.nn.Sequential(torch.nn.Linear(4, 4)))
        own, usual = CollectorRegistry(), CollectorRegistry()
        own.register(Collector(model)), multiprocess.MultiProcessCollector(usual)
        model(torch.rand(4))
        for workers in range(3):
            for registry in own, usual:
                labels = {"module": "0", "cause": "product"}
                assert registry.get_sample_value("abft_faults_total", labels) == workers
                checks = registry.get_sample_value("abft_checks_total", {"module": "0"})
                assert checks == 1 + workers, checks
            if os.fork() == 0:
                try:
                    abft.inject.corrupt_next(model[0].op)
                    model(torch.rand(4))
                finally:
                    os._exit(0)
            os.wait()
    """
    monkeypatch.setenv("PROMETHEUS_MULTIPROC_DIR", str(tmp_path))
    run(script)


def test_names_stay_text():
    name, registry = 'a"} 9\n\\ é', prometheus_client.CollectorRegistry()
    model = quantize(nn.ModuleDict({name: nn.Linear(4, 4)}), "recover")
    registry.register(Collector(model))
    abft.inject.corrupt_next(model[name].op)
    model[name](torch.rand(4)), model[name](torch.rand(4))
    assert risen(registry) == {
        ("abft_checks_total", name): 2,
        ("abft_faults_total", name, "product"): 1,
        ("abft_recoveries_total", name): 1,
    }


@pytest.fixture(scope="module")
def server():
    with serve.serving(0, 100) as server:
        threading.Thread(target=server.serve_forever).start()
        yield server
        server.shutdown()


def call(server, path, body=None):
    connection = http.client.HTTPConnection("127.0.0.1", server.server_port)
    connection.request("GET" if body is None else "POST", path, body and json.dumps(body))
    with connection.getresponse() as response:
        return response.status, response.read().decode()


def test_from_a_fault_to_its_repair(server):
    def request(row):
        return {"dense": [[0.5] * 13], "sparse": {"feature_0": [[row, 8]]}}

    def expected(row):
        lengths = torch.tensor([2] + [0] * 15)
        sparse = serve.KeyedJaggedTensor(
            recommenders.FEATURES, torch.tensor([row, 8]), lengths=lengths
        )
        with torch.inference_mode():
            return 200, json.dumps({"scores": plain(torch.full((1, 13), 0.5), sparse)[0].tolist()})

    plain, [tbe] = serve.ranker(100), tbes(server.service.model)
    metric = "abft_faults_total", tbe.ops[0].name, "table-row"
    assert samples(call(server, "/metrics")[1])[metric] == 0
    abft.inject.flip_row(tbe.ops[0], 99, 9)
    assert call(server, "/score", request(7)) == expected(7)
    until(lambda: samples(call(server, "/metrics")[1]).get(metric))
    assert call(server, "/score", request(99))[0] == 503
    assert call(server, "/repair", {})[0] == 200
    assert call(server, "/score", request(99)) == expected(99)


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ([1], "TypeError"),
        ({"dense": [[1]]}, "[1, 1]"),
        ({"dense": [[0] * 13], "sparse": {"x": [[1]]}}, "'x'"),
        ({"dense": [[0] * 13], "sparse": {"feature_0": [[100]]}}, "100"),
        ({"dense": [[0] * 13], "sparse": {"feature_0": [[1.5]]}}, "1.5"),
    ],
)
def test_a_bad_request_is_named(server, body, words):
    status, text = call(server, "/score", body)
    assert status == 400 and words in text


@needs_promtool
def test_the_metrics_and_the_alerts_pass_promtool(server):
    metrics, rules = call(server, "/metrics")[1], Path(__file__).parent / "data/alerts-test.yml"
    subprocess.run(["promtool", "check", "metrics"], input=metrics, text=True, check=True)
    subprocess.run(["promtool", "test", "rules", rules], check=True, stdout=sys.stderr)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells the CPU")
@pytest.mark.parametrize("threads", [1, 2])
def test_a_fault_names_its_cpu_where_that_is_known(threads):
    table = abft.EmbeddingBag.quantize([[0, 15]], bits=4)
    abft.inject.flip_row(table, 0)
    layer = abft.torch.protect(torch.nn.Linear(8, 4), floats=True)
    allowed, before = os.sched_getaffinity(0), torch.get_num_threads()
    cpu = max(allowed)
    torch.set_num_threads(threads)
    os.sched_setaffinity(0, {cpu})
    try:
        with pytest.raises(abft.SoftError, match="repair these rows$") as stored:
            table.run(abft.Bags([0]))
        layer._parameters.account.drills = 1
        advice = f"run `abft-scan --cpus {cpu}`$" if threads == 1 else "run `abft-scan`$"
        with pytest.raises(abft.SoftError, match=advice) as wrong:
            layer(torch.rand(2, 8))
    finally:
        os.sched_setaffinity(0, allowed)
        torch.set_num_threads(before)
    assert (stored.value.cpus, wrong.value.cpus) == ([cpu], [cpu] if threads == 1 else [])
