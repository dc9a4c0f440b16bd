"""Strikes sequence models as ``strike.py`` does, frozen and under the provider for ONNX Runtime."""

import argparse
import collections
import logging
import tempfile
import warnings
from pathlib import Path
from typing import Any

import abft.torch
import headline
import strike
import timing
import torch
from sequence_cases import NAMES, Case, cases, session


def scorers(case: Case) -> dict[str, Any]:
    def through(runtime: Any) -> Any:
        def score(x: dict[str, torch.Tensor]) -> torch.Tensor:
            return torch.from_numpy(runtime.run(None, {k: it.numpy() for k, it in x.items()})[0])

        return score

    found = {}
    if path := case.frozen():
        found = {"Unchecked": abft.torch.load(path, check="off"), "`freeze`": abft.torch.load(path)}
    if case.name != "Reranker":
        found.setdefault(
            "Unchecked", through(session(abft.onnxruntime, case.files()[0], check="off"))
        )
        found["Provider"] = through(session(abft.onnxruntime, case.files()[0], require_all=True))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--strikes", type=timing.positive, default=10_000, help="for each checked cell"
    )
    parser.add_argument("--models", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--folder", type=Path, help="keep the models here, for the next time")
    args, columns = parser.parse_args(), ("Unchecked", "`freeze`", "Provider")
    total = headline.Strikes()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    logging.getLogger("abft").disabled = True
    print(f"| Silent in {args.strikes:,} strikes | {' | '.join(columns)} | Caught | Crashed |")
    print("|---|" + "--:|" * 5)
    with tempfile.TemporaryDirectory() as place:
        for case in cases(args.folder or Path(place), args.models):
            models, counts = scorers(case), {}
            spread = models["Unchecked"](case.requests(48 if case.is_ranker else 16)).std()
            # Short calls, since the time of a strike is that of its call.
            batch = (
                case.requests(8)
                if case.is_ranker
                else {k: it[:, :32].contiguous() for k, it in case.requests(1).items()}
            )
            for column, model in models.items():
                count = -(-args.strikes // 10) if column == "Unchecked" else args.strikes
                found = strike.campaign(model, (batch,), strike.compiled(), count, spread)
                counts[column] = collections.Counter(
                    it.partition(":")[0] for it in found.elements()
                )
                total.add(column != "Unchecked", counts[column]["silent"], count)
            checked = sum(
                (counts[it] for it in columns[1:] if it in counts), collections.Counter[str]()
            )
            cells = [counts[it]["silent"] if it in counts else "" for it in columns]
            cells[0] = f"{cells[0] / counts['Unchecked'].total():.1%}"
            cells += checked["caught"], checked["crash"]
            print(f"| {case} | {' | '.join(map(str, cells))} |", flush=True)
    total.show("Models with attention, through both")


if __name__ == "__main__":
    main()
