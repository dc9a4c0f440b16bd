"""Shards checked tables over processes, and reports a fault with its rank and its table.

With --inject, a bit flips in a table of that rank.
"""

import argparse
import sys
from collections.abc import Iterable
from datetime import timedelta

import abft.torch
import torch
import torch.distributed as dist
from torch import Tensor, nn

TABLES, ROWS, DIM = 8, 1000, 16


class Shard(nn.Module):
    """Some of the tables. A table's values depend only on its number."""

    def __init__(self, numbers: Iterable[int]) -> None:
        super().__init__()
        self.tables = nn.ModuleDict()
        for number in numbers:
            torch.manual_seed(number)
            self.tables[str(number)] = nn.EmbeddingBag(ROWS, DIM, mode="sum")

    def forward(self, ids: Tensor) -> dict[int, Tensor]:
        return {int(name): table(ids[int(name)]) for name, table in self.tables.items()}


@torch.inference_mode()
def serve(rank: int, port: int, ranks: int, inject: int | None) -> None:
    """One rank pools its tables, and sends the result or its fault to all the others."""
    timeout = timedelta(minutes=5)
    store = dist.TCPStore("127.0.0.1", port, timeout=timeout)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=ranks, timeout=timeout)
    shard = abft.torch.quantize(Shard(range(rank, TABLES, ranks)))
    torch.manual_seed(0)
    ids = torch.randint(ROWS, (TABLES, 16, 4))
    if rank == inject:
        abft.inject.flip_row(shard.tables[str(rank)].op, int(ids[rank, 0, 0]))
    try:
        result: dict[int, Tensor] | abft.SoftError = shard(ids)
    except abft.SoftError as fault:
        result = fault  # To raise it here would leave the other ranks waiting.
    results = [result] * ranks
    dist.all_gather_object(results, result)
    dist.destroy_process_group()
    if rank != 0:
        return
    faults = [f"rank {r}: {it}" for r, it in enumerate(results) if isinstance(it, abft.SoftError)]
    if faults:
        print(*faults, sep="\n")
        sys.exit(1)
    pooled = {table: sums for part in results for table, sums in part.items()}
    torch.testing.assert_close(
        pooled, abft.torch.quantize(Shard(range(TABLES)))(ids), rtol=0, atol=0
    )
    print(f"{ranks} ranks give the sums of one process")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", type=int, default=2, choices=range(1, TABLES + 1), metavar="N")
    parser.add_argument("--inject", type=int, metavar="RANK")
    args = parser.parse_args()
    if args.inject not in (None, *range(args.ranks)):
        parser.error(f"--inject is {args.inject}, which is not below --ranks")
    store = dist.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
    try:
        torch.multiprocessing.spawn(serve, (store.port, args.ranks, args.inject), args.ranks)
    except torch.multiprocessing.ProcessExitedException:
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
