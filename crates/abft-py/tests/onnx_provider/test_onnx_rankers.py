"""Whole models, as PyTorch exports them and ONNX Runtime quantizes them."""

import warnings

import abft
import numpy as np
import onnx
import onnx_rankers
import pytest
import torch
from building import RUNTIME, ours, theirs
from onnxruntime import quantization
from onnxruntime.capi.onnxruntime_pybind11_state import InvalidArgument
from onnxruntime.quantization import QuantType

FORMS = [
    ("dynamic", {}),
    ("dynamic", {"per_channel": True, "weight_type": QuantType.QUInt8}),
    ("QDQ", {}),
    ("QDQ", {"per_channel": True, "activation_type": QuantType.QUInt8}),
    ("QOperator", {"per_channel": True}),
    ("QOperator", {"activation_type": QuantType.QUInt8}),
]
EXPORTERS = {"dynamo": {}, "opset 13": {"dynamo": False, "opset_version": 13}}


@pytest.mark.parametrize("exporter", EXPORTERS)
@pytest.mark.parametrize("kind", onnx_rankers.KINDS)
def test_every_node_of_a_ranker_is_checked(kind, exporter, tmp_path, monkeypatch):
    monkeypatch.setattr(onnx_rankers, "ROWS", 100)
    monkeypatch.setattr(onnx_rankers, "FEATURES", 4)
    path = onnx_rankers.export(kind, tmp_path / "floats.onnx", **EXPORTERS[exporter])
    feeds, empty = onnx_rankers.requests(kind, 500), onnx_rankers.requests(kind, 0)
    right = theirs(path).run(None, feeds)[0]
    np.testing.assert_allclose(ours(path).run(None, feeds)[0], right, 0, 2e-6, strict=True)
    for form, how in FORMS:
        file = onnx_rankers.quantize(kind, path, tmp_path / "int8.onnx", form, **how)
        session = ours(file)
        found, other = (it.run(None, feeds)[0] for it in (session, theirs(file)))
        # A code next to a tie can differ, and that moves the error either way.
        assert np.linalg.norm(found - right) <= 1.01 * np.linalg.norm(other - right), (form, how)
        assert session.run(None, empty)[0].shape == (0, *right.shape[1:])
        assert "f32 layer" not in (steps := session.steps())
        assert "DLRM" not in kind or "interaction" in steps
    np.testing.assert_array_equal(
        abft.Model.from_onnx(file).run(feeds)["score"], found, strict=True
    )


class Bag(torch.nn.Module):
    def __init__(self, **keywords):
        super().__init__()
        self.table = torch.nn.EmbeddingBag(50, 8, **keywords)

    def forward(self, ids, offsets=None, weights=None):
        return self.table(ids, offsets, weights)


def exported(model, inputs, path, exporter):
    names = list(inputs)
    sizes = {"dynamic_axes": {it: {0: "bags" if it == "offsets" else "ids"} for it in names}}
    if exporter == "dynamo":
        sizes = {"dynamic_shapes": [{0: torch.export.Dim.DYNAMIC}] * len(names)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        example, how = tuple(map(torch.from_numpy, inputs.values())), EXPORTERS[exporter]
        torch.onnx.export(model.eval(), example, path, input_names=names, **sizes, **how)
    return path


@pytest.mark.parametrize("exporter", EXPORTERS)
@pytest.mark.parametrize(
    ("mode", "has_last", "is_weighted"),
    [("sum", False, True), ("sum", True, False), ("mean", False, False), ("mean", True, False)],
)
def test_jagged_bags(mode, has_last, is_weighted, exporter, tmp_path):
    def requests(*lengths):
        ends = np.cumsum([0, *lengths])
        found = {"ids": np.arange(ends[-1]) * 7 % 50, "offsets": ends if has_last else ends[:-1]}
        return found | ({"weights": np.float32(found["ids"] / 9 - 2)} if is_weighted else {})

    model = Bag(mode=mode, include_last_offset=has_last)
    path = exported(model, requests(2, 0, 3, 1), tmp_path / "bag.onnx", exporter)
    session = ours(path, require_all=False)
    if session.coverage.unchecked:
        assert RUNTIME < (1, 27) and "only its body reads" in str(session.coverage)
        return
    for feeds in requests(0, 3, 1, 0), requests(9), requests(0, 0), requests(*[4, 0, 1] * 40):
        right = model(*map(torch.from_numpy, feeds.values())).detach().numpy()
        for ids in feeds["ids"], feeds["ids"] - 50:
            np.testing.assert_allclose(
                session.run(None, feeds | {"ids": ids})[0], right, 1e-5, 1e-6
            )
    assert session.run(None, requests())[0].shape == (0, 8)
    with pytest.raises(InvalidArgument, match='"ids" has the id -51 at position 0'):
        session.run(None, feeds | {"ids": feeds["ids"] - 51})
    with pytest.raises(InvalidArgument, match='"offsets" has the offset 0 at position 2'):
        session.run(None, feeds | {"offsets": feeds["offsets"] * (np.arange(120 + has_last) != 2)})

    if exporter == "dynamo" and not is_weighted:  # The quantizers do not look into a loop's body.
        del (graph := onnx.load(path)).graph.value_info[:]
        samples = iter([feeds])
        reader = type("Reader", (), {"get_next": lambda _: next(samples, None)})()
        quantization.quantize_static(graph, file := tmp_path / "int8.onnx", reader)
        np.testing.assert_allclose(
            ours(file).run(None, feeds), theirs(file).run(None, feeds), 0, 1e-5
        )


@pytest.mark.parametrize("exporter", EXPORTERS)
@pytest.mark.parametrize("mode", ["mean", "max"])
def test_bags_of_one_length(mode, exporter, tmp_path):
    model, feeds = Bag(mode=mode), {"ids": np.arange(12).reshape(4, 3) * 4}
    session = ours(exported(model, feeds, tmp_path / "bag.onnx", exporter))
    right = model(torch.from_numpy(feeds["ids"][1:])).detach().numpy()
    np.testing.assert_allclose(session.run(None, {"ids": feeds["ids"][1:]})[0], right, 1e-6, 1e-6)


def test_a_loop_that_does_something_else_is_declined(tmp_path):
    feeds = {"ids": np.arange(12).reshape(4, 3)}
    path = exported(Bag(mode="sum"), feeds, tmp_path / "bag.onnx", "opset 13")
    for operator in "ReduceSum", "Slice":
        model = onnx.load(path)
        body = next(it for it in model.graph.node if it.op_type == "Loop").attribute[0].g
        node = next(it for it in body.node if it.op_type == operator)
        if operator == "ReduceSum":
            node.op_type = "ReduceMin"
            del node.input[1:], node.attribute[:]
            node.attribute.extend(
                onnx.helper.make_attribute(*it) for it in [("axes", [0]), ("keepdims", 0)]
            )
        else:
            node.input[1] = node.input[3]  # Each bag now starts at the first id.
        session = ours(model, require_all=False)
        assert session.coverage.unchecked[0].operator == "Loop"
        np.testing.assert_array_equal(session.run(None, feeds), theirs(model).run(None, feeds))
