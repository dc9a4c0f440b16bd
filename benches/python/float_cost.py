"""What ``floats=True`` checks in TorchRec's models, and what it costs over plain ``protect``."""

import argparse
import random
import statistics
import time

import abft.torch
import recommenders
import timing
import torch
from torch import nn


def extra_memory(model: nn.Module) -> float:
    """The check words and checksums of the float weights, as a share of those."""
    weights = [it._abft.weight for it in model.parameters() if hasattr(it, "_abft")]
    total = sum(it.hold.own.view.nbytes for it in weights)
    words = sum(it.hold.own.region.words.nbytes for it in weights)
    checksums = sum(it.bound.size_bytes for it in weights if it.bound)
    return (words + checksums) / total if total else 0.0


def slowdown(models: tuple[nn.Module, nn.Module], size: int, seconds: float) -> tuple[float, float]:
    """The median time of the first in µs, and the median of what the second adds to it."""
    samples: list[list[float]] = [[], []]
    end = time.perf_counter() + seconds
    while not samples[0] or time.perf_counter() < end:
        for which in random.sample(range(2), 2):
            batch, start = recommenders.requests(size), time.perf_counter()
            models[which](*batch)
            samples[which].append(1e6 * (time.perf_counter() - start))
    ratios = (second / first for first, second in zip(*samples, strict=True))
    return statistics.median(samples[0]), statistics.median(ratios) - 1


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=2, help="for each cell of the table")
    parser.add_argument("--threads", type=timing.positive, default=1)
    parser.add_argument("--batch", type=timing.positive, nargs="+", default=[1, 48, 512])
    args = parser.parse_args()
    torch.set_num_threads(args.threads)
    sizes = "".join(f" Batch {size} |" for size in args.batch)
    print(f"| Model | Checked by `protect` | With `floats=True` | Memory |{sizes}")
    print("|---|" + "--:|" * (3 + len(args.batch)))
    for name in recommenders.NAMES:
        model, batch = recommenders.build(name), recommenders.requests(48)
        models = recommenders.protected(model), recommenders.protected(model, floats=True)
        if not torch.equal(models[1](*batch), model(*batch)):
            raise SystemExit(f"the scores of {name} differ")
        # Both use one copy of the weights, since where a copy lands moves its time.
        for plain, checked in zip(*(it.parameters() for it in models), strict=True):
            plain.data = checked.data
        cells = [f"{int(abft.torch.audit(it, *batch).checked_share * 1e3) / 10}%" for it in models]
        cells.append(f"{extra_memory(models[1]):+.1%}")
        with torch.inference_mode():
            times = [slowdown(models, size, args.seconds) for size in args.batch]
        cells += [f"{added:+.0%} of {plain:,.0f} µs" for plain, added in times]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
