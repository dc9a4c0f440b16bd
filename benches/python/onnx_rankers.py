"""Four kinds of ranker as ONNX files, from ``torch.onnx.export`` and ONNX Runtime's quantizers."""

import itertools
import logging
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

os.environ["ORT_DISABLE_TELEMETRY"] = "1"

import numpy as np  # noqa: E402
import onnx  # noqa: E402
import torch  # noqa: E402
from onnxruntime import quantization  # noqa: E402
from torch import Tensor, nn  # noqa: E402

DENSE, FEATURES, ROWS, HISTORY = 13, 16, 10_000, 8


def mlp(*widths: int, ends_in_relu: bool = False) -> nn.Sequential:
    layers = [it for pair in itertools.pairwise(widths) for it in (nn.Linear(*pair), nn.ReLU())]
    return nn.Sequential(*(layers if ends_in_relu else layers[:-1]))


class Tables(nn.ModuleList):
    """One row for each feature, or with ``pools`` the sum of a bag of them."""

    def __init__(self, dim: int, pools: bool = False) -> None:
        super().__init__(
            nn.EmbeddingBag(ROWS, dim, mode="sum") if pools else nn.Embedding(ROWS, dim)
            for _ in range(FEATURES)
        )

    def forward(self, ids: Tensor) -> list[Tensor]:
        return [table(ids[:, at]) for at, table in enumerate(self)]


class DLRM(nn.Module):
    def __init__(self, pools: bool = False) -> None:
        super().__init__()
        self.tables, self.bottom = Tables(64, pools), mlp(DENSE, 512, 256, 64, ends_in_relu=True)
        self.register_buffer("pairs", torch.tril_indices(FEATURES + 1, FEATURES + 1, -1))
        self.top = mlp(64 + self.pairs.shape[1], 512, 256, 1)

    def forward(self, dense: Tensor, ids: Tensor) -> Tensor:
        vectors = torch.stack([x := self.bottom(dense), *self.tables(ids)], 1)
        products = torch.bmm(vectors, vectors.transpose(1, 2))[:, self.pairs[0], self.pairs[1]]
        return self.top(torch.cat([x, products], 1)).sigmoid()


class DCN(nn.Module):
    """Version 2, with cross layers of low rank beside the deep ones."""

    def __init__(self) -> None:
        super().__init__()
        self.tables, width = Tables(32), DENSE + 32 * FEATURES
        self.cross = nn.ModuleList(
            nn.Sequential(nn.Linear(width, 128, bias=False), nn.Linear(128, width))
            for _ in range(3)
        )
        self.deep, self.head = mlp(width, 512, 256, ends_in_relu=True), nn.Linear(width + 256, 1)

    def forward(self, dense: Tensor, ids: Tensor) -> Tensor:
        x = first = torch.cat([dense, *self.tables(ids)], 1)
        for layer in self.cross:
            x = first * layer(x) + x
        return self.head(torch.cat([x, self.deep(first)], 1)).sigmoid()


class DeepFM(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.tables, self.wide, self.linear = Tables(16), Tables(1), nn.Linear(DENSE, 1)
        self.deep = mlp(DENSE + 16 * FEATURES, 400, 400, 400, 1)

    def forward(self, dense: Tensor, ids: Tensor) -> Tensor:
        vectors = torch.stack(self.tables(ids), 1)
        pairs = 0.5 * (vectors.sum(1) ** 2 - (vectors**2).sum(1)).sum(1, keepdim=True)
        wide = self.linear(dense) + torch.cat(self.wide(ids), 1).sum(1, keepdim=True)
        deep = self.deep(torch.cat([dense, vectors.view(ids.shape[0], -1)], 1))
        return (wide + pairs + deep).sigmoid()


class TwoTowers(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.tables, half = Tables(32), 16 * FEATURES
        self.user, self.item = mlp(DENSE + half, 512, 256, 64), mlp(half, 512, 256, 64)

    def forward(self, dense: Tensor, ids: Tensor) -> Tensor:
        rows, half = self.tables(ids), FEATURES // 2
        user = nn.functional.normalize(self.user(torch.cat([dense, *rows[:half]], 1)))
        item = nn.functional.normalize(self.item(torch.cat(rows[half:], 1)))
        return (user * item).sum(1)


KINDS = {
    "DLRM": DLRM,
    "DCN": DCN,
    "DeepFM": DeepFM,
    "Two towers": TwoTowers,
    "DLRM with bags": lambda: DLRM(pools=True),
}


def requests(kind: str, size: int, seed: int = 0) -> dict[str, Any]:
    random, bag = np.random.default_rng(seed), (HISTORY,) * kind.endswith("bags")
    ids = random.integers(ROWS, size=(size, FEATURES, *bag))
    return {"dense": random.random((size, DENSE), np.float32), "ids": ids}


def export(kind: str, path: Path, **keywords: Any) -> Path:
    """With Kaiming weights. Under PyTorch's defaults the signal dies out, and hides most faults."""
    torch.manual_seed(0)
    for module in (model := KINDS[kind]().eval()).modules():
        if isinstance(module, nn.Linear):
            nn.init.kaiming_normal_(module.weight)
        elif isinstance(module, nn.Embedding | nn.EmbeddingBag):
            nn.init.normal_(module.weight, std=0.1)
    example = tuple(map(torch.from_numpy, requests(kind, 5).values()))
    names = {"input_names": ["dense", "ids"], "output_names": ["score"]}
    sizes = {"dynamic_axes": {it: {0: "batch"} for it in ("dense", "ids", "score")}}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        torch.onnx.export(model, example, path, **names, **sizes, verbose=False, **keywords)
    return path


class _Calibration(quantization.CalibrationDataReader):
    def __init__(self, kind: str) -> None:
        self._batches = (requests(kind, 256, seed) for seed in range(1, 5))

    def get_next(self) -> dict[str, Any] | None:
        return next(self._batches, None)


def quantize(kind: str, floats: Path, path: Path, form: str, **keywords: Any) -> Path:
    """``form`` is ``"dynamic"``, ``"QDQ"`` or ``"QOperator"``."""
    model = onnx.load(floats)
    del model.graph.value_info[:]  # The quantizer trips over those of weights that it transposes.
    logging.disable(logging.WARNING)
    try:
        if form == "dynamic":
            quantization.quantize_dynamic(model, path, **keywords)
        else:
            how = quantization.QuantFormat[form]
            quantization.quantize_static(model, path, _Calibration(kind), how, **keywords)
    finally:
        logging.disable(logging.NOTSET)
    return path


def all_files(folder: Path) -> Iterator[tuple[str, str, Path]]:
    """Each kind with each form, floats first. It makes the files that the folder lacks."""
    for kind in KINDS:
        if not (floats := folder / f"{kind}.onnx").exists():
            export(kind, floats)
        yield kind, "floats", floats
        for form in "dynamic", "QDQ":
            if not (path := folder / f"{kind}, {form}.onnx").exists():
                # With its default of int8 activations, ONNX Runtime is slower on x86.
                unsigned = (
                    {"activation_type": quantization.QuantType.QUInt8} if form == "QDQ" else {}
                )
                quantize(kind, floats, path, form, **unsigned)
            yield kind, form, path
