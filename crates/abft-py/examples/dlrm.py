"""A DLRM with MLPerf's layer sizes, quantized by PyTorch and protected by abft.

With no argument it times the protected model against the unprotected one. With --ranks it shards
the tables over processes on this machine, and with --inject it corrupts a table in one of them.
"""

import argparse
import copy
import itertools
import sys
import warnings
from collections.abc import Iterable
from datetime import timedelta

import abft
import abft.torch
import timing
import torch
import torch.distributed as dist
import torch.multiprocessing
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
    """Holds the MLPs and the given tables. A table's values depend only on its number."""

    def __init__(self, rows: int, tables: Iterable[int]) -> None:
        super().__init__()
        torch.manual_seed(TABLES)
        self.bottom, self.top, self.tables = mlp(BOTTOM), mlp(TOP), nn.ModuleDict()
        for table in tables:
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


def quantized(rows: int, tables: Iterable[int] = range(TABLES)) -> Dlrm:
    """The model as PyTorch quantizes it. Calibration needs no table, so all shards agree on it."""
    torch.backends.quantized.engine = "fbgemm"
    model = Dlrm(rows, tables).eval()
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


@torch.inference_mode()
def shard(rank: int, port: int, args: argparse.Namespace) -> None:
    """One rank pools its tables and sends the result, or its fault, to all the others."""
    timeout = timedelta(minutes=5)
    store = dist.TCPStore("127.0.0.1", port, timeout=timeout)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=args.ranks, timeout=timeout)
    torch.set_num_threads(1)
    part = quantized(args.rows, range(rank, TABLES, args.ranks))
    model = abft.torch.protect(with_checked_interaction(part))
    torch.manual_seed(0)
    dense, indices, offsets = batch = requests(16, args.rows, args.bag[-1])
    if rank == args.inject:
        abft.inject.flip_row(model.tables[str(rank)].op, int(indices[rank][0]))
    try:
        result: dict[int, Tensor] | abft.SoftError = model.pool(indices, offsets)
    except abft.SoftError as fault:
        result = fault
    results = [result] * args.ranks
    dist.all_gather_object(results, result)
    dist.destroy_process_group()
    if rank != 0:
        return
    faults = [f"rank {r}: {it}" for r, it in enumerate(results) if isinstance(it, abft.SoftError)]
    if faults:
        print(*faults, sep="\n")
        sys.exit(1)
    scores = model.score(dense, {table: rows for part in results for table, rows in part.items()})
    if not torch.equal(scores, with_checked_interaction(quantized(args.rows))(*batch)):
        sys.exit("the scores differ")
    print(f"{args.ranks} ranks give the scores of the unprotected model with abft's interaction")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    timing.add_arguments(parser)
    parser.add_argument("--ranks", type=int, choices=range(1, TABLES + 1), metavar="N")
    parser.add_argument("--inject", type=int, metavar="RANK")
    args = parser.parse_args()
    if args.inject not in (None, *range(args.ranks or 0)):
        parser.error(f"--inject is {args.inject}, which is not below --ranks")
    if args.ranks is None:
        model = quantized(args.rows)
        reference = with_checked_interaction(model)
        models = model, abft.torch.protect(reference)
        timing.compare(models, lambda size, bag: requests(size, args.rows, bag), args, reference)
        return 0
    store = dist.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
    try:
        torch.multiprocessing.spawn(shard, (store.port, args), nprocs=args.ranks)
    except torch.multiprocessing.ProcessExitedException:
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
