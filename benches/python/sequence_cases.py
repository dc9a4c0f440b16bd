"""The models of ``sequence_rankers.py`` in floats and with int8 layers, through both front ends."""

import functools
import logging
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

os.environ["ORT_DISABLE_TELEMETRY"] = "1"

import abft.onnxruntime  # noqa: E402
import abft.torch  # noqa: E402
import onnx  # noqa: E402
import onnxruntime  # noqa: E402
import sequence_rankers as rankers  # noqa: E402
import torch  # noqa: E402
from onnxruntime import quantization  # noqa: E402
from onnxruntime.transformers import optimizer  # noqa: E402
from torch import Tensor, nn  # noqa: E402

NAMES = *rankers.NAMES, "Reranker", "Embedder"
TOKENS = 128

Batch = dict[str, Tensor]


class Flat(nn.Module):
    """Takes its tensors one by one, as the exporters want them."""

    def __init__(self, call: Callable[[Batch], Tensor], model: nn.Module, names: list[str]) -> None:
        super().__init__()
        self.call, self.model, self.names = functools.partial(call), model, names

    def forward(self, *tensors: Tensor) -> Tensor:
        return self.call(dict(zip(self.names, tensors, strict=True)))


class Logits(nn.Module):
    """The reranker, called as the rankers are."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, x: Batch) -> Tensor:
        return self.model(**x).logits


def export(model: nn.Module, example: Batch, path: Path, axes: list[str], **how: Any) -> Path:
    """``axes`` names the first sizes of each input, which are free."""
    flat, free = (
        Flat(model, model, list(example)).eval(),
        [dict(enumerate(axes[: it.ndim])) for it in example.values()],
    )
    if how.get("dynamo", True):
        how |= {"dynamic_shapes": (tuple(free),), "verbose": False, "external_data": False}
    else:
        how |= {"dynamic_axes": dict(zip(example, free, strict=True))}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        names = {"input_names": list(example), "output_names": ["score"]}
        torch.onnx.export(flat, tuple(example.values()), path, **names, **how)
    return path


def quantize(floats: Path, path: Path) -> Path:
    """The layers alone, as in the other front end."""
    model, kinds = onnx.load(floats), ["MatMul", "Attention"]
    del model.graph.value_info[:]  # The quantizer trips over those of weights that it transposes.
    logging.disable(logging.WARNING)
    try:
        types = {"DefaultTensorType": onnx.TensorProto.FLOAT}
        quantization.quantize_dynamic(model, path, kinds, extra_options=types)
    finally:
        logging.disable(logging.NOTSET)
    return path


def session(kind: Any, path: Path, **keywords: Any) -> Any:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    return kind.InferenceSession(path, options, **keywords)


@functools.cache
def _text() -> tuple[nn.Module, Any, list[str]]:
    return *rankers.reranker(), rankers.passages(90)


@dataclass
class Case:
    name: str
    is_int8: bool
    folder: Path

    def __str__(self) -> str:
        return f"{self.name}, {'int8' if self.is_int8 else 'floats'}"

    @property
    def is_ranker(self) -> bool:
        return self.name in rankers.NAMES

    def requests(self, count: int, first: int | None = None) -> Batch:
        """Text starts at the passage ``first``, or at a random one."""
        if self.is_ranker:
            return rankers.requests(self.name, count)
        _, tokenizer, passages = _text()
        first = int(torch.randint(len(passages) - count, ())) if first is None else first
        texts = [passages[it] for it in range(first, first + count)]
        queries = [["how do I open a file"] * count] * (self.name == "Reranker")
        how = {"padding": "max_length", "truncation": True, "max_length": TOKENS}
        return dict(tokenizer(*queries, texts, **how, return_tensors="pt"))

    @functools.cached_property
    def floats(self) -> nn.Module:
        return rankers.build(self.name) if self.is_ranker else Logits(_text()[0]).eval()

    def converted(self, model: nn.Module) -> nn.Module:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return abft.torch.quantize(model, attention=True) if self.is_int8 else model

    def frozen(self) -> Path | None:
        """The file of the frozen model, unless there is only an ONNX file."""
        if self.name == "Embedder":
            return None
        if not (path := self.folder / f"{self}.safetensors").exists():
            most = {"Reranker": 512, "SASRec": None}.get(self.name, rankers.HISTORY)
            example = (self.requests(2),)
            abft.torch.freeze(self.converted(self.floats), example, max_length=most).save(path)
        return path

    def files(self) -> list[Path]:
        """ONNX files, of which the provider runs the first. ONNX Runtime may be faster on another:
        that of the older exporter, or that of its own tool for transformers."""

        def made(form: str, make: Callable[[Path], object]) -> Path:
            if not (path := self.folder / f"{self.name}, {form}.onnx").exists():
                make(path)
            return path

        def exported(path: Path, **how: Any) -> None:
            export(rankers.portable(self.floats), self.requests(5), path, ["batch"], **how)

        def fused(path: Path) -> None:
            optimizer.optimize_model(str(found[-1]), "bert", 12, 384).save_model_to_file(str(path))

        if self.name == "Embedder":
            found = [rankers.embedder(False)]
        else:
            found = [made("new", exported), made("old", functools.partial(exported, dynamo=False))]
        found += [] if self.is_ranker else [made("fused", fused)]
        if self.is_int8:
            found = [
                made(f"int8 {at}", functools.partial(quantize, it)) for at, it in enumerate(found)
            ]
        return [rankers.embedder(self.is_int8), *found[1:]] if self.name == "Embedder" else found


def cases(folder: Path, names: list[str]) -> Iterator[Case]:
    return (Case(name, is_int8, folder) for name in names for is_int8 in (False, True))
