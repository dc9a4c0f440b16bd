"""Strikes ONNX models as ``strike.py`` does, under ONNX Runtime's own provider and under abft's."""

import argparse
import collections
import logging
import os
import sys
import tempfile
from pathlib import Path
from typing import Any

os.environ["ORT_DISABLE_TELEMETRY"] = "1"

import abft.onnxruntime  # noqa: E402
import headline  # noqa: E402
import onnx_rankers  # noqa: E402
import onnxruntime  # noqa: E402
import strike  # noqa: E402
import timing  # noqa: E402
import torch  # noqa: E402

BATCHES = 1, 48, 512


def campaign(make: Any, path: Path, kind: str, size: int, count: int) -> collections.Counter[str]:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    session = make(path, options)

    def model(requests: Any) -> torch.Tensor:
        return torch.from_numpy(session.run(None, requests)[0])

    spread, batch = model(onnx_rankers.requests(kind, 48)).std(), onnx_rankers.requests(kind, size)
    found = strike.campaign(model, (batch,), strike.compiled(), count, spread)
    return collections.Counter(it.partition(":")[0] for it in found.elements())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--strikes", type=timing.positive, default=5000, help="for each cell")
    parser.add_argument("--folder", type=Path, help="keep the models here, for the next time")
    args, total = parser.parse_args(), headline.Strikes()
    if (sys.platform, os.uname().machine) != ("linux", "x86_64"):
        sys.exit("striking needs x86-64 Linux")
    torch.set_num_threads(1)
    logging.getLogger("abft").disabled = True
    columns = " | ".join(f"Batch {it}" for it in BATCHES)
    print(f"| Silent in {args.strikes:,} strikes | Unchecked | {columns} | Caught | Crashed |")
    print("|---|" + "--:|" * 6)
    with tempfile.TemporaryDirectory() as place:
        for kind, form, path in onnx_rankers.all_files(args.folder or Path(place)):
            if kind.endswith("bags"):
                break
            sessions = [(onnxruntime, 48), *((abft.onnxruntime, it) for it in BATCHES)]
            counts = [
                campaign(it.InferenceSession, path, kind, size, args.strikes)
                for it, size in sessions
            ]
            checked = sum(counts[1:], collections.Counter[str]())
            cells = [*(it["silent"] for it in counts), checked["caught"], checked["crash"]]
            print(f"| {kind}, {form} | {' | '.join(map(str, cells))} |", flush=True)
            for column, found in enumerate(counts):
                total.add(column > 0, found["silent"], found.total())
    total.show("Rankers in ONNX Runtime")


if __name__ == "__main__":
    main()
