"""The PyTorch level, against PyTorch's FBGEMM engine."""

import copy
import io
import multiprocessing
import os
import pickle
import subprocess
import sys
from collections import OrderedDict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import abft
import pytest
import torch
from abft.torch import protect, quantize, stats, unprotected
from torch import nn
from torch.ao import quantization
from torch.ao.nn import intrinsic, quantized

torch.backends.quantized.engine = "fbgemm"
ROOT = Path(__file__).parents[3]


def mlp():
    top = nn.Sequential(intrinsic.LinearReLU(nn.Linear(37, 70), nn.ReLU()), nn.Linear(70, 9, False))
    return nn.Sequential(OrderedDict(top=top)).eval()


def dynamic():
    return quantization.quantize_dynamic(mlp(), {nn.Linear, intrinsic.LinearReLU})


def static():
    model = nn.Sequential(quantization.QuantStub(), mlp(), quantization.DeQuantStub()).eval()
    model.qconfig = quantization.get_default_qconfig("fbgemm")
    quantization.prepare(model, inplace=True)(torch.rand(64, 37))
    return quantization.convert(model)


def table(kind, bits, **arguments):
    module = kind(50, 24, **arguments)
    module.qconfig = getattr(
        quantization, "float_qparams_weight_only_qconfig" + "_4bit" * (bits == 4)
    )
    return getattr(quantized, kind.__name__).from_float(module)


def inputs(k):
    return [
        torch.randn(5, k),
        torch.randn(2, 3, 4, k),
        torch.randn(k, 130).T,
        torch.randn(4, 2 * k)[:, ::2],
    ]


@pytest.mark.parametrize("kind", ["Linear", "LinearReLU", "dynamic.Linear", "dynamic.LinearReLU"])
@pytest.mark.parametrize("per_channel", [False, True])
@pytest.mark.parametrize("shape", [(1, 1), (1, 256), (70, 37), (300, 479)])
def test_layers_equal_fbgemm(kind, per_channel, shape):
    (n, k), w = shape, torch.randn(shape)
    if per_channel:
        scales, zero_points = torch.rand(n).double() / 50 + 0.01, torch.randint(-9, 9, (n,))
        weight = torch.quantize_per_channel(w, scales, zero_points, 0, torch.qint8)
    else:
        weight = torch.quantize_per_tensor(w, 0.0213, 3, torch.qint8)
    package = intrinsic.quantized if "ReLU" in kind else quantized
    module = getattr(package.dynamic if "." in kind else package, kind.split(".")[-1])(k, n)
    module.set_weight_bias(weight, torch.randn(n))
    module.scale, module.zero_point = 0.0137 * k**0.5, 101
    twin = protect(module)
    assert isinstance(twin, abft.torch.ProtectedModule)
    for x in [*inputs(k), torch.randn(2000, k)]:
        # At most 127, so that FBGEMM cannot saturate where it has no VNNI.
        x = x if "." in kind else torch.quantize_per_tensor(x.clamp(max=2), 0.031, 60, torch.quint8)
        assert torch.equal(twin(x), module(x))


@pytest.mark.parametrize("bits", [8, 4])
@pytest.mark.parametrize("include_last_offset", [False, True])
@pytest.mark.parametrize("dtype", [torch.int32, torch.int64])
def test_tables_equal_fbgemm(bits, include_last_offset, dtype):
    module = table(nn.EmbeddingBag, bits, mode="sum", include_last_offset=include_last_offset)
    module.include_last_offset = include_last_offset
    indices, offsets = (
        torch.randint(50, (40,), dtype=dtype),
        torch.tensor([0, 0, 7, 40], dtype=dtype),
    )
    for arguments in [(indices, offsets), (indices, offsets, torch.randn(40))]:
        assert torch.equal(protect(module)(*arguments), module(*arguments))
    if not include_last_offset:
        assert torch.equal(protect(module)(indices.view(8, 5)), module(indices.view(8, 5)))
    lookup = table(nn.Embedding, bits)
    # `from_float` leaves this at 8 bits, and PyTorch then misreads 4-bit rows.
    lookup.dtype = module.dtype
    for each in [indices, indices.view(8, 5)]:
        assert torch.equal(protect(lookup)(each), lookup(each))
    assert torch.equal(
        protect(lookup)(indices.view(8, 5).T), lookup(indices.view(8, 5).T.contiguous())
    )


def test_a_mean_is_summed_as_pytorch_does_with_a_warning():
    module, bags = table(nn.EmbeddingBag, 8, mode="mean"), torch.randint(50, (3, 4))
    module.mode = "mean"
    with pytest.warns(UserWarning, match="always sums"):
        assert torch.equal(protect(module)(bags), module(bags))


@pytest.mark.parametrize("make", [static, dynamic])
def test_a_model_is_copied_and_the_original_is_left_alone(make):
    model, x = make(), torch.rand(6, 37)
    before, twin = repr(model), protect(model)
    assert torch.equal(twin(x), model(x))
    assert repr(model) == before and len(unprotected(model)) == 2
    assert [count.checks for count in stats(twin).values()] == [1, 1]


def test_unprotected_layers_are_reported_and_sharing_and_hooks_are_kept():
    shared, seen = quantized.dynamic.Linear(4, 4), []
    shared.register_forward_hook(lambda module, *_: seen.append(module))
    half = quantized.dynamic.Linear(4, 4, dtype=torch.float16)
    with pytest.warns(UserWarning, match=r"unprotected: 1 .*, 3 "):
        twin = protect(nn.Sequential(shared, nn.Linear(4, 4), shared, half))
    twin(torch.rand(1, 4))
    assert list(unprotected(twin)) == ["1", "3"] and seen == [twin[0], twin[0]]


@pytest.mark.parametrize("mode", ["sum", "mean"])
def test_quantizing_a_float_model(mode):
    bag = nn.EmbeddingBag(50, 37, mode=mode, padding_idx=-1)
    bag.weight.data[49] = 100
    model, bags = nn.Sequential(bag, mlp()), torch.tensor([[1, 49, 3], [49, 49, 49], [7, 7, 9]])
    twin = quantize(model)
    assert unprotected(twin) == {}
    assert torch.allclose(twin[0](input=bags), bag(bags), atol=0.05)
    assert torch.allclose(twin(bags), model(bags), atol=0.05)
    by_row = quantize(model, bits=4, per_row=True)
    assert torch.equal(by_row(bags)[:1], by_row(bags[:1]))


def test_a_fault_names_its_module_and_is_logged_and_counted(caplog):
    x, model = torch.rand(6, 37), protect(dynamic(), on_fault="recover")
    clean = model(x)
    abft.inject.corrupt_next(model.top[1].op)
    assert torch.equal(model(x), clean)
    abft.inject.corrupt_next(model.top[1].op, 4)
    with pytest.raises(abft.SoftError, match="^top.1: persistent") as caught:
        model(x)
    assert (caught.value.module, caught.value.rows) == ("top.1", [0])
    assert model.top[1].stats == abft.Stats(checks=3, faults=2, recoveries=1)
    logged = [(record.levelname, "top.1" in record.message) for record in caplog.records]
    assert logged == [("WARNING", True), ("ERROR", True)]


@pytest.mark.parametrize("make", [static, dynamic])
def test_state_dict_pickle_and_deepcopy(make):
    model, other, x, file = protect(make()), protect(make()), torch.rand(6, 37), io.BytesIO()
    assert not torch.equal(other(x), model(x))
    torch.save(model.state_dict(), file)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for twin in [other, copy.deepcopy(model), pickle.loads(pickle.dumps(model))]:
        assert torch.equal(twin(x), model(x))
    state = model.state_dict()
    next(value for key, value in state.items() if key.endswith("packed"))[-9] ^= 1
    with pytest.raises(RuntimeError, match="altered"):
        other.load_state_dict(state)


def large():
    """A call that is large enough for the thread pool."""
    return quantize(nn.Linear(1024, 1024)), torch.rand(256, 1024)


def run_on(threads, model, x):
    """The result, and how many threads the call started."""
    torch.set_num_threads(threads)
    before = len(os.listdir("/proc/self/task"))
    return model(x).numpy().tobytes(), len(os.listdir("/proc/self/task")) - before


def send_results(pipe, model, x):
    pipe.send([run_on(threads, model, x) for threads in (1, 3)])


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_workers_follow_the_number_of_threads(method):
    (model, x), context = large(), multiprocessing.get_context(method)
    expected, (ours, theirs) = run_on(2, model, x)[0], context.Pipe()
    worker = context.Process(target=send_results, args=(theirs, model, x), daemon=True)
    worker.start()
    assert ours.poll(120)
    (one, none), (three, some) = ours.recv()
    assert (one, three, none) == (expected, expected, 0) and some in (2, 3)


def test_concurrent_threads():
    model, x = large()
    with ThreadPoolExecutor(4) as pool:
        assert all(torch.equal(y, model(x)) for y in list(pool.map(model, [x] * 16)))
    assert model.stats.checks == 32


def test_compiling_gives_the_same_result():
    bag = nn.EmbeddingBag(50, 37)
    floats, bags = quantize(nn.Sequential(bag, mlp())), torch.randint(50, (3, 4))
    for model, x in [(floats, bags), (protect(static()), torch.rand(6, 37))]:
        assert torch.equal(torch.compile(model)(x), model(x))
    abft.inject.flip_row(floats[0].op, int(bags[0, 0]))
    with pytest.raises(abft.SoftError):
        torch.compile(floats)(bags)


@pytest.mark.parametrize(
    ("flags", "status", "words"),
    [
        ("benches/python/time_dlrm.py --rows 100 --seconds 0 --threads 1", 0, "| 1 | 128 |"),
        ("crates/abft-py/examples/sharded.py", 0, "2 ranks give the sums"),
        ("crates/abft-py/examples/sharded.py --inject 1", 1, "rank 1: tables.1: "),
    ],
)
def test_the_example(flags, status, words):
    script, *flags = flags.split()
    command = [sys.executable, ROOT / script, *flags]
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo"}
    done = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=300)
    assert (done.returncode, words in done.stdout) == (status, True), done.stderr


def test_a_pruned_layer_is_left_alone_and_a_tensor_is_not_borrowed():
    from torch.nn.utils import prune

    model, x = prune.l1_unstructured(nn.Linear(8, 4), "weight", 0.5), torch.rand(2, 8)
    with pytest.warns(UserWarning, match="unprotected"):
        assert torch.equal(quantize(model)(x), model(x))
    with pytest.raises(TypeError, match="Tensor"):
        abft.EmbeddingBag(torch.zeros(2, 16, dtype=torch.uint8), borrow=True)
