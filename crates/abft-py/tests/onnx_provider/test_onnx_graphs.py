"""Graphs of our own, against ONNX Runtime's CPU provider and ONNX's reference."""

import os
import random

import numpy as np
import onnx.reference
import pytest
from building import Builder, floats, ours, theirs


def grow(b, pick, values):
    """Adds a random node. A value is a name, and a shape with 0 for the batch."""
    x, shape = pick.choice(values[-4:])
    axis, own = pick.randrange(len(shape)), [it or 1 for it in shape]
    size, before, after = shape[axis], shape[:axis], shape[axis + 1 :]
    alike = pick.choice([name for name, other in values if other == shape])
    match pick.choice(
        "unary foreign binary spread turn cut take join sum soft layer gram merge".split()
    ):
        case "unary":
            return getattr(b, pick.choice(["Tanh", "Relu", "Neg", "Sigmoid", "Gelu"]))(x), shape
        case "foreign":
            return b.Sin(x), shape
        case "binary":
            other = floats(*(pick.choice([1, it]) for it in own[axis:]), seed=len(values))
            pair = pick.sample([x, pick.choice([alike, other])], 2)
            return getattr(b, pick.choice(["Add", "Sub", "Mul", "Max"]))(*pair), shape
        case "spread" if size:
            top = b.ReduceMax(x, [axis])
            return b.Where(b.Less(x, top), alike, b.Expand(top, b.Shape(x))), shape
        case "turn":
            order = pick.sample(range(len(shape)), len(shape))
            return b.Transpose(x, perm=order), [shape[it] for it in order]
        case "cut" if size > 1:
            step = pick.choice([1, 2, -1])
            start, end = (1, 99) if step > 0 else (-2, -99)
            left = len(range(size)[start:end:step])
            return b.Slice(x, [start], [end], [axis], [step]), [*before, left, *after]
        case "take" if size:
            places = [pick.randrange(-size, size) for _ in range(3)]
            return b.Gather(x, places, axis=axis), [*before, 3, *after]
        case "join" if size:
            return b.Concat(x, alike, axis=axis - len(shape)), [*before, 2 * size, *after]
        case "sum" if size:
            reduce = getattr(b, pick.choice(["ReduceSum", "ReduceMean", "ReduceL2"]))
            return reduce(x, [axis], keepdims=0), before + after
        case "soft":  # Along the batch it must be declined.
            return b.Softmax(x, axis=axis), shape
        case "layer" if shape[-1]:
            y = b.MatMul(x, floats(shape[-1], 6, seed=len(values)) / 2)
            return b.Add(floats(6), y), [*shape[:-1], 6]
        case "gram" if len(shape) > 2 and all(shape[-2:]):
            order = [*range(len(shape) - 2), len(shape) - 1, len(shape) - 2]
            return b.MatMul(x, b.Transpose(alike, perm=order)), [*shape[:-1], shape[-2]]
        case "merge":
            # The batch joins its neighbours for a while, and may come back at another place.
            flat = b.Tanh(b.Flatten(x, axis=axis))
            sizes = pick.choice([shape, shape, pick.sample(shape, len(shape))])
            batch = pick.choice([[-1], b.Shape("x", end=1)])
            return b.Reshape(
                flat, b.Concat(*([it] if it else batch for it in sizes), axis=0)
            ), sizes
    return (b.Unsqueeze(x, [axis]), [*before, 1, size, *after]) if len(shape) < 4 else (x, shape)


def test_random_graphs_with_nodes_of_another_provider():
    count, checked, whole = int(os.environ.get("ABFT_ONNX_GRAPHS", 150)), 0, 0
    for seed in range(count):
        b, pick = Builder(20), random.Random(seed)
        rows = b.Gather(floats(9, 4), b.input("ids", ["batch", 3], np.int64))
        values = [(b.input("x", ["batch", 3, 4]), [0, 3, 4]), (rows, [0, 3, 4])]
        for _ in range(pick.randrange(2, 16)):
            values.append(grow(b, pick, values))
        outputs = dict.fromkeys(it for it, _ in (values[-1], pick.choice(values)) if it != "x")
        model = b.model(*outputs or [rows])
        session, plain = ours(model, pick.random() < 0.5, require_all=False), theirs(model)
        for size in 1, 3, 4, 50:
            feeds = {"x": floats(size, 3, 4), "ids": np.arange(3 * size).reshape(-1, 3) % 18 - 9}
            for found, right in zip(session.run(None, feeds), plain.run(None, feeds), strict=True):
                limit = 2e-5 * max(np.abs(right).max(), 1)
                np.testing.assert_allclose(found, right, 0, limit, strict=True, err_msg=f"{seed}")
        checked += session.coverage.checked_nodes
        whole += not session.coverage.unchecked
    assert checked > 4 * count and whole > count / 8


@pytest.mark.parametrize("code", [np.uint8, np.int8])
@pytest.mark.parametrize("scale", [0.1, 0.3, 7.0])
def test_quantizing_divides_by_the_scale(code, scale):
    ties = (np.arange(-140, 140, dtype=np.float32) + 0.5) * np.float32(scale)
    x = np.stack([np.nextafter(ties, -np.inf), ties, np.nextafter(ties, np.inf)])
    b, zero = Builder(21), code(7)
    codes = b.QuantizeLinear(b.input("x", ["batch", 280]), scale, zero)
    rounded = b.DequantizeLinear(b.QuantizeLinear(b.Mul("x", -1.0), scale, zero), scale, zero)
    model = b.model(codes, rounded)
    expected = onnx.reference.ReferenceEvaluator(model).run(None, {"x": x})
    for found, right in zip(ours(model, False).run(None, {"x": x}), expected, strict=True):
        np.testing.assert_array_equal(found, right, strict=True)


@pytest.mark.parametrize("code", [np.uint8, np.int8])
@pytest.mark.parametrize("size", [1e-30, 1.0, 1e30])
def test_a_dynamic_layer_is_exact_on_the_full_range(code, size):
    random, limits, b = np.random.default_rng(0), np.iinfo(code), Builder(21)
    weights = random.choice([limits.min, limits.max, 3], (300, 20)).astype(code)
    codes, scale, zero = b.DynamicQuantizeLinear(b.input("x", ["batch", 2, 300]), outputs=3)
    product = b.MatMulInteger(codes, weights, zero, random.integers(9, size=20).astype(code))
    model = b.model(b.Mul(b.Cast(product, to=1), b.Mul(scale, floats(20) ** 2 + 0.1)))
    session, reference = ours(model), onnx.reference.ReferenceEvaluator(model)
    for x in (
        random.choice([-0.2, 1, 1, 0.77], (70, 2, 300)),
        floats(1, 2, 300),
        np.zeros((2, 2, 300)),
    ):
        feeds = {"x": (x * size).astype(np.float32)}
        np.testing.assert_allclose(session.run(None, feeds), reference.run(None, feeds), 3e-7)


def test_a_static_layer_does_not_saturate():
    b, x = Builder(), np.full((3, 64), 255, np.uint8)
    weights, zero = np.tile(np.int8([127, -128]), (64, 1)), np.uint8(0)
    factors = b.input("x", ["batch", 64], np.uint8), 1.0, zero, weights, 1.0, np.int8(0)
    session = ours(b.model(b.QLinearMatMul(*factors, 16320.0, np.uint8(128))))
    assert session.run(None, {"x": x})[0].tolist() == [[255, 0]] * 3
    assert "int8 layer" in session.steps()


@pytest.mark.parametrize("code", [np.uint8, np.int8])
def test_the_operators_of_the_qoperator_form(code):
    b, limits, own = Builder(), np.iinfo(code), {"domain": "com.microsoft"}
    x = b.input("x", ["batch", 16], code), 0.03, code(9)
    y, out = (b.input("y", ["batch", 16], code), 0.021, code(100)), (0.0517, code(60))
    unit = 1 / 256, code(limits.min)
    model = b.model(
        b.QLinearAdd(*x, *y, *out, **own),
        b.QLinearMul(*x, *y, *out, **own),
        b.QLinearSigmoid(*x, *unit, **own),
        b.QLinearLeakyRelu(*y, *out, alpha=0.3, **own),
        b.QLinearSoftmax(*x, *unit, axis=1, opset=13, **own),
        b.QLinearConcat(*out, *x, *y, axis=1, **own),
        b.QLinearWhere(b.input("mask", ["batch", 16], bool), *x, *y, *out, **own),
    )
    codes = np.arange(limits.min, limits.max + 1).astype(code).reshape(16, 16)
    feeds = {"x": codes, "y": codes.T.copy(), "mask": codes % 3 == 0}
    for found, right in zip(
        ours(model).run(None, feeds), theirs(model).run(None, feeds), strict=True
    ):
        off = np.abs(found.astype(int) - right)
        assert found.dtype == right.dtype and off.max() <= 1 and off.mean() < 0.02


def test_arithmetic_on_ids_and_masks():
    b, table = Builder(), floats(11, 5)
    ids = b.input("ids", ["batch", 6], np.int32)
    hashed = b.Mod(b.Mul(ids, np.int32(1_000_003)), np.int32(11))
    halved = b.Clip(b.Div(b.Cast(ids, to=7), 3), -11, 10)
    present = b.And(b.Not(b.Equal(ids, np.int32(0))), b.input("mask", ["batch", 6], bool))
    count = b.Cast(b.Max(b.ReduceSum(b.Cast(present, to=7), [1]), 1), to=1)
    rows = b.Mul(b.Gather(table, hashed), b.Unsqueeze(b.Cast(present, to=1), [2]))
    model = b.model(
        b.Div(b.ReduceSum(rows, [1], keepdims=0), count), b.Gather(table, halved), present
    )
    values = np.int32([[0, -1, -7, 2**31 - 1, -(2**31), 5], [0] * 6, [77_777, 3, -4, 8, 0, 1]])
    feeds = {"ids": values, "mask": values != 8}
    for found, right in zip(
        ours(model).run(None, feeds), theirs(model).run(None, feeds), strict=True
    ):
        np.testing.assert_allclose(found, right, 1e-6, 1e-6, strict=True)


@pytest.mark.parametrize("source", [np.float32, np.int64, np.int32, bool])
@pytest.mark.parametrize("like", [np.float32, np.int64, np.int32, bool])
def test_casts(source, like):
    x = np.array([[0, 1, -1, 2.9, -2.9, 2**30 + 99, 2**35 * (source is np.int64) + 5]]).astype(
        source
    )
    b = Builder()
    y = b.Cast(b.CastLike(b.input("x", ["batch", 7], source), like(0)), to=1)
    found = ours(b.model(y), optimizes=False).run(None, {"x": x})[0]
    np.testing.assert_array_equal(found, x.astype(like).astype(np.float32))


def batched_weights(b):
    weights, zero_points = np.int8(floats(3, 4, 5) * 30), np.int8(floats(3, 1, 5) * 9)
    codes, scale, zero = b.DynamicQuantizeLinear(b.Unsqueeze(b.Unsqueeze("x", [1]), [1]), outputs=3)
    return b.Mul(b.Cast(b.MatMulInteger(codes, weights, zero, zero_points), to=1), scale)


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda b: b.Tanh(b.Cast("x", to=11)), "ONNX's type 11"),
        (batched_weights, "several axes"),
        (lambda b: b.Sub("x", b.ReduceMean("x", axes=[0])), "mixes requests"),
        (lambda b: b.MatMul("x", b.Transpose("x")), "mixes requests"),
        (lambda b: b.Slice("x", [1], [3], [0]), "slices the batch"),
        (lambda b: b.Div("x", b.Cast(b.Shape("x", end=1), to=1)), "computes with the batch size"),
        (lambda b: b.Squeeze(b.ReduceMax("x", axes=[1])), "rank depends on a free size"),
    ],
)
def test_what_we_cannot_compute_rightly_is_declined(build, reason):
    b, feeds = Builder(), {"x": floats(4, 4)}
    b.input("x", ["batch", 4])
    session = ours(model := b.model(build(b)), require_all=False)
    assert reason in session.coverage.unchecked[0].reason
    np.testing.assert_allclose(session.run(None, feeds), theirs(model).run(None, feeds), 1e-5, 1e-6)


def integer_bias(b):
    product = b.MatMulInteger(b.QuantizeLinear("x", 0.1, np.uint8(9)), np.int8(floats(4, 3) * 30))
    return b.Cast(b.Div(b.Add(product, np.int32([1, 2, 3])), np.int32(7)), to=1)


def other_signedness(b):
    rows = b.Cast(b.Gather(np.arange(20, dtype=np.uint8).reshape(5, 4), "ids"), to=1)
    return b.DequantizeLinear(b.QuantizeLinear(rows, 1.0, np.int8(-128)), 0.5, np.int8(0))


def padding_mask(b):
    codes = np.uint8([[77] * 4, [76, 78, 0, 255], [77] * 4, [1, 2, 3, 4]])
    return b.Equal(b.Gather(b.DequantizeLinear(codes, 0.0123, np.uint8(77)), "ids"), 0.0)


def small_softplus(b):
    return b.Log(b.Softplus(b.Sub(b.Mul("x", 10.0), 30.0)))


@pytest.mark.parametrize("build", [integer_bias, other_signedness, padding_mask, small_softplus])
def test_fusions_and_formulas_keep_the_result(build):
    b, feeds = Builder(), {"x": floats(4, 4), "ids": np.arange(4)}
    b.input("x", ["batch", 4]), b.input("ids", ["batch"], np.int64)
    session = ours(model := b.model(build(b)), optimizes=False, require_all=False)
    assert session.coverage.checked_nodes >= 2
    np.testing.assert_allclose(session.run(None, feeds), theirs(model).run(None, feeds), 1e-5)


def test_offsets_are_one_more_than_their_bags():
    b, inner, info = Builder(), Builder(), onnx.helper.make_tensor_value_info
    rows = b.Gather(floats(9, 4), b.input("ids", ["n"], np.int64))
    size = b.Shape(b.input("offsets", ["m"], np.int64))
    inner.nodes, inner.constant = [None] * 100, b.constant  # Its values need other names.
    ends = (inner.Gather("offsets", it) for it in ("round", inner.Add("round", 1)))
    bag = inner.Slice(rows, *[inner.Unsqueeze(it, [0]) for it in ends], [0])
    results = info(inner.Identity("on"), 9, []), info(inner.ReduceSum(bag, [0], keepdims=0), 1, [4])
    given = info("round", 7, []), info("on", 9, [])
    body = onnx.helper.make_graph(inner.nodes[100:], "body", given, results)
    bags = b.Loop(b.Sub(b.Gather(size, 0), 1), True, body=body)
    feeds = {"ids": np.arange(4), "offsets": np.int64([0, 1, 4])}
    assert ours(b.model(bags)).run(None, feeds)[0].shape == (2, 4)

    more = b.Cast(b.Sub(size, b.Shape(bags, end=1)), to=1)
    for outputs in [b.Add(bags, more)], [bags, b.ConstantOfShape(size)]:
        found = ours(model := b.model(*outputs), require_all=False).run(None, feeds)
        np.testing.assert_allclose(found[-1], theirs(model).run(None, feeds)[-1], 1e-6, strict=True)


def test_two_towers_may_have_batches_of_their_own():
    b, weights = Builder(), floats(4, 3)
    users, items = (b.MatMul(b.input(it, [it, 4]), weights) for it in ("users", "items"))
    context = b.Tanh(b.input("context", [1, 3]))
    session = ours(b.model(users, items, context))
    feeds = {"users": floats(2, 4), "items": floats(9, 4), "context": floats(1, 3)}
    found = session.run(None, feeds)
    np.testing.assert_allclose(found[1], feeds["items"] @ weights, 1e-5, 1e-6)
    assert [it.shape for it in found] == [(2, 3), (9, 3), (1, 3)]


def test_a_weight_that_another_provider_reads_too():
    b = Builder()
    weights = b.constant(floats(4, 4))
    hidden = b.Einsum(b.MatMul(b.input("x", ["batch", 4]), weights), weights, equation="bi,oi->bo")
    model, feeds = b.model(b.MatMul(hidden, weights)), {"x": floats(5, 4)}
    session = ours(model, require_all=False)
    assert [it.operator for it in session.coverage.unchecked] == ["Einsum"]
    np.testing.assert_allclose(session.run(None, feeds), theirs(model).run(None, feeds), 1e-5, 1e-5)
