"""Times sequence models, frozen and under the provider, against ONNX Runtime's own provider and
against ``protect(floats=True)``. It needs ``onnxruntime``, ``onnxscript`` and ``transformers``."""

import argparse
import collections
import functools
import random
import statistics
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import abft.torch
import headline
import sequence_rankers
import torch
from sequence_cases import NAMES, Case, cases, onnxruntime, session

Run = Callable[[Any], Any]


def contenders(case: Case) -> tuple[dict[str, Run], dict[str, Run]]:
    """Those that take tensors, and those that take arrays."""
    files, modules = case.files(), dict[str, Run]()
    sessions = {f"peer {at}": session(onnxruntime, it) for at, it in enumerate(files)}
    if case.name != "Reranker":
        sessions["provider"] = session(abft.onnxruntime, files[0], require_all=True)
    if path := case.frozen():
        modules = {"freeze": abft.torch.load(path), "off": abft.torch.load(path, check="off")}
    else:
        sessions["off"] = session(abft.onnxruntime, files[0], check="off")
    if case.is_ranker:
        plain = case.converted(sequence_rankers.portable(case.floats))
        modules["protect"] = abft.torch.protect(plain, floats=True)
    return modules, {name: functools.partial(it.run, None) for name, it in sessions.items()}


def rounds(runs: tuple[dict[str, Run], ...], batches: list[Any], seconds: float) -> Any:
    """The times of each contender. ``peer`` has those of ONNX Runtime's best file."""
    arrays = [{key: it.numpy() for key, it in batch.items()} for batch in batches]
    every = [
        (*it, own) for each, own in zip(runs, (batches, arrays), strict=True) for it in each.items()
    ]
    samples, end = collections.defaultdict(list), time.perf_counter() + seconds
    while len(samples["off"]) < 5 or time.perf_counter() < end:
        for name, run, own in random.sample(every, len(every)):
            # A short call follows others of its own, which have warmed the caches.
            is_short = min(samples[name], default=0) < 0.1
            for batch in random.sample(own, 3 if is_short and samples[name] else 1):
                start = time.perf_counter()
                run(batch)
            samples[name].append(time.perf_counter() - start)
    best = min(
        (it for it in samples if "peer" in it), key=lambda it: statistics.median(samples[it])
    )
    return {**samples, "peer": samples[best]}


def speed(samples: Any, ours: str, theirs: str) -> float:
    """The median over the rounds, in each of which both have run."""
    return statistics.median(b / a for a, b in zip(samples[ours], samples[theirs], strict=True))


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=3, help="for each batch size")
    parser.add_argument("--models", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--folder", type=Path, help="keep the models here, for the next time")
    args, ratios = parser.parse_args(), collections.defaultdict(list)
    costs = list[float]()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    print(f"torch {torch.__version__}, onnxruntime {onnxruntime.__version__}, {abft.backend()}\n")
    print(
        "| Model | ONNX Runtime, ms | `freeze` | Provider | Checks cost | `freeze` over `protect` |"
    )
    print("|---|--:|--:|--:|--:|--:|")
    pairs = ("freeze", "peer"), ("provider", "peer"), ("freeze", "protect")
    with tempfile.TemporaryDirectory() as place:
        for case in cases(args.folder or Path(place), args.models):
            with torch.enable_grad():  # Or the exporters would meet PyTorch's fused encoder layers.
                runs, sizes = contenders(case), (1, 48, 512) if case.is_ranker else (1, 32)
            times = [
                rounds(runs, [case.requests(it) for _ in range(4)], args.seconds) for it in sizes
            ]
            cells = [[f"{1e3 * statistics.median(it['peer']):.3g}" for it in times]]
            for pair in pairs:
                own = [speed(it, *pair) for it in times if set(pair) <= set(it)]
                cells.append([f"{it:.2f}" for it in own])
                for size, ratio in zip(sizes, own, strict=False):
                    ratios[pair].append((size, ratio))
            checked = "freeze" if runs[0] else "provider"
            costs += (speed(it, "off", checked) - 1 for it in times)
            cells.insert(3, [f"{it:.0%}" for it in costs[-len(times) :]])
            print(f"| {case} | {' | '.join(map(' / '.join, cells))} |", flush=True)
    for (ours, theirs), found in ratios.items():
        groups = {size: [it for own, it in found if own == size] for size, _ in found}
        means = ", ".join(
            f"{statistics.geometric_mean(it):.2f} at {size}" for size, it in groups.items()
        )
        every = [it for _, it in found]
        summary = f"{statistics.geometric_mean(every):.2f} ({means}), at least {min(every):.2f}"
        names = {"freeze": "`freeze`", "provider": "The provider", "protect": "`protect`"}
        print(f"\n{names[ours]} over {names.get(theirs, 'ONNX Runtime')}: {summary}.")
    speeds = [it for pair in pairs[:2] for _, it in ratios[pair]]
    headline.speed("Six models with attention", "ONNX Runtime", speeds, costs)


if __name__ == "__main__":
    main()
