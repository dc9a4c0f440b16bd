"""Small ONNX models, and sessions on them."""

import numpy as np
import onnx
import onnxruntime
from abft.onnxruntime import InferenceSession
from onnx import helper, numpy_helper

RUNTIME = tuple(map(int, onnxruntime.__version__.split(".")[:2]))


class Builder:
    """``b.Add(x, 1.0)`` adds a node and gives its output's name. Numbers become initializers."""

    def __init__(self, opset=17):
        self.nodes, self.constants, self.inputs, self.opset = [], [], [], opset

    def input(self, name, shape, dtype=np.float32):
        kind = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
        self.inputs.append(helper.make_tensor_value_info(name, kind, shape))
        return name

    def constant(self, value, name=None):
        if isinstance(value, str):
            return value
        array = np.asarray(value, np.float32 if type(value) is float else None)
        self.constants.append(numpy_helper.from_array(array, name or f"c{len(self.constants)}"))
        return self.constants[-1].name

    def __getattr__(self, operator):
        def add(*inputs, outputs=1, name=None, **attributes):
            names = [f"v{len(self.nodes)}_{at}" for at in range(outputs)]
            name, inputs = name or f"{operator}{len(self.nodes)}", map(self.constant, inputs)
            self.nodes.append(helper.make_node(operator, list(inputs), names, name, **attributes))
            return names[0] if outputs == 1 else names

        return add

    def model(self, *outputs):
        outputs = [onnx.ValueInfoProto(name=it) for it in outputs]
        graph = helper.make_graph(self.nodes, "graph", self.inputs, outputs, self.constants)
        opsets = [helper.make_opsetid("", self.opset), helper.make_opsetid("com.microsoft", 1)]
        return helper.make_model(graph, opset_imports=opsets, ir_version=10)


def options(optimizes=True, **entries):
    made = onnxruntime.SessionOptions()
    made.log_severity_level = 3
    if not optimizes:
        made.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    for key, value in entries.items():
        made.add_session_config_entry(f"ep.abft.{key}", value)
    return made


def _source(model):
    return model.SerializeToString() if isinstance(model, onnx.ModelProto) else model


def ours(model, optimizes=True, require_all=True, **keywords):
    return InferenceSession(_source(model), options(optimizes), require_all=require_all, **keywords)


def theirs(model, optimizes=False):
    """Without its fusions, ONNX Runtime computes quantized nodes in floats, and cannot saturate."""
    return onnxruntime.InferenceSession(_source(model), options(optimizes))


def floats(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).standard_normal(shape, np.float32)


def ranker(width=8):
    """It looks up ``ids`` in ``items``, and has the layer ``weights`` in the node ``head``."""
    b = Builder()
    table = b.constant(floats(50, width), "items")
    rows = b.Gather(table, b.input("ids", ["batch"], np.int64), name="lookup")
    x = b.Concat(rows, b.input("dense", ["batch", 3]), axis=1)
    weights = b.constant(floats(width + 3, width), "weights")
    return b.model(b.Tanh(b.MatMul(x, weights, name="head"), name="score"))


def requests(size=4):
    return {"ids": np.arange(size) % 50, "dense": floats(size, 3)}
