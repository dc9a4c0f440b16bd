"""Gives checksums to the weights of a translation, and compares them with those of another.

A translation computes and copies weights, such as a transposed matrix or a batch norm's factors.
Nothing guards those until the model has them, so a flip there would get a checksum of its own.
"""

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

import abft
from abft import _native
from abft._faults import found_fault
from abft._operator import native_options

from .._core.tensors import untraced
from .._modules.frozen.module import Frozen
from .draft import Part, Rows


@dataclass
class Translation:
    graph: str
    parts: list[Part]
    classes: dict[str, type]
    """Those of the records among its results."""


Fingerprint = tuple[str, list[int]]
"""The graph, and a CRC of each part, or 0 for a native table."""


def _crc(weights: Any) -> int:
    if isinstance(weights, _native.Table):
        return 0
    if isinstance(weights, tuple):
        return hash(tuple(map(_crc, weights)))
    if isinstance(weights, Rows):
        return _crc(weights.values)
    values = weights if isinstance(weights, np.ndarray) else weights.to_bytes()
    return zlib.crc32(values.reshape(-1).view(np.uint8).data)


def _weights(part: Part) -> Any:
    with untraced(), torch.no_grad():
        return part.make()


def checksum(part: Part) -> int:
    return 0 if part.is_native_table else _crc(_weights(part))


def fingerprint(translation: Translation) -> Fingerprint:
    return translation.graph, list(map(checksum, translation.parts))


def _with_checksums(weights: Any) -> Any:
    if not isinstance(weights, Rows):
        return weights
    layout: Any = "bfloat" if weights.is_bfloat else None
    return abft.EmbeddingBag(weights.values, layout=layout)._native


def assemble(translation: Translation, expected: Fingerprint, options: abft.Options) -> Frozen:
    weights = [_weights(it) for it in translation.parts]
    # A native part moves into the model. Arrays are read last, to cover the time of their copy.
    moved = [None if isinstance(it, np.ndarray | tuple | Rows) else _crc(it) for it in weights]
    parts = [_with_checksums(it) for it in weights]
    native = _native.Model.assemble(translation.graph, parts, native_options(options))
    found = [_crc(it) if crc is None else crc for it, crc in zip(weights, moved, strict=True)]
    if (translation.graph, found) != expected:
        pairs = zip(translation.parts, found, expected[1], strict=False)
        name = next((part.name for part, a, b in pairs if a != b), "the graph")
        raise found_fault("Model", "parameters", "unknown", f"two copies of {name} differ")
    return Frozen(abft.Model.__new__(abft.Model)._adopt(native, options), translation.classes)
