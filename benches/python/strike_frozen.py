"""Strikes frozen models as ``strike.py`` does, on one thread and on each of PyTorch's two."""

import argparse
import collections
import logging
import multiprocessing
import tempfile
import threading
import warnings
from pathlib import Path
from typing import Any

import abft.torch
import headline
import strike
import timing
import torch

NAMES = [
    "TorchRec DLRM",
    "TorchRec DLRM, int8",
    "TorchRec DLRM_DCN",
    "TorchRec DeepFM, int8",
    "torch-rechub DCNv2",
    "torch-rechub DSSM",
    "torch-rechub DeepFFM",
    "DeepCTR-Torch DeepFM",
]
# The check, the batch, and the threads.
COLUMNS = {
    "Unchecked": ("off", 48, 1),
    "Batch 1": ("default", 1, 1),
    "Batch 48": ("default", 48, 1),
    "Two threads": ("default", 48, 2),
}


def busiest_other_thread(model: Any, batch: Any) -> int:
    def times() -> dict[int, int]:
        tasks = Path("/proc/self/task").iterdir()
        return {int(it.name): int((it / "schedstat").read_text().split()[0]) for it in tasks}

    before = times()
    for _ in range(100):
        model(*batch)
    spent = {thread: time - before.get(thread, 0) for thread, time in times().items()}
    own = spent.pop(threading.get_native_id())
    if max(spent.values(), default=0) < own / 4:
        raise RuntimeError("no second thread takes part in the calls")
    return max(spent, key=spent.__getitem__)


def child(folder: Path, column: str, count: int, aims_at_worker: bool) -> None:
    logging.getLogger("abft").disabled = True
    check: Any
    check, size, threads = COLUMNS[column]
    torch.set_num_threads(threads)
    model, batch = (
        abft.torch.load(folder / "model", check=check),
        torch.load(folder / str(size), weights_only=False),
    )
    spread = model(*torch.load(folder / "48", weights_only=False)).std()
    thread = busiest_other_thread(model, batch) if aims_at_worker else 0
    with (folder / "outcomes").open("a") as out:
        strike.trials(model, batch, strike.compiled(), count, out, thread, spread)


def campaign(folder: Path, column: str, count: int) -> collections.Counter[str]:
    """A child of a process that has never computed can start OpenMP's threads."""
    context, outcomes, threads = (
        multiprocessing.get_context("forkserver"),
        folder / "outcomes",
        COLUMNS[column][2],
    )
    context.set_forkserver_preload(["torch", "torchrec"])
    outcomes.write_text("")
    for thread in range(threads):
        while (
            left := count * (thread + 1) // threads - len(outcomes.read_text().splitlines())
        ) > 0:
            (
                process := context.Process(target=child, args=(folder, column, left, thread > 0))
            ).start()
            process.join()
            if (process.exitcode or 0) > 0:
                raise RuntimeError("a child has failed")
            with outcomes.open("a") as out:
                out.write("crash\n" * bool(process.exitcode))
    return collections.Counter(it.partition(":")[0] for it in outcomes.read_text().splitlines())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--strikes", type=timing.positive, default=10_000, help="for each cell")
    parser.add_argument("--models", nargs="+", default=NAMES)
    args, total = parser.parse_args(), headline.Strikes()
    warnings.simplefilter("ignore")
    import zoo

    print(f"| Silent in {args.strikes:,} strikes | {' | '.join(COLUMNS)} | Caught | Crashed |")
    print("|---|" + "--:|" * (len(COLUMNS) + 2))
    for name in args.models:
        model, requests = zoo.build(name)
        with tempfile.TemporaryDirectory() as place:
            abft.torch.freeze(model, requests(2)).save((folder := Path(place)) / "model")
            for size in 1, 48:
                torch.save(requests(size), folder / str(size))
            counts = [campaign(folder, it, args.strikes) for it in COLUMNS]
        checked = sum(counts[1:], collections.Counter[str]())
        cells = [*(it["silent"] for it in counts), checked["caught"], checked["crash"]]
        print(f"| {name} | {' | '.join(map(str, cells))} |", flush=True)
        for column, found in enumerate(counts):
            total.add(column > 0, found["silent"], found.total())
    total.show("Frozen rankers")


if __name__ == "__main__":
    main()
