"""Random chains of operators that move the batch. Each is refused, or gives the right result.

``ABFT_PROGRAMS=2000`` makes it a long run.
"""

import os
import random

import torch
from abft.torch import freeze
from freezing import Of, agree
from torch.nn import functional as F

COUNT = int(os.environ.get("ABFT_PROGRAMS", 40))


def step(rng, x, known):
    """A function of all tensors so far, whose last is like ``x``."""
    a, b = (rng.randrange(x.ndim) for _ in "ab")
    size, keep = x.shape[a], rng.random() < 0.5
    start = rng.randrange(size)
    same = rng.choice([at for at, it in enumerate(known) if it.shape == x.shape])
    other, places = rng.randrange(len(known)), [rng.randrange(size) for _ in range(3)]
    weight, row = torch.randn(3, x.shape[-1]), torch.randn(x.shape[-1])
    order = rng.sample(range(x.ndim), x.ndim)
    steps = [
        lambda t: t[-1].transpose(a, b),
        lambda t: t[-1].permute(order),
        lambda t: t[-1].unsqueeze(a),
        lambda t: t[-1].squeeze(a),
        lambda t: t[-1].flatten(min(a, b), max(a, b)),
        lambda t: t[-1].unflatten(a, (2, -1)),
        lambda t: t[-1].unflatten(a, (-1, 3)),
        lambda t: t[-1].narrow(a, start, 1),
        lambda t: t[-1].select(a, start),
        lambda t: t[-1].chunk(2, a)[-1],
        lambda t: t[-1].index_select(a, torch.tensor(places)),
        lambda t: t[-1].flip(a),
        lambda t: t[-1].repeat_interleave(2, a),
        lambda t: torch.cat([t[-1], t[same] * 2], a),
        lambda t: torch.stack([t[same].tanh(), t[-1]], a + keep),
        lambda t: t[-1].sum(a, keep),
        lambda t: t[-1].amax(a, keep),
        lambda t: t[-1].softmax(a),
        lambda t: t[-1] * t[other],
        lambda t: t[-1] + row,
        lambda t: torch.where(t[same] > 0.1234, t[-1], row),
        lambda t: F.linear(t[-1], weight),
        lambda t: t[-1] @ t[other].mT,
        lambda t: t[-1].mT @ t[same],
        lambda t: (t[-1] + 0).relu_(),
        lambda t: t[-1].select(a, start).mul_(2) if len(t) > 1 else t[-1],
    ]
    return rng.choice(steps)


def program(rng, x):
    """A model that runs on the example."""
    steps, known = [], [x + 0]
    while len(steps) < 7 and known[-1].ndim:
        try:
            result = (new := step(rng, known[-1], known))(known)
        except (RuntimeError, IndexError):
            continue
        if result.numel() < 20_000:
            steps, known = [*steps, new], [*known, result]

    def forward(_, x):
        tensors = [x + 0]
        for each in steps[:length]:
            tensors.append(each(tensors))
        return tensors[-1] + 0, tensors[length // 2] + 0

    length = rng.randint(min(2, len(steps)), len(steps))
    return Of(forward)


def test_random_programs():
    frozen_count = 0
    for seed in range(COUNT):
        print("seed", seed)
        rng = random.Random(seed)
        x = torch.randn(
            rng.choice([1, 2, 3, 5, 6]), *rng.choice([(6,), (2, 3), (4, 1, 6), (3, 2, 2)])
        )
        model, is_fixed = program(rng, x), seed % 2
        try:
            frozen = freeze(torch.export.export(model, (x,))) if is_fixed else freeze(model, x)
        except ValueError as error:
            assert "abft cannot freeze" in str(error)
            continue
        frozen_count += 1
        # A program that was exported for one batch size says nothing of the others.
        for batch in [len(x)] if is_fixed else [2, 3, 12, 50]:
            agree(frozen, model, torch.randn(batch, *x.shape[1:]), tolerance=1e-3)
    assert frozen_count > COUNT // 5
