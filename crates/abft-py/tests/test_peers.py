"""The arithmetic against PyTorch's operators and ONNX's definitions, on generated inputs."""

import abft
import numpy as np
import pytest
import torch
from abft import Bags, EmbeddingBag, Linear, Quant
from onnx import helper
from onnx.reference import ReferenceEvaluator

torch.backends.quantized.engine = "fbgemm"
OPS = torch.ops.quantized
NAMES = {8: "byte", 4: "4bit", 2: "2bit"}
seeds = pytest.mark.parametrize("seed", range(40))


def codes(rng, shape, dtype):
    return rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max + 1, shape, dtype)


def onnx(operator, **inputs):
    node = helper.make_node(operator, list(inputs), ["y"])
    return ReferenceEvaluator(node).run(None, inputs)[0]


@seeds
def test_matmul_integer(seed):
    rng = np.random.default_rng(seed)
    (m, n, k), (ta, tb) = rng.integers(1, 150, 3), rng.choice([np.uint8, np.int8], 2)
    a, za = codes(rng, (m, k), ta), codes(rng, (m, 1), ta)
    b, zb = codes(rng, (k, n), tb), codes(rng, n, tb)
    ours = Linear(b, layout="kn", zero_point=zb).run_i32(a, [Quant(1.0, z) for z in za[:, 0]])
    assert np.array_equal(ours, onnx("MatMulInteger", a=a, b=b, za=za, zb=zb))


@seeds
def test_qlinear_matmul(seed):
    rng = np.random.default_rng(seed)
    m, n, k = rng.integers(1, 150, 3)
    a, b = codes(rng, (m, k), np.uint8), codes(rng, (k, n), np.int8)
    (za, zc), zb = codes(rng, 2, np.uint8), codes(rng, n, np.int8)
    sa, sb, sc = np.float32(0.03), rng.uniform(0.001, 0.02, n).astype(np.float32), np.float32(0.7)
    ours = Linear(b, layout="kn", scale=sb, zero_point=zb).run_u8(a, Quant(sa, za), Quant(sc, zc))
    inputs = {"a": a, "sa": sa, "za": za, "b": b, "sb": sb, "zb": zb, "sc": sc, "zc": zc}
    theirs = onnx("QLinearMatMul", **{name: np.asarray(x) for name, x in inputs.items()})
    # ONNX's reference multiplies in f64, so it may round the other way right next to a tie.
    steps = ((a.astype(int) - za) @ (b.astype(int) - zb)) * (sa * sb / sc)
    near_a_tie = np.abs(steps % 1 - 0.5) < 1e-4
    assert np.all(np.abs(ours.astype(int) - theirs) <= near_a_tie)


@seeds
@pytest.mark.parametrize("reduce_range", [False, True])
def test_dynamic_linear(seed, reduce_range):
    rng = np.random.default_rng(seed)
    m, n, k = rng.integers(1, 150, 3)
    x = (rng.standard_normal((m, k)) + rng.choice([0, 5, -5])) * 10.0 ** rng.integers(-7, 4)
    x, bias = x.astype(np.float32), rng.standard_normal(n, np.float32)
    # Weights of 7 bits, so that FBGEMM cannot saturate where it has no VNNI.
    w = codes(rng, (n, k), np.int8) >> (0 if reduce_range else 1)
    weight = torch._make_per_tensor_quantized_tensor(torch.from_numpy(w), 0.013, 0)
    packed = OPS.linear_prepack(weight, torch.from_numpy(bias))
    theirs = OPS.linear_dynamic(torch.from_numpy(x), packed, reduce_range).numpy()
    ours = Linear(w, scale=0.013, bias=bias).run_dynamic(x, reduce_range=reduce_range)
    assert np.array_equal(ours, theirs)


@seeds
@pytest.mark.parametrize("per_channel", [False, True])
def test_quantizing_weights(seed, per_channel):
    rng = np.random.default_rng(seed)
    w = torch.from_numpy(rng.standard_normal(rng.integers(1, 90, 2), np.float32))
    q = torch.ao.quantization
    observer = (
        q.default_per_channel_weight_observer if per_channel else q.default_weight_observer
    )()
    observer(w)
    scales = observer.calculate_qparams()[0]
    each = scales.expand(len(w)).contiguous()
    theirs = torch.quantize_per_channel(w, each, torch.zeros(len(w), dtype=int), 0, torch.qint8)
    ours = Linear.quantize(w.numpy(), per_channel=per_channel)
    identity = np.eye(w.shape[1], dtype=np.uint8)
    assert np.array_equal(ours.run_f32(identity).T, theirs.dequantize())


@seeds
@pytest.mark.parametrize("bits", NAMES)
def test_tables(seed, bits):
    rng = np.random.default_rng(seed)
    dim = rng.integers(1, 70) * 8 // bits
    values = rng.standard_normal((30, dim)) * 10.0 ** rng.integers(-9, 4, (30, 1))
    values[0], values[1], values[2] = 0, -1.5, values[2] + 100
    values = values.astype(np.float32)
    rows = getattr(OPS, f"embedding_bag_{NAMES[bits]}_prepack")(torch.from_numpy(values))
    table = EmbeddingBag.quantize(values, bits=bits)
    assert np.array_equal([table.row(row) for row in range(30)], rows)

    mapping = rng.integers(-1, 30, 50, np.int32) if seed % 3 == 0 else None
    indices, offsets = rng.integers(0, 30, 99), np.sort([0, 99, *rng.integers(0, 99, 9)])
    weights = rng.standard_normal(99, np.float32) if seed % 2 else None
    theirs = getattr(OPS, f"embedding_bag_{NAMES[bits]}_rowwise_offsets")(
        rows,
        torch.from_numpy(indices),
        torch.from_numpy(offsets),
        pruned_weights=mapping is not None,
        per_sample_weights=None if weights is None else torch.from_numpy(weights),
        compressed_indices_mapping=None if mapping is None else torch.from_numpy(mapping),
        include_last_offset=True,
    )
    table = abft.EmbeddingBag(rows.numpy(), bits=bits, pruning_map=mapping)
    ours = table.run(Bags(indices, offsets, include_last_offset=True, weights=weights))
    assert np.array_equal(ours, theirs)
