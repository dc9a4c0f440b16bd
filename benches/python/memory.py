"""Measures how far converting, saving and loading a table raise the peak of memory, on Linux."""

import argparse
import gc
import re
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import abft.torch
import torch
from fbgemm_gpu.split_embedding_configs import SparseType
from fbgemm_gpu.split_table_batched_embeddings_ops_common import EmbeddingLocation
from fbgemm_gpu.split_table_batched_embeddings_ops_inference import (
    IntNBitTableBatchedEmbeddingBagsCodegen,
)
from torch import nn
from torch.ao.nn import quantized

DIM = 128


def status(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def peak(step: Callable[[], Any]) -> tuple[Any, int]:
    """The result of ``step``, and the most that it added to the resident memory."""
    gc.collect()
    Path("/proc/self/clear_refs").write_text("5")
    before = status("VmRSS")
    return step(), status("VmHWM") - before


def torch_ao(size: int) -> nn.Module:
    rows = size // (DIM + 8)
    weight = torch._empty_per_channel_affine_quantized(
        (rows, DIM),
        scales=torch.ones(rows),
        zero_points=torch.ones(rows),
        axis=0,
        dtype=torch.quint8,
    )
    table = quantized.EmbeddingBag(1, DIM)
    table.set_weight(weight)
    return table


def tbe(size: int) -> nn.Module:
    spec = ("table", size // (DIM + 4), DIM, SparseType.INT8, EmbeddingLocation.HOST)
    table = IntNBitTableBatchedEmbeddingBagsCodegen([spec], device="cpu")
    table.initialize_weights()
    # TorchRec puts the rows into the state_dict in this way.
    holder = nn.Module()
    holder.register_buffer("weight", table.split_embedding_weights(False)[0][0])
    return nn.ModuleList([table, holder])


def floats(size: int) -> nn.Module:
    return nn.EmbeddingBag.from_pretrained(torch.ones(size // (4 * DIM), DIM))


def measure(model: nn.Module, file: Path) -> list[int]:
    model, converting = peak(lambda: abft.torch.protect(model, float_tables=True))
    steps = [
        lambda: torch.save(model, file),
        lambda: torch.load(file, weights_only=False),
        lambda: torch.save(model.state_dict(), file),
        lambda: model.load_state_dict(state),
    ]
    peaks = [peak(step)[1] for step in steps[:3]]
    state = torch.load(file)
    return [converting, *peaks, peak(steps[3])[1]]


class Caller(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, indices: torch.Tensor) -> Any:
        table = self.model[0] if isinstance(self.model, nn.ModuleList) else self.model
        return table(indices, torch.tensor([0, 2]))


def exporting(model: nn.Module, file: Path) -> list[int]:
    """The peak of an export, that of loading it, and what stays after a call."""
    inputs = (torch.arange(2),)
    model = Caller(abft.torch.protect(model, float_tables=True))
    program, added = peak(lambda: torch.export.export(model, inputs))
    torch.export.save(program, file)
    gc.collect()
    before = status("VmRSS")
    module, loading = peak(lambda: torch.export.load(file).module())
    module(*inputs)
    gc.collect()
    return [added, loading, status("VmRSS") - before]


class Scorer(Caller):
    def forward(self, indices: torch.Tensor, offsets: torch.Tensor) -> Any:  # type: ignore[override]
        table = self.model[0] if isinstance(self.model, nn.ModuleList) else self.model
        return table(indices, offsets).float()


def freezing(model: nn.Module, file: Path) -> list[int]:
    """The peaks of freezing and of saving, and what loading adds beside the pages of the file."""
    inputs = torch.arange(2), torch.tensor([0, 2])
    frozen, added = peak(lambda: abft.torch.freeze(Scorer(model).eval(), inputs))
    saving, before = peak(lambda: frozen.save(file))[1], status("RssAnon")
    loaded = abft.torch.load(file)
    loaded(*inputs)
    return [added, saving, max(status("RssAnon") - before, 0)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=int, default=1000, help="of the table")
    parser.add_argument("--export", action="store_true", help="measure torch.export instead")
    parser.add_argument("--freeze", action="store_true", help="measure abft.torch.freeze instead")
    args = parser.parse_args()
    size = args.megabytes * 10**6
    warnings.filterwarnings("ignore", ".*deprecated")
    columns = ["`protect`", "`torch.save`", "`torch.load`", "Saving a `state_dict`", "Loading it"]
    columns = (
        ["Exporting", "Loading the program", "After its first call"] if args.export else columns
    )
    columns = ["`freeze`", "`save`", "`load`, unshared"] if args.freeze else columns
    run = freezing if args.freeze else exporting if args.export else measure
    print(f"| Table | {' | '.join(columns)} |\n|---|{'--:|' * len(columns)}")
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "model.pt2" if args.export else "model.pt")
        for name, make in [("torch.ao, 8 bits", torch_ao), ("TBE, 8 bits", tbe), ("f32", floats)]:
            if args.export or args.freeze:
                run(make(10**5), file)  # The first export imports much of PyTorch.
            peaks = run(make(size), file)
            print(f"| {name} |", *(f"{it / size:.2f}× |" for it in peaks))


if __name__ == "__main__":
    main()
