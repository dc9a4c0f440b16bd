"""Times abft's provider against ONNX Runtime's own and against OpenVINO, which check nothing.

It needs ``onnxruntime``, ``onnxscript`` and ``openvino``.
"""

import argparse
import functools
import os
import random
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

os.environ["ORT_DISABLE_TELEMETRY"] = "1"
sys.modules["openvino_telemetry"] = None  # type: ignore[assignment]

import abft.onnxruntime  # noqa: E402
import headline  # noqa: E402
import numpy as np  # noqa: E402
import onnx_rankers  # noqa: E402
import onnxruntime  # noqa: E402
import openvino  # noqa: E402

BATCHES = 1, 48, 512
PEERS = "ONNX Runtime", "OpenVINO", "off"

Run = Callable[[dict[str, Any]], Any]


def contenders(path: Path, threads: int) -> dict[str, Run]:
    def session(kind: Any, **keywords: Any) -> Run:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = threads, 3
        # Or the threads of one session would spin while another is timed.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        return functools.partial(kind(path, options, **keywords).run, ["score"])

    found = {
        "abft": session(abft.onnxruntime.InferenceSession, require_all=True),
        "off": session(abft.onnxruntime.InferenceSession, check="off"),
        "ONNX Runtime": session(onnxruntime.InferenceSession),
    }
    settings = {"INFERENCE_NUM_THREADS": threads, "INFERENCE_PRECISION_HINT": "f32"}
    try:
        request = openvino.Core().compile_model(path, "CPU", settings).create_infer_request()
    except RuntimeError:
        return found
    return found | {"OpenVINO": functools.partial(request.infer, share_inputs=True)}


def medians(runs: dict[str, Run], batches: list[Any], seconds: float) -> dict[str, float]:
    """They take turns. Each timed run follows two of its own, which have warmed the caches."""
    samples: dict[str, list[float]] = {name: [] for name in runs}
    end = time.perf_counter() + seconds
    while len(samples["abft"]) < 7 or time.perf_counter() < end:
        for name in random.sample(list(runs), len(runs)):
            for batch in random.sample(batches, 3):
                start = time.perf_counter()
                runs[name](batch)
            samples[name].append(time.perf_counter() - start)
    return {name: statistics.median(all) for name, all in samples.items()}


def error_of(run: Run, batch: Any, right: Any) -> str:
    return f"{np.sqrt(np.mean((run(batch)[0] - right) ** 2)) / right.std():.2%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=1.5, help="for each batch size")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--folder", type=Path, help="keep the models here, for the next time")
    args, ratios = parser.parse_args(), {peer: list[list[float]]() for peer in PEERS}
    print(f"onnxruntime {onnxruntime.__version__}, OpenVINO {openvino.__version__}\n")
    print(
        "| Model | abft, µs | ONNX Runtime | OpenVINO | Checks cost | Error: abft / ONNX Runtime |"
    )
    print("|---|--:|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as place:
        for kind, form, path in onnx_rankers.all_files(args.folder or Path(place)):
            runs, sample = contenders(path, args.threads), onnx_rankers.requests(kind, 4096)
            if form == "floats":
                right = runs["ONNX Runtime"](sample)[0]
            batches = (
                [onnx_rankers.requests(kind, it, seed) for seed in range(8)] for it in BATCHES
            )
            times = [medians(runs, it, args.seconds) for it in batches]
            own = {peer: [it[peer] / it["abft"] for it in times] for peer in PEERS if peer in runs}
            for peer in () if kind.endswith("bags") else own:
                ratios[peer].append(own[peer])
            cells = [
                [f"{1e6 * it['abft']:.0f}" for it in times],
                *([f"{it:.2f}" for it in own.get(peer, [])] or ["fails"] for peer in PEERS[:2]),
                [f"{1 / it - 1:.0%}" for it in own["off"]],
                [error_of(runs[it], sample, right) for it in ("abft", PEERS[0])],
            ]
            print(f"| {kind}, {form} | {' | '.join(map(' / '.join, cells))} |", flush=True)
    for peer, rows in ratios.items():
        means = " / ".join(f"{statistics.geometric_mean(it):.2f}" for it in zip(*rows, strict=True))
        every = [it for row in rows for it in row]
        summary = f"{statistics.geometric_mean(every):.2f} ({means}), at least {min(every):.2f}"
        if peer != "off":
            print(f"\nWithout bags, speed over {peer}: {summary}.")
    speeds, off = ([it for row in ratios[peer] for it in row] for peer in (PEERS[0], "off"))
    costs = [1 / it - 1 for it in off]
    headline.speed(
        "Four rankers in ONNX Runtime, floats and int8", "Its own provider", speeds, costs
    )


if __name__ == "__main__":
    main()
