"""A protected model among interrupts, forks, threads, limits and other people's objects."""

import gc
import itertools
import os
import signal
import sys
import threading

import abft
import pytest
import torch
from abft.prometheus import Collector
from abft.torch import protect, stats, verify
from machines.borrowed import raw
from machines.scrubbing import faults_of_a_pass
from test_process import run
from torch import nn
from torchrec import EmbeddingBagCollection, EmbeddingBagConfig
from torchrec.inference.modules import quantize_inference_model
from torchrec.quant.embedding_modules import quant_prep_enable_quant_state_dict_split_scale_bias

IDS = torch.tensor([1, 4, 0])
needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


def plain():
    return nn.Sequential(nn.Embedding(5, 16), nn.Linear(16, 8)).requires_grad_(False)


def interrupted(work, count):
    """Raises as Ctrl-C would, when the function of that number starts. Says if there was one."""
    calls = itertools.count()

    def profile(frame, event, _):
        if event == "call" and "abft" in frame.f_globals["__name__"] and next(calls) == count:
            raise KeyboardInterrupt

    sys.setprofile(profile)
    try:
        work()
    except KeyboardInterrupt:
        pass
    finally:
        sys.setprofile(None)
    return next(calls) > count


def in_a_thread(work):
    """The limit only turns a lock that is held for good into a failure."""
    done = []
    thread = threading.Thread(target=lambda: done.append(work()), daemon=True)
    thread.start()
    thread.join(60)
    assert done


def assert_checks(model):
    before = stats(model)["1"].checks
    model(IDS)
    assert stats(model)["1"].checks == before + 1
    raw(model[1].weight.data)[0, 0, 3] ^= 0x40
    with pytest.raises(abft.SoftError):
        nn.functional.linear(torch.ones(16), model[1].weight)
    with pytest.raises(abft.SoftError):
        verify(model)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("work", ["load", "call"])
def test_ctrl_c_at_any_moment(work):
    other = plain()
    for count in itertools.count():
        model = protect(plain(), floats=True)
        steps = {
            "load": lambda: model.load_state_dict(other.state_dict()),  # noqa: B023
            "call": lambda: model(IDS),  # noqa: B023
        }
        if not interrupted(steps[work], count):
            break
        try:
            model(IDS), verify(model)
        except RuntimeError as error:
            assert work == "load" and "load did not end" in str(error), count
        in_a_thread(steps["load"])
        assert torch.equal(model(IDS), other(IDS))
        assert_checks(model)
    assert count > 50


@needs_linux
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_fork_while_another_thread_loads():
    model, others, stop = protect(plain(), floats=True), [plain(), plain()], threading.Event()

    def load():
        for other in itertools.takewhile(lambda _: not stop.is_set(), itertools.cycle(others)):
            model.load_state_dict(other.state_dict())

    (thread := threading.Thread(target=load)).start()
    try:
        for _ in range(20):
            if (child := os.fork()) == 0:
                try:
                    signal.alarm(60)
                    torch.set_num_threads(1)
                    model.load_state_dict(others[0].state_dict())
                    assert torch.equal(model(IDS), others[0](IDS))
                    assert_checks(model)
                    os._exit(0)
                finally:
                    os._exit(1)
            assert os.waitpid(child, 0)[1] == 0
    finally:
        stop.set()
        thread.join()


class Hostile:
    def __getattr__(self, name):
        raise AssertionError(f"{name} was asked for")


def test_a_cache_that_grows_stops_no_scrub_and_no_scrape():
    model, stop = protect(plain(), floats=True), threading.Event()
    model.cache, model.other = {}, Hostile()
    collector = Collector(model)

    def grow():
        for key in itertools.takewhile(lambda _: not stop.is_set(), itertools.count()):
            model.cache[key] = [key]
            model.cache.pop(key - 20_000 - key // 1000, None)

    (thread := threading.Thread(target=grow)).start()
    try:
        raw(model[0].weight.data)[0, 0, 0] ^= 1
        for _ in range(10):
            assert faults_of_a_pass(model) and len(list(collector.collect())) == 3
    finally:
        stop.set()
        thread.join()


def test_a_cache_may_grow_whenever_garbage_is_collected():
    """A finalizer lets other threads run at any allocation."""
    model = protect(plain(), floats=True)
    model.cache = dict.fromkeys(range(50_000))
    raw(model[0].weight.data)[0, 0, 0] ^= 1
    gc.callbacks.append(grow := lambda *_: model.cache.setdefault(len(model.cache)))
    try:
        assert faults_of_a_pass(model)
    finally:
        gc.callbacks.remove(grow)


class Silent(torch.Tensor):
    @classmethod
    def __torch_function__(cls, func, types, args=(), kwargs=None):
        raise AssertionError(f"{func} was called")


@pytest.mark.parametrize(
    "make",
    [
        lambda: torch.ones(2).as_subclass(Silent),
        lambda: torch.ones(2, 2).to_sparse(),
        lambda: torch.ones(2, 2).to_mkldnn(),
        lambda: torch.nested.nested_tensor([torch.ones(1)], layout=torch.jagged),
        lambda: nn.UninitializedBuffer(),
    ],
)
def test_other_modules_can_register_anything(make):
    protect(plain(), floats=True)
    module, tensor = nn.Module(), make()
    module.register_buffer("it", tensor)
    assert module.it is tensor
    torch.vmap(lambda x: (module.register_buffer("it", x), x)[1])(torch.ones(2))


def test_lookups_go_on_during_a_scrub():
    model = protect(plain(), floats=True)
    model(IDS)
    with abft.torch._memory.guard.LOCK:
        verify(model)
        in_a_thread(lambda: model(IDS))


def python_calls(work):
    """A measure of work that does not depend on the machine."""
    calls = itertools.count()
    sys.setprofile(lambda frame, *_: "abft" in frame.f_globals["__name__"] and next(calls))
    try:
        work()
    finally:
        sys.setprofile(None)
    return next(calls)


def layers(count):
    return nn.Sequential(*(nn.Linear(4, 4) for _ in range(count)))


def tables(count):
    configs = [EmbeddingBagConfig(8, 16, f"t{at}", feature_names=[f"f{at}"]) for at in range(count)]
    model = nn.Sequential(EmbeddingBagCollection(configs))
    quant_prep_enable_quant_state_dict_split_scale_bias(model[0])
    return quantize_inference_model(model)


@pytest.mark.parametrize("how", ["copy", "assign", "itself", "beside a state"])
@pytest.mark.parametrize("make", [layers, tables])
def test_loading_takes_work_in_proportion(make, how):
    def work(count):
        model = protect(make(count), floats=True)

        def load():
            _kept = model.state_dict() if how == "beside a state" else None
            state = (model if how == "itself" else make(count)).state_dict()
            for value in state.values() if how == "itself" else ():
                value.copy_(value.flip(0))
            model.load_state_dict(state, assign=how == "assign")
            model.state_dict()
            verify(model)

        return python_calls(load)

    assert work(160) < 4.6 * work(40)


@needs_linux
@pytest.mark.parametrize(
    "work",
    [
        "abft.Linear.quantize(values)",
        "abft.EmbeddingBag.quantize(values)",
        "layer.run_dynamic(values)",
        "layer.to_bytes()",
        "nans.run(bags)",
        "twin(rows)",
    ],
)
def test_a_memory_cap_ends_no_process(work):
    script = f"""
        import os, resource, warnings, numpy as np, abft
        values = np.random.default_rng(0).random((2048, 2048), np.float32)
        layer = abft.Linear.quantize(values)
        nans = abft.EmbeddingBag(np.full((1, 1), np.nan, np.float32))
        bags = abft.Bags(np.zeros(1_000_000, np.int64))
        if "twin" in {work!r}:
            import torch, abft.torch
            torch.set_num_threads(1), torch.set_grad_enabled(False), warnings.simplefilter("ignore")
            twin = abft.torch.protect(torch.nn.Linear(2, 1), floats=True)
            rows = torch.full((1_000_000, 2), torch.nan)
            twin(rows[:2])
        failures = 0
        for spare in 1, 2, 3, 5, 8, 12, 17, 24, 40, 400:
            used = int(open("/proc/self/statm").read().split()[0]) * os.sysconf("SC_PAGESIZE")
            resource.setrlimit(resource.RLIMIT_AS, (used + (spare << 20), -1))
            try:
                {work}
            except (MemoryError, ValueError, RuntimeError) as error:
                assert spare < 400 and (type(error) is MemoryError or "alloc" in str(error)), error
                failures += 1
            resource.setrlimit(resource.RLIMIT_AS, (-1, -1))
        assert failures
    """
    run(script)
