"""Times a model's checked f32 layers against ONNX Runtime, MKL and oneDNN, on one thread.

Run ``python benches/peers/float_layers.py`` with a release build of the package, ``torch``,
``onnx`` and ``onnxruntime``. It prints a Markdown table, and exits with 1 if the geometric mean at
a batch size is below the goal.
"""

import os
import random
import statistics
import subprocess
import sys
import tempfile
import timeit
from collections.abc import Callable
from pathlib import Path

import abft
import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from onnx import TensorProto, helper, numpy_helper

os.environ["ORT_DISABLE_TELEMETRY"] = "1"
import onnxruntime

#: The outputs and the inputs of the larger layers of MLPerf's DLRM, and of a low-rank cross layer.
SHAPES = [(256, 512), (128, 256), (1024, 479), (1024, 1024), (512, 1024), (512, 3456), (3456, 512)]
BATCHES = [32, 128, 512]
GOAL = 0.85
ROUNDS = 31

Floats = NDArray[np.float32]
Call = Callable[[], ArrayLike]


def abft_calls(weight: Floats, bias: Floats, x: Floats, folder: Path) -> dict[str, Call]:
    path = folder / "{}x{}.safetensors".format(*weight.shape)
    if not path.exists():
        command = ["cargo", "run", "-q", "--release", "--example", "float_layer", "--"]
        command += [*map(str, weight.shape), str(path)]
        data = weight.tobytes() + bias.tobytes()
        subprocess.run(command, input=data, cwd=Path(__file__).parents[1], check=True)
    unchecked = abft.Options(check="off")
    checked, off = abft.Model.load(path), abft.Model.load(path, options=unchecked)
    return {"abft": lambda: checked.run({"x": x})["y"], "Off": lambda: off.run({"x": x})["y"]}


def onnx_call(weight: Floats, bias: Floats, x: Floats) -> Call:
    graph = helper.make_graph(
        [helper.make_node("Gemm", ["x", "w", "b"], ["y"], transB=1)],
        "layer",
        [helper.make_tensor_value_info("x", TensorProto.FLOAT, x.shape)],
        [helper.make_tensor_value_info("y", TensorProto.FLOAT, None)],
        [numpy_helper.from_array(weight, "w"), numpy_helper.from_array(bias, "b")],
    )
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(
        model.SerializeToString(), options, providers=["CPUExecutionProvider"]
    )
    return lambda: session.run(None, {"x": x})[0]


def torch_calls(*arrays: Floats) -> dict[str, Call]:
    """MKL and oneDNN, each with weights that it has packed for this batch size."""
    weight, bias, x = map(torch.from_numpy, arrays)
    mkl, onednn, batch = torch.ops.mkl, torch.ops.mkldnn, len(x)
    for_mkl = mkl._mkl_reorder_linear_weight(weight, batch)
    for_onednn = onednn._reorder_linear_weight(weight, batch)
    return {
        "MKL": lambda: mkl._mkl_linear(x, for_mkl, weight, bias, batch),
        "oneDNN": lambda: onednn._linear_pointwise(x, for_onednn, bias, "none", [], ""),
    }


def measure(batch: int, n: int, k: int, folder: Path) -> dict[str, float]:
    """The median seconds of each contender. They take turns, in a new order each round."""
    generator = np.random.default_rng([n, k])
    weight, bias, x = (generator.standard_normal(it, np.float32) for it in [(n, k), n, (batch, k)])
    calls = abft_calls(weight, bias, x, folder)
    calls |= {"ONNX Runtime": onnx_call(weight, bias, x), **torch_calls(weight, bias, x)}
    right = x.astype(np.float64) @ weight.T + bias
    for call in calls.values():
        np.testing.assert_allclose(np.asarray(call()), right, rtol=0, atol=1e-4 * k**0.5)
    repeats = min(100, max(1, 10**8 // (batch * n * k)))
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(ROUNDS):
        for name in random.sample(list(calls), len(calls)):
            calls[name]()  # Brings its own weights into the cache.
            times[name].append(timeit.timeit(calls[name], number=repeats) / repeats)
    return {name: statistics.median(own) for name, own in times.items()}


def main() -> int:
    torch.set_num_threads(1)
    abft.set_num_threads(1)
    print(f"Backend `{abft.backend()}`, ONNX Runtime {onnxruntime.__version__}, ", end="")
    print(f"PyTorch {torch.__version__}.\n")
    print("| Batch | Speed (worst case) | At `Off` | abft | ONNX Runtime | MKL | oneDNN |")
    print("|--:" * 7 + "|")
    mean, passed = statistics.geometric_mean, True
    with tempfile.TemporaryDirectory() as folder, torch.inference_mode():
        # What a call costs from Python, whatever its size, is no part of a layer.
        fixed = measure(1, 1, 1, Path(folder))
        for batch in BATCHES:
            gflops: dict[str, list[float]] = {name: [] for name in fixed}
            for n, k in SHAPES:
                for name, time in measure(batch, n, k, Path(folder)).items():
                    gflops[name].append(2e-9 * batch * n * k / (time - fixed[name]))
            checked, off, *peers = map(np.array, gflops.values())
            best = np.max(peers, axis=0)
            speeds = checked / best
            rates = " | ".join(f"{mean(own):.0f}" for own in [checked, *peers])
            cells = f"{mean(speeds):.2f}× ({speeds.min():.2f}×) | {mean(off / best):.2f}×"
            print(f"| {batch} | {cells} | {rates} |", flush=True)
            passed &= mean(speeds) >= GOAL
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
