"""What a scrubber at its default rate adds to the time of a call."""

import argparse
import contextlib
import random
import time

import abft.torch
import numpy as np
import recommenders
import timing
import torch


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=timing.positive, default=20, help="of 2 s for each line")
    parser.add_argument("--threads", type=timing.positive, default=1)
    parser.add_argument("--rows", type=timing.positive, default=200_000, help="in each table")
    args = parser.parse_args()
    torch.set_num_threads(args.threads)
    model = recommenders.protected(recommenders.build("DLRM_DCN", args.rows), floats=True)
    print("| Batch | Median | With a scrubber | 99th percentile | With a scrubber |")
    print("|--:|--:|--:|--:|--:|")
    for size in 1, 48:
        batches = [recommenders.requests(size, rows=args.rows) for _ in range(200)]
        samples: list[list[float]] = [[], []]
        for _ in range(args.rounds):
            for scrubs in random.sample(range(2), 2):
                with abft.torch.Scrubber(model) if scrubs else contextlib.nullcontext():
                    end = time.perf_counter() + 1
                    while (start := time.perf_counter()) < end:
                        model(*random.choice(batches))
                        samples[scrubs].append(1e6 * (time.perf_counter() - start))
        alone, beside = (np.percentile(it, [50, 99]) for it in samples)
        cells = (f"{a:,.0f} µs | {b / a - 1:+.1%}" for a, b in zip(alone, beside, strict=True))
        print(f"| {size} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
