"""Times a model against its protected copy."""

import argparse
import itertools
import random
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

import abft
import torch
from torch import nn


def positive(text: str) -> int:
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--rows", type=positive, default=50_000, help="in each table")
    parser.add_argument("--bag", type=positive, nargs="+", default=[1, 8], help="indices in a bag")
    parser.add_argument("--seconds", type=float, default=2, help="for each line of the table")
    parser.add_argument("--threads", type=positive, nargs="+", default=[1, 2])


@torch.inference_mode()
def compare(
    models: tuple[nn.Module, nn.Module],
    requests: Callable[[int, int], tuple[Any, ...]],
    args: argparse.Namespace,
    reference: nn.Module | None = None,
) -> None:
    """Prints the median time of both models, which take turns on ``requests(batch, bag)``.

    The second must give the very scores of ``reference``, which by default is the first.
    """
    reference = models[0] if reference is None else reference
    print(f"torch {torch.__version__}, backend {abft.backend()}\n")
    print("| Indices a bag | Threads | Batch | Unchecked | Protected | Speed |")
    print("|--:|--:|--:|--:|--:|--:|")
    for bag, threads, size in itertools.product(args.bag, args.threads, (1, 16, 128)):
        torch.set_num_threads(threads)
        batch = requests(size, bag)
        if not torch.equal(reference(*batch), models[1](*batch)):
            sys.exit("the scores differ")
        samples: list[list[float]] = [[], []]
        end = time.perf_counter() + args.seconds
        while not samples[0] or time.perf_counter() < end:
            for which in random.sample(range(2), 2):
                batch, start = requests(size, bag), time.perf_counter()
                models[which](*batch)
                samples[which].append(1e6 * (time.perf_counter() - start))
        theirs, ours = map(statistics.median, samples)
        times = f"{theirs:.0f} µs | {ours:.0f} µs | {theirs / ours:.2f}×"
        print(f"| {bag} | {threads} | {size} | {times} |")
