"""Runs the trained transformers on real text: false alarms, rows on the slow path, agreement with
the original, and the least error in a float layer that is caught."""

import argparse
import logging
import random
import statistics
import tempfile
import warnings
from pathlib import Path
from typing import Any

import abft.torch
import timing
import torch
from sequence_cases import TOKENS, Case, cases, onnxruntime, session
from torch import Tensor, nn

BATCH = 16


def soak(case: Case, tokens: int) -> list[str]:
    """A fault would end the program. Each batch has another length."""
    if path := case.frozen():
        model, original = abft.Model.load(path), case.floats
    else:
        model, peer = (
            abft.Model.from_onnx(case.files()[0]),
            session(onnxruntime, Case(case.name, False, case.folder).files()[0]),
        )

        def original(x: Any) -> Tensor:  # type: ignore[misc]
            return torch.from_numpy(peer.run(None, {k: it.numpy() for k, it in x.items()})[0])

    layers = sum("f32 layer" in it for it in str(model).splitlines())
    done = first = swapped = pairs = 0
    errors = []
    while done < tokens:
        length = random.randint(3 * TOKENS // 4, TOKENS)
        x = {k: it[:, :length].contiguous() for k, it in case.requests(BATCH, first).items()}
        [found] = model.run({it: x[it.removeprefix("x.")].numpy() for it in model.inputs}).values()
        if first % (16 * BATCH) == 0:
            ours, right = torch.from_numpy(found), original(x)
            errors.append(float((ours - right).abs().max()))
            if path:
                swapped += int(((ours - ours.T) * (right - right.T) < 0).sum()) // 2
                pairs += BATCH * (BATCH - 1) // 2
        done, first = done + int(x["attention_mask"].sum()), first + BATCH
    slow = (
        f"{model.recomputed_rows:,} ({model.recomputed_rows / (layers * done):.4%})"
        if layers
        else ""
    )
    return [
        f"{done:,}",
        str(model.stats.faults),
        slow,
        f"{max(errors):.1g}",
        f"{swapped} of {pairs:,}" * bool(pairs),
    ]


def least_errors(case: Case, trials: int) -> str:
    """Flips ever higher bits of a weight, until a call on one passage sees it."""
    frozen, x, seen = abft.torch.load(case.frozen()), case.requests(1, 0), {}  # type: ignore[arg-type]
    layers = {path: it for path, it in case.floats.named_modules() if type(it) is nn.Linear}
    hooks = [
        it.register_forward_hook(lambda own, given, y: seen.update({own: (given[0], y)}))
        for it in layers.values()
    ]
    case.floats(x)
    [it.remove() for it in hooks]
    right, missed, moves = frozen(x), [], [0.0]
    for path, layer in random.choices(list(layers.items()), k=trials):
        (given, y), place = seen[layer], [random.randrange(it) for it in layer.weight.shape]
        weight, greatest = layer.weight[tuple(place)], 0.0
        # What a weight that is off by 1 does to an output, over the outputs of its row.
        reach = float((given[..., place[1]].abs() / y.square().mean(-1).sqrt()).max())
        for bit in range(31):
            abft.inject.flip_weight(frozen, *place, mask=1 << bit, name=path)
            try:
                moves.append(float((frozen(x) - right).abs().max()))
            except abft.SoftError:
                break
            finally:
                abft.inject.flip_weight(frozen, *place, mask=1 << bit, name=path)
            greatest = reach * float(
                ((weight.view(torch.int32) ^ (1 << bit)).view(torch.float32) - weight).abs()
            )
        missed.append(greatest)
    return (
        f"Over {trials} weights, the largest error that passed was {statistics.median(missed):.3%} "
        f"of its row's root mean square in the median, and {max(missed):.3%} at worst. "
        f"None moved the logit by more than {max(moves):.1g}."
    )


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tokens", type=timing.positive, default=1_000_000, help="for each model")
    parser.add_argument("--weights", type=timing.positive, default=200)
    parser.add_argument("--folder", type=Path, help="keep the models here, for the next time")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.getLogger("abft").disabled = True
    random.seed(0)
    print("| Model | Tokens | False alarms | Rows computed again | Largest error | Pairs swapped |")
    print("|---|" + "--:|" * 5)
    with tempfile.TemporaryDirectory() as place:
        every = list(cases(args.folder or Path(place), ["Reranker", "Embedder"]))
        for case in every:
            print(f"| {case} | {' | '.join(soak(case, args.tokens))} |", flush=True)
        print()
        print(least_errors(every[0], args.weights))


if __name__ == "__main__":
    main()
