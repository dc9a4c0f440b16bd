"""Times a DLRM with MLPerf's layer sizes, quantized by PyTorch, with and without ``protect``."""

import argparse
import copy
import itertools
import warnings

import abft.torch
import timing
import torch
from torch import Tensor, nn
from torch.ao import quantization

TABLES, DIM = 26, 128
BOTTOM, TOP = (13, 512, 256, 128), (479, 1024, 1024, 512, 256, 1)

Batch = tuple[Tensor, list[Tensor], Tensor]

warnings.filterwarnings("ignore", ".*deprecated")


def mlp(sizes: tuple[int, ...]) -> nn.Sequential:
    """Linear layers between quantization stubs, all but the logit fused with a ReLU."""
    layers: list[nn.Module] = [quantization.QuantStub()]
    for k, n in itertools.pairwise(sizes):
        linear = nn.Linear(k, n)
        layers.append(torch.ao.nn.intrinsic.LinearReLU(linear, nn.ReLU()) if n > 1 else linear)
    return nn.Sequential(*layers, quantization.DeQuantStub())


class Dlrm(nn.Module):
    def __init__(self, rows: int) -> None:
        super().__init__()
        torch.manual_seed(TABLES)
        self.bottom, self.top, self.tables = mlp(BOTTOM), mlp(TOP), nn.ModuleDict()
        for table in range(TABLES):
            torch.manual_seed(table)
            values = torch.rand(rows, DIM) * 0.2 - 0.1
            self.tables[str(table)] = nn.EmbeddingBag.from_pretrained(values, mode="sum")
        self.pairs = torch.tril_indices(TABLES + 1, TABLES + 1, -1)
        self.checks_interaction = False

    def pool(self, indices: list[Tensor], offsets: Tensor) -> dict[int, Tensor]:
        return {int(t): table(indices[int(t)], offsets) for t, table in self.tables.items()}

    def interact(self, x: Tensor, pooled: list[Tensor]) -> Tensor:
        if self.checks_interaction:
            return abft.torch.interact(torch.stack(pooled, 1), dense=x, copy_dense=True)
        vectors = torch.stack([x, *pooled], 1)
        dots = torch.bmm(vectors, vectors.mT)[:, self.pairs[0], self.pairs[1]]
        return torch.cat([x, dots], 1)

    def score(self, dense: Tensor, pooled: dict[int, Tensor]) -> Tensor:
        return self.top(self.interact(self.bottom(dense), [pooled[t] for t in range(TABLES)]))

    def forward(self, dense: Tensor, indices: list[Tensor], offsets: Tensor) -> Tensor:
        return self.score(dense, self.pool(indices, offsets))


def quantized(rows: int) -> Dlrm:
    """The model as PyTorch quantizes it."""
    torch.backends.quantized.engine = "fbgemm"
    model = Dlrm(rows).eval()
    model.bottom.qconfig = model.top.qconfig = quantization.get_default_qconfig("fbgemm")
    model.tables.qconfig = quantization.float_qparams_weight_only_qconfig
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        quantization.prepare(model, inplace=True)
        torch.manual_seed(0)
        model.score(torch.rand(256, 13), {t: torch.randn(256, DIM) / 5 for t in range(TABLES)})
        return quantization.convert(model, inplace=True)


def with_checked_interaction(model: Dlrm) -> Dlrm:
    """The same layers and tables around `abft.torch.interact`.

    That adds in another order than `torch.bmm`, so the two agree only up to round-off. Protected
    scores are therefore compared, bit for bit, with those of this model.
    """
    twin = copy.copy(model)
    twin.checks_interaction = True
    x, *pooled = torch.rand(TABLES + 1, 4, DIM)
    torch.testing.assert_close(twin.interact(x, pooled), model.interact(x, pooled))
    return twin


def requests(size: int, rows: int, bag: int) -> Batch:
    indices = [torch.randint(rows, (size * bag,)) for _ in range(TABLES)]
    return torch.rand(size, 13), indices, torch.arange(size) * bag


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    timing.add_arguments(parser)
    args = parser.parse_args()
    model = quantized(args.rows)
    reference = with_checked_interaction(model)
    models = model, abft.torch.protect(reference)
    timing.compare(models, lambda size, bag: requests(size, args.rows, bag), args, reference)


if __name__ == "__main__":
    main()
