"""Rankers that read a history with attention, and a trained reranker."""

import copy
import re
import sysconfig
import warnings
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import numpy
import torch
from torch import Tensor, nn
from torch_rechub.basic.features import SequenceFeature, SparseFeature
from torch_rechub.models import matching, ranking

NAMES = "DIN", "BST", "SASRec", "Encoder"
RERANKER, EMBEDDER = "cross-encoder/ms-marco-MiniLM-L6-v2", "Xenova/all-MiniLM-L6-v2"
ROWS, HISTORY, CONTEXT = 10_000, 50, 8


class Encoder(nn.Module):
    """Two of PyTorch's own layers over the history, and the mean of that beside the candidate."""

    def __init__(self, dim: int = 64) -> None:
        super().__init__()
        self.items, self.places = nn.Embedding(ROWS, dim), nn.Embedding(HISTORY, dim)
        layer = nn.TransformerEncoderLayer(dim, 4, 4 * dim, activation="gelu", batch_first=True)
        self.encoder = nn.TransformerEncoder(layer, 2, enable_nested_tensor=False)
        self.head = nn.Sequential(nn.Linear(2 * dim, 256), nn.ReLU(), nn.Linear(256, 1))

    def forward(self, x: dict[str, Tensor]) -> Tensor:
        is_padding, places = x["seq"] == 0, torch.arange(x["seq"].shape[1])
        tokens = self.items(x["seq"]) + self.places(places)
        tokens = self.encoder(tokens, src_key_padding_mask=is_padding)
        weights = (~is_padding).float().unsqueeze(-1)
        mean = (tokens * weights).sum(1) / weights.sum(1)
        return self.head(torch.cat([mean, self.items(x["item"])], 1)).squeeze(1).sigmoid()


class Scores(nn.Module):
    """SASRec's logits of the next item against another, as one tensor."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, x: dict[str, Tensor]) -> Tensor:
        liked, other = self.model(x)
        return liked - other


class PortableSASRec(matching.SASRec):
    """The library's own cannot score one request, or be exported with a free batch size."""

    def seq_forward(self, x: dict[str, Tensor], tokens: Tensor) -> Tensor:
        (length, dim), is_item = tokens.shape[1:], (x["seq"] != 0).unsqueeze(-1)
        tokens = (tokens * dim**0.5 + self.position_emb(torch.arange(length))) * is_item
        later = torch.ones(length, length, dtype=torch.bool).triu(1)
        for at, attention in enumerate(self.attention_layers):
            keys = tokens.transpose(0, 1)
            queries = self.attention_layernorms[at](keys)
            mixed = queries + attention(queries, keys, keys, attn_mask=later, need_weights=False)[0]
            tokens = self.forward_layernorms[at](mixed.transpose(0, 1))
            tokens = self.forward_layers[at](tokens) * is_item
        return self.last_layernorm(tokens)


def portable(model: nn.Module) -> nn.Module:
    """A copy with the same scores that also takes one request, and can be exported."""
    for module in (model := copy.deepcopy(model)).modules():
        if type(module) is matching.SASRec:
            module.__class__ = PortableSASRec
    return model


def requests(name: str, count: int, length: int = HISTORY) -> dict[str, Tensor]:
    is_padding = torch.arange(length) >= torch.randint(1, length + 1, (count, 1))
    sequences = {"SASRec": ["seq", "pos", "neg"], "Encoder": ["seq"]}.get(name, ["seq", "kinds"])
    singles = {"SASRec": [], "Encoder": ["item"]}.get(
        name, ["item", "kind", *map("c{}".format, range(CONTEXT))]
    )
    x = {it: torch.randint(1, ROWS, (count, length)).masked_fill(is_padding, 0) for it in sequences}
    return x | {it: torch.randint(1, ROWS, (count,)) for it in singles}


def _model(name: str) -> nn.Module:
    if name == "Encoder":
        return Encoder()
    if name == "SASRec":
        shared = {"seq": None, "pos": "seq", "neg": "seq"}
        features = [SequenceFeature(it, ROWS, 64, "concat", of) for it, of in shared.items()]
        return Scores(matching.SASRec(features, HISTORY, num_blocks=2, num_heads=2))
    context = [SparseFeature(f"c{at}", ROWS, 32) for at in range(CONTEXT)]
    target = [SparseFeature(it, ROWS, 32) for it in ("item", "kind")]
    history = [
        SequenceFeature(it, ROWS, 32, "concat", of.name)
        for it, of in zip(("seq", "kinds"), target, strict=True)
    ]
    if name == "DIN":
        return ranking.DIN(context, history, target, {"dims": [256, 128]}, {"dims": [80, 40]})
    return ranking.BST(context, history, target, {"dims": [256, 128]})


def build(name: str) -> nn.Module:
    """With Kaiming weights. Under the libraries' own the signal dies out, and hides most errors."""
    torch.manual_seed(0)
    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for module in (model := _model(name)).modules():
            if isinstance(module, nn.Linear | nn.Conv1d):
                nn.init.kaiming_normal_(module.weight)
            elif isinstance(module, nn.Embedding):
                nn.init.normal_(module.weight, std=0.3)
        if any(isinstance(it, nn.BatchNorm1d) for it in model.modules()):
            for _ in range(30):  # They learn their statistics.
                model.train()(requests(name, 32))
    return model.eval()


def reranker() -> tuple[nn.Module, Any]:
    """With its tokenizer. Both come from Hugging Face."""
    import transformers

    transformers.logging.disable_progress_bar()
    model = transformers.AutoModelForSequenceClassification.from_pretrained(RERANKER).eval()
    return model, transformers.AutoTokenizer.from_pretrained(RERANKER)


def embedder(is_int8: bool) -> Path:
    """An ONNX file from Hugging Face. It has the reranker's vocabulary."""
    from huggingface_hub import hf_hub_download

    return Path(hf_hub_download(EMBEDDER, f"onnx/model{'_quantized' * is_int8}.onnx"))


def passages(words: int) -> list[str]:
    """Real text that every machine has: Python's manual, and the docstrings of its library, of
    NumPy and of PyTorch."""
    texts, docstring = list(topics.values()), re.compile(r':\n +r?"""(.*?)"""', re.DOTALL)
    library = Path(sysconfig.get_path("stdlib"))
    paths = sorted([*library.glob("*.py"), *library.glob("[a-r]*/*.py")])
    paths += (it for own in (numpy, torch) for it in sorted(Path(own.__path__[0]).rglob("*.py")))
    for path in paths:
        texts += docstring.findall(path.read_text("utf-8", "replace"))
    every = " ".join(dict.fromkeys(texts)).split()
    return [" ".join(every[at : at + words]) for at in range(0, len(every), words)]
