"""Times frozen models against ``protect``, and against unchecked ONNX Runtime and AOTInductor.

It needs ``onnxruntime`` and ``onnxscript``, and a C++ compiler.
"""

import argparse
import copy
import os
import random
import statistics
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

os.environ["ORT_DISABLE_TELEMETRY"] = "1"

import abft.torch  # noqa: E402
import headline  # noqa: E402
import onnxruntime  # noqa: E402
import recommenders  # noqa: E402
import torch  # noqa: E402
import zoo  # noqa: E402
from onnxruntime import quantization  # noqa: E402
from torch import Tensor, nn  # noqa: E402
from torch.utils._pytree import tree_leaves  # noqa: E402
from torchrec import KeyedTensor  # noqa: E402

BATCHES = 1, 48, 512
PEERS = "`protect`", "ONNX Runtime", "AOTInductor"

Call = Callable[[], Any]
Runner = Callable[[tuple[Any, ...]], Call]
"""Gives the call on some requests, which it has brought into its own form before any timing."""


class FixedBags(nn.Module):
    """TorchRec's tables for ids of ``[batch, features, length]``. The peers cannot export a
    ``KeyedJaggedTensor``, and are far quicker on such ids than on jagged ones."""

    def __init__(self, collection: Any) -> None:
        super().__init__()
        self.tables = collection.embedding_bags

    def forward(self, ids: Tensor) -> KeyedTensor:
        sums = [
            nn.functional.embedding(ids[:, at], it.weight).sum(1)
            for at, it in enumerate(self.tables.values())
        ]
        return KeyedTensor(
            recommenders.FEATURES, [recommenders.DIM] * len(sums), torch.cat(sums, 1)
        )


def exported(name: str, ranker: zoo.Ranker) -> tuple[Any, Callable[[Any], Any]]:
    """A program in floats, and a function from requests to its arguments."""
    model, is_keyed = ranker.model, name.startswith("TorchRec")
    if is_keyed:
        model = recommenders.floats(name.split()[1].rstrip(","))
        arch: Any = model.sparse_arch
        arch.embedding_bag_collection = FixedBags(arch.embedding_bag_collection)

    def arguments(requests: Any) -> Any:
        if not is_keyed:
            return requests
        ids = requests[1].values().view(len(recommenders.FEATURES), len(requests[0]), -1)
        return requests[0], ids.transpose(0, 1).contiguous()

    example, sizes = arguments(ranker.requests(48)), torch.export.ShapesCollection()
    for tensor in tree_leaves(example):
        sizes[tensor] = {0: torch.export.Dim.AUTO}
    return torch.export.export(copy.deepcopy(model), example, dynamic_shapes=sizes), arguments


def with_onnx_runtime(program: Any, arguments: Any, folder: Path, is_int8: bool) -> Runner:
    import onnx

    torch.onnx.export(program, (), path := folder / "model.onnx", verbose=False)
    if is_int8:
        del (graph := onnx.load(path)).graph.value_info[:]
        quantization.quantize_dynamic(graph, path := folder / "int8.onnx")
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    session = onnxruntime.InferenceSession(path, options)
    names = [it.name for it in session.get_inputs()]

    def runner(requests: Any) -> Call:
        inputs = dict(
            zip(names, (it.numpy() for it in tree_leaves(arguments(requests))), strict=True)
        )
        return lambda: session.run(None, inputs)

    return runner


def with_inductor(program: Any, arguments: Any, folder: Path) -> Runner:
    settings = {"freezing": True}
    path = torch._inductor.aoti_compile_and_package(
        program, package_path=str(folder / "model.pt2"), inductor_configs=settings
    )
    loader = torch._inductor.aoti_load_package(path).loader

    def runner(requests: Any) -> Call:
        inputs = tree_leaves(arguments(requests))
        return lambda: loader.run(inputs)

    return runner


def medians(calls: dict[str, Call], seconds: float) -> dict[str, float]:
    """They take turns. Each timed call follows one of its own, which has warmed the caches."""
    samples: dict[str, list[float]] = {name: [] for name in calls}
    end = time.perf_counter() + seconds
    while len(samples["frozen"]) < 7 or time.perf_counter() < end:
        for name in random.sample(list(calls), len(calls)):
            calls[name]()
            start = time.perf_counter()
            calls[name]()
            samples[name].append(time.perf_counter() - start)
    return {name: statistics.median(it) for name, it in samples.items()}


def is_close(found: Any, right: Any, tolerance: float) -> bool:
    """ONNX's exporter drops the tiny term that keeps an empty history from giving NaN."""
    pairs = zip(tree_leaves(found), tree_leaves(right), strict=True)
    return not any(
        (torch.as_tensor(a).flatten() - b.flatten()).abs().nanquantile(1)
        > tolerance * max(b.abs().max(), 1)
        for a, b in pairs
    )


def measure(name: str, folder: Path, args: argparse.Namespace) -> list[dict[str, float]]:
    """The seconds of each contender at each batch size."""
    ranker, is_int8 = zoo.build(name), name.endswith("int8")
    modules = {
        "frozen": abft.torch.freeze(ranker.model, ranker.requests(2)),
        PEERS[0]: abft.torch.protect(ranker.model, floats=True),
    }
    modules["frozen"].save(folder / "model.safetensors")
    modules["off"] = abft.torch.load(folder / "model.safetensors", check="off")
    modules["frozen"] = abft.torch.load(folder / "model.safetensors")
    runners: dict[str, Any] = {key: lambda x, it=it: lambda: it(*x) for key, it in modules.items()}
    makers = {PEERS[1]: lambda: with_onnx_runtime(*exported(name, ranker), folder, is_int8)}
    if not (is_int8 or args.no_inductor):
        makers[PEERS[2]] = lambda: with_inductor(*exported(name, ranker), folder)
    for peer, make in makers.items():
        try:
            with torch.no_grad():
                runners[peer] = make()
        except Exception as error:
            print(f"{peer} does not take {name}: {error!r:.300}", file=sys.stderr)
    found = []
    for batch in BATCHES:
        requests = ranker.requests(batch)
        calls = {key: runner(requests) for key, runner in runners.items()}
        with torch.inference_mode():
            right = calls["frozen"]()
            for peer in list(calls)[1:]:
                try:
                    # ONNX Runtime has quantized the floats in its own way.
                    if not is_close(calls[peer](), right, 0.25 if is_int8 else 1e-4):
                        raise ValueError("its scores differ")
                except Exception as error:
                    print(f"{peer} fails on {name} at {batch}: {error!r:.300}", file=sys.stderr)
                    del calls[peer]
            found.append(medians(calls, args.seconds))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=zoo.NAMES)
    parser.add_argument("--seconds", type=float, default=0.4, help="for each model and batch size")
    parser.add_argument("--no-inductor", action="store_true", help="it takes most of the time")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    print(f"| Model | Frozen, µs | {' | '.join(PEERS)} | Checks cost |")
    print("|---|" + "--:|" * (2 + len(PEERS)))
    measured = list[dict[str, float]]()
    ratios: dict[str, list[list[float]]] = {peer: [[] for _ in BATCHES] for peer in PEERS}
    for name in args.models:
        with tempfile.TemporaryDirectory() as folder:
            try:
                times = measure(name, Path(folder), args)
            except ValueError as error:
                print(f"| {name} | refused |", " |" * (1 + len(PEERS)), flush=True)
                print(error, file=sys.stderr)
                continue
        cells = [" / ".join(f"{1e6 * it['frozen']:.0f}" for it in times)]
        for peer in PEERS:
            speeds = [it[peer] / it["frozen"] if peer in it else None for it in times]
            cells.append(" / ".join(f"{it:.2f}" if it else "–" for it in speeds))
            for speed, all_so_far in zip(speeds, ratios[peer], strict=True):
                all_so_far += [speed] if speed else []
        measured += times
        cells.append(" / ".join(f"{it['frozen'] / it['off'] - 1:.0%}" for it in times))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    for title, summary in ("Geometric mean", statistics.geometric_mean), ("Worst", min):
        cells = [
            " / ".join(f"{summary(it):.2f}" if it else "–" for it in ratios[peer]) for peer in PEERS
        ]
        print(f"| **{title}** | | {' | '.join(cells)} | |")
    workloads = "Frozen rankers of three libraries", "The same, in floats"
    for peer, workload in zip(PEERS[1:], workloads, strict=True):
        if own := [it for it in measured if peer in it]:
            speeds = [it[peer] / it["frozen"] for it in own]
            headline.speed(workload, peer, speeds, [it["frozen"] / it["off"] - 1 for it in own])


if __name__ == "__main__":
    main()
