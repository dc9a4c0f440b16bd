"""Runs models from other libraries with ``floats=True``, and compares their bits.

It needs ``pip install torch-rechub transformers``, and downloads a reranker from huggingface.co.
"""

import argparse
import importlib
import inspect
import random
import warnings
from collections.abc import Callable
from typing import Any

import abft.torch
import timing
import torch
from torch import nn

RERANKER, VOCABULARY, BATCH = "cross-encoder/ms-marco-MiniLM-L6-v2", 1000, 250
Case = tuple[nn.Module, Callable[[], tuple[dict[str, Any], int]]]
"""A model, and a source of keyword arguments with their number of rows."""


def rechub(kind: str) -> Case:
    from torch_rechub.basic.features import DenseFeature, SequenceFeature, SparseFeature
    from torch_rechub.models.ranking import DIN, DCNv2

    sparse = [SparseFeature(f"sparse_{number}", VOCABULARY, 16) for number in range(8)]
    layers = {"dims": [256, 128]}
    if kind == "DCNv2":
        dense = [DenseFeature(f"dense_{number}") for number in range(4)]
        model = DCNv2(sparse + dense, 3, layers)
    else:
        history = SequenceFeature("history", VOCABULARY, 16, "concat", shared_with="sparse_0")
        model = DIN(sparse[1:], [history], sparse[:1], layers, {"dims": [64, 32]})
    for module in model.modules():
        if isinstance(module, nn.Embedding):
            nn.init.normal_(module.weight)

    def batch() -> tuple[dict[str, Any], int]:
        x = {it.name: torch.randint(VOCABULARY, (BATCH,)) for it in sparse}
        x.update({f"dense_{number}": torch.rand(BATCH) for number in range(4)})
        return {"x": {**x, "history": torch.randint(VOCABULARY, (BATCH, 20))}}, BATCH

    return model.eval(), batch


def reranker() -> Case:
    """Its rows are tokens, and its text is the documentation of Python's own library."""
    from transformers import AutoModelForSequenceClassification, AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(RERANKER)
    modules = map(importlib.import_module, ["os", "json", "logging", "statistics", "argparse"])
    texts = [inspect.getdoc(it) or "" for module in modules for it in vars(module).values()]
    texts = [text for text in dict.fromkeys(texts) if len(text) > 100]

    def batch() -> tuple[dict[str, Any], int]:
        queries = [text.splitlines()[0] for text in random.sample(texts, 16)]
        settings = {"padding": True, "truncation": True, "max_length": 128, "return_tensors": "pt"}
        tokens = tokenizer(queries, random.sample(texts, 16), **settings)
        return dict(tokens), int(tokens["attention_mask"].sum())

    return AutoModelForSequenceClassification.from_pretrained(RERANKER).eval(), batch


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=timing.positive, default=100_000, help="for each model")
    args = parser.parse_args()
    random.seed(0), torch.manual_seed(0)
    for name, (model, batch) in [(it, rechub(it)) for it in ("DCNv2", "DIN")] + [
        (RERANKER, reranker())
    ]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "abft left a part")
            protected = abft.torch.protect(model, floats=True)
        done = verified = judged = 0
        while done < args.rows:
            inputs, rows = batch()
            scores = (it(**inputs) for it in (model, protected))
            if not torch.equal(*(getattr(it, "logits", it) for it in scores)):
                raise SystemExit(f"the scores of {name} differ")
            report = abft.torch.audit(protected, **inputs)
            done, verified, judged = (
                done + rows,
                verified + report.float_rows,
                judged + report.judged_rows,
            )
        print(f"\n{name}: the same bits and no alarm in {done:,} rows.")
        print(f"Of {verified:,} rows of products, {judged:,} went to the judge.\n{report}")


if __name__ == "__main__":
    main()
