"""ONNX's own node tests, for each operator that the provider claims."""

import collections
import re
import warnings
from pathlib import Path

import numpy as np
import onnx
import pytest
from building import RUNTIME, Builder, ours
from onnx.backend.test.case.node import collect_testcases

RULES = Path(__file__).parents[3] / "abft-onnxruntime/src/translate/rules/mod.rs"
PATTERNS = "".join(re.findall(r'^ +("\w+".*?) =>(?! decline)', RULES.read_text(), re.MULTILINE))
# These are claimed only as parts of a loop over bags, and a product only of a shape.
CLAIMED = set(re.findall(r'"(\w+)"', PATTERNS)) - {"Loop", "SequenceEmpty", "ConcatFromSequence"}
# ONNX tests casts only between types that we decline.
CLAIMED -= {"ReduceProd", "Cast", "CastLike"}
CLAIMED -= {"Conv"}  # It tests none of size 1.
TYPES = {np.dtype(it) for it in "float32 int32 int64 uint8 int8 bool".split()}
# Why a test with only those types may be declined.
REASONS = """8-bit integers|has no values|above the limit|several exponents|exponent is|fmod
|it trains|each block|batch_dims|it reduces|holds no integers|does not compute its input|it casts
|positive constants|is empty|several axes|it takes floats|has no axes|not floats
|another type|quantizes to|does not compute in|generate text|softcap|more than its result
|sliding window""".replace("\n", "")


@pytest.fixture(scope="module")
def cases():
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        every, found = collect_testcases(), collections.defaultdict(list)
    for case in every:
        if case.model and len(nodes := case.model.graph.node) == 1:
            sets = [[as_array(it) for it in each] for each in case.data_sets[0]]
            if all(it is not None and it.dtype in TYPES for each in sets for it in each):
                found[nodes[0].op_type].append((case, *sets))
    return found


def as_array(value):
    if isinstance(value, onnx.TensorProto):
        return onnx.numpy_helper.to_array(value)
    return np.asarray(value) if isinstance(value, np.ndarray | np.generic) else None


def wrapped(case, inputs, outputs, first_size):
    """All inputs but the first become constants. Each output is cast to floats and added to an
    input of zero, since integers and constants cannot leave the provider."""
    graph = case.model.graph
    b = Builder(min(max(case.model.opset_import[0].version, 13), RUNTIME[1], 25))
    feeds, names = {}, [it.name for it in graph.output]
    is_shape = graph.node[0].op_type == "ConstantOfShape"
    for at, (info, value) in enumerate(zip(graph.input, inputs, strict=True)):
        if at == 0 and value.ndim and not is_shape:
            feeds[b.input(info.name, [first_size or len(value), *value.shape[1:]], value.dtype)] = (
                value
            )
        else:
            b.constant(value, info.name)
    b.nodes.append(graph.node[0])
    if graph.node[0].op_type == "DynamicQuantizeLinear":  # It is claimed only before a product.
        (codes, scale, zero), eye = names, np.eye(inputs[0].shape[-1], dtype=np.int8)
        product = b.Cast(b.MatMulInteger(codes, eye, zero), to=1)
        names, outputs = [b.Mul(product, scale)], [(outputs[0] - 1.0 * outputs[2]) * outputs[1]]
    names = [b.Cast(it, to=1) for it in names]
    if not first_size:
        feeds[b.input("zero", [1])] = np.zeros(1, np.float32)
        names = [b.Add(it, "zero") for it in names]
        outputs = map(np.atleast_1d, outputs)
    return b.model(*names), feeds, list(outputs)


@pytest.mark.parametrize("operator", sorted(CLAIMED))
def test_the_node_tests_of_onnx(cases, operator):
    if operator == "Swish" and RUNTIME[1] < 24:
        pytest.skip("this runtime does not load opset 24, which brought the operator")
    ran = 0
    for case, inputs, outputs in cases[operator]:
        if operator == "LayerNormalization":  # We compute no statistics for training.
            del case.model.graph.output[1:], case.model.graph.node[0].output[1:], outputs[1:]
        for first_size in None, "batch":
            model, feeds, expected = wrapped(case, inputs, outputs, first_size)
            try:
                session = ours(model, optimizes=False)
            except Exception as error:
                is_ours = "require_all" in str(error)
                assert first_size or not is_ours or re.search(REASONS, str(error)), case.name
                assert is_ours or "abft" not in str(error), case.name
                continue
            for found, right in zip(session.run(None, feeds), expected, strict=True):
                assert found.shape == right.shape, case.name
                np.testing.assert_allclose(found, right, case.rtol, 1e-6, err_msg=case.name)
            assert session.stats.checks >= 1 and not session.coverage.unchecked
            ran += 1
    assert ran > 0
