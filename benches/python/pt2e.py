"""Quantizes two models with PT2E, and times them lowered and on Inductor's own oneDNN path.

Set ``ONEDNN_MAX_CPU_ISA`` and ``ABFT_BACKEND`` together to compare on fewer instructions.
"""

import argparse
import itertools
import random
import statistics
import time
import warnings
from typing import Any

import abft.torch
import timing
import torch
from torch import Tensor, nn
from torchao.quantization.pt2e.quantize_pt2e import convert_pt2e, prepare_pt2e
from torchao.quantization.pt2e.quantizer import x86_inductor_quantizer as x86
from torchrec.models.dlrm import DenseArch, InteractionDCNArch, OverArch
from torchrec.modules.crossnet import LowRankCrossNet


class Bags(nn.Module):
    """An MLP on dense features and four pooled tables."""

    def __init__(self, width: int = 512, rows: int = 1000) -> None:
        super().__init__()
        self.tables = nn.ModuleList(nn.EmbeddingBag(rows, 32, mode="sum") for _ in range(4))
        self.bottom = nn.Sequential(nn.Linear(13, width), nn.ReLU(), nn.Linear(width, 32, False))
        top = nn.Linear(160, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU(inplace=True)
        self.top = nn.Sequential(*top, nn.Linear(width, 1))

    def forward(self, dense: Tensor, indices: Tensor) -> Any:
        pooled = [table(indices[:, at]) for at, table in enumerate(self.tables)]
        return self.top(torch.cat([self.bottom(dense), *pooled], 1))

    def inputs(self, size: int) -> tuple[Tensor, ...]:
        return torch.rand(size, 13), torch.randint(self.tables[0].num_embeddings, (size, 4, 3))


class Dense(nn.Module):
    """All of TorchRec's ``DLRM_DCN`` that comes after its tables."""

    def __init__(self, width: int = 512, dim: int = 64) -> None:
        super().__init__()
        self.dim, self.bottom = dim, DenseArch(13, [width, width // 2, dim])
        self.cross = InteractionDCNArch(16, LowRankCrossNet(17 * dim, 3, width // 2))
        self.top = OverArch(17 * dim, [width, width, width // 2, 1])

    def forward(self, dense: Tensor, sparse: Tensor) -> Any:
        return self.top(self.cross(self.bottom(dense), sparse))

    def inputs(self, size: int) -> tuple[Tensor, ...]:
        return torch.rand(size, 13), torch.randn(size, 16, self.dim) / 4


def converted(model: Any, size: int | None = None, **settings: bool) -> torch.fx.GraphModule:
    """For any batch size, unless one is given. ``settings`` are those of PyTorch's quantizer."""
    shapes = None if size else [{0: torch.export.Dim.DYNAMIC}] * 2
    graph = torch.export.export(
        model.eval(), model.inputs(size or 4), dynamic_shapes=shapes
    ).module()
    config = x86.get_default_x86_inductor_quantization_config(**settings)
    prepared = prepare_pt2e(graph, x86.X86InductorQuantizer().set_global(config))
    for _ in range(max(256 // (size or 256), 1)):
        prepared(*model.inputs(size or 256))
    return convert_pt2e(prepared)  # type: ignore[no-any-return]


def medians(models: list[Any], inputs: tuple[Tensor, ...], seconds: float) -> list[float]:
    samples: list[list[float]] = [[] for _ in models]
    end = time.perf_counter() + seconds
    while not samples[0] or time.perf_counter() < end:
        for which in random.sample(range(len(models)), len(models)):
            start = time.perf_counter()
            models[which](*inputs)
            samples[which].append(1e6 * (time.perf_counter() - start))
    return [statistics.median(it) for it in samples]


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=2, help="for each line of the table")
    parser.add_argument("--batch", type=timing.positive, nargs="+", default=[1, 16, 128])
    parser.add_argument("--full-range", action="store_true", help="without reduce_range")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch._inductor.config.freezing = True
    print(f"torch {torch.__version__}, backend {abft.backend()}\n")
    print("| Model | Batch | oneDNN | Lowered | Speed | Error of oneDNN | Of lowered |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for kind, size in itertools.product((Bags, Dense), args.batch):
        torch.manual_seed(0)
        torch.compiler.reset()
        model = kind()
        for layer in model.modules():
            if isinstance(layer, nn.Linear):
                nn.init.kaiming_normal_(layer.weight)
        graph, inputs = converted(model, size, reduce_range=not args.full_range), model.inputs(size)
        both = [torch.compile(it) for it in (graph, abft.torch.lower(graph))]
        many = [model.inputs(size) for _ in range(max(256 // size, 1))]
        right, *results = (torch.cat([it(*x) for x in many]) for it in (graph, *both))
        errors = " | ".join(f"{(it - right).abs().max() / right.abs().max():.1%}" for it in results)
        theirs, ours = medians(both, inputs, args.seconds)
        times = f"{theirs:.0f} µs | {ours:.0f} µs | {theirs / ours:.2f}×"
        print(f"| {kind.__name__} | {size} | {times} | {errors} |", flush=True)


if __name__ == "__main__":
    main()
