"""Flips a bit of a vector register at a random moment of a model's call, and counts silent errors.

A strike is silent if nothing is raised, and a score moves by more than 1% of the scores' standard
deviation. It needs x86-64 Linux and a C compiler.
"""

import argparse
import collections
import ctypes
import logging
import os
import random
import signal
import statistics
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from pathlib import Path
from typing import Any, TextIO

import abft
import headline
import recommenders
import timing
import torch
from torch import nn

TRIALS_OF_A_CHILD = 250
MODES: dict[str, dict[str, Any] | None] = {
    "Unprotected": None,
    "`protect`": {},
    "`floats=True`": {"floats": True},
}


def compiled() -> Any:
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("striker.c"), Path(folder, "striker.so")
        compiler = os.environ.get("CC", "cc")
        subprocess.run([compiler, "-O2", "-shared", "-fPIC", source, "-o", library], check=True)
        striker = ctypes.PyDLL(str(library))
    striker.arm.argtypes, striker.disarm.restype = (ctypes.c_long, ctypes.c_uint), ctypes.c_size_t
    return striker


class Place(ctypes.Structure):
    """What ``dladdr`` fills in."""

    _fields_ = [(name, ctypes.c_char_p) for name in ("file", "base", "symbol", "address")]


def code_at(address: int) -> str:
    place = Place()
    if not ctypes.CDLL(None).dladdr(ctypes.c_void_p(address), ctypes.byref(place)):
        return "generated code"
    name = Path(os.fsdecode(place.file)).name
    if place.symbol and b"mkl" in place.symbol:
        return "MKL's float GEMM"
    return "abft" if name.startswith("_native") else name.partition(".")[0]


def trials(
    model: nn.Module,
    batch: Any,
    striker: Any,
    count: int,
    out: TextIO,
    thread: int = 0,
    spread: Any = None,
) -> None:
    """Writes a line for each strike, and ends early if one has done lasting damage. It aims at the
    ``thread`` of this id, or else at its own. ``spread`` is that of the scores, if the batch is too
    small to show it."""
    if not (bits := striker.prepare(thread or threading.get_native_id())):
        raise OSError("the timer cannot be set up, or the CPU has no AVX")
    times = []
    for _ in range(9):
        start, right = time.perf_counter_ns(), model(*batch)
        times.append(time.perf_counter_ns() - start)
    span, tolerance = int(1.1 * statistics.median(times)), 0.01 * (spread or right.std())
    while count:
        delay, place, outcome = random.randint(1, span), random.randrange(bits), ""
        signal.alarm(60)  # A call that hangs ends as a crash.
        try:
            striker.arm(delay, place)
            scores = model(*batch)
        except abft.SoftError:
            outcome = "caught"
        except KeyboardInterrupt:
            raise
        except BaseException:  # Whatever else a strike raises, a panic too, is not silent.
            outcome = "other error"
        if not (address := striker.disarm()):
            if outcome:
                raise RuntimeError("a call that was not struck has failed")
            continue
        if not outcome:
            is_right = scores.shape == right.shape and ((scores - right).abs() <= tolerance).all()
            outcome = "harmless" if is_right else f"silent:{code_at(address)}"
        print(outcome, file=out, flush=True)
        count -= 1
        try:
            if outcome != "harmless" and not torch.equal(model(*batch), right):
                return
        except abft.SoftError:
            return


def campaign(
    model: Any, batch: Any, striker: Any, count: int, spread: Any = None
) -> collections.Counter[str]:
    found = collections.Counter[str]()
    model(*batch)
    while (left := count - found.total()) > 0:
        reading, writing = os.pipe()
        if (child := os.fork()) == 0:
            try:
                own, out = min(left, TRIALS_OF_A_CHILD), os.fdopen(writing, "w")
                trials(model, batch, striker, own, out, spread=spread)
            except BaseException as error:
                print(f"error: {error}", file=sys.stderr)
                os._exit(1)
            os._exit(0)
        os.close(writing)
        with os.fdopen(reading) as lines:
            found.update(line.strip() for line in lines)
        if (status := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])) > 0:
            sys.exit(status)
        found["crash"] += status < 0
    return found


@torch.inference_mode()
def strike(models: dict[str, nn.Module], args: argparse.Namespace, striker: Any) -> Any:
    batch = recommenders.requests(args.batch)
    return [campaign(model, batch, striker, args.strikes) for model in models.values()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--strikes", type=timing.positive, default=2000, help="for each cell")
    parser.add_argument("--batch", type=timing.positive, default=48)
    parser.add_argument(
        "--models", nargs="+", choices=recommenders.NAMES, default=recommenders.NAMES
    )
    args = parser.parse_args()
    if (sys.platform, os.uname().machine) != ("linux", "x86_64"):
        sys.exit("striking needs x86-64 Linux")
    torch.set_num_threads(1)
    logging.getLogger("abft").disabled = True
    warnings.filterwarnings("ignore", "abft left")
    striker = compiled()
    title, total = f"Silent in {args.strikes:,} strikes", headline.Strikes()
    print(f"| {title} | {' | '.join(MODES)} | Caught | Where the rest land |")
    print("|---|--:|--:|--:|--:|---|")
    for name in args.models:
        plain = recommenders.build(name)
        models = {
            mode: plain if how is None else recommenders.protected(plain, **how)
            for mode, how in MODES.items()
        }
        counts = strike(models, args, striker)
        silent = [
            {k[7:]: n for k, n in it.most_common() if k.startswith("silent:")} for it in counts
        ]
        cells = " | ".join(str(sum(it.values())) for it in silent)
        rest = ", ".join(f"{count} in {place}" for place, count in silent[-1].items())
        print(f"| {name} | {cells} | {counts[-1]['caught']} | {rest} |", flush=True)
        total.add(False, sum(silent[0].values()), args.strikes)
        total.add(True, sum(silent[-1].values()), args.strikes)
    total.show("TorchRec's rankers under `protect(floats=True)`")


if __name__ == "__main__":
    main()
