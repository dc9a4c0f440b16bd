"""TorchRec's recommenders, with tables quantized as for serving."""

import warnings
from collections.abc import Callable
from typing import Any

import abft.torch
import torch
from torch import Tensor, nn
from torchrec import EmbeddingBagCollection, EmbeddingBagConfig, KeyedJaggedTensor
from torchrec.inference.modules import quantize_inference_model
from torchrec.models.deepfm import SimpleDeepFMNN
from torchrec.models.dlrm import DLRM, DLRM_DCN

FEATURES, DIM, DENSE = [f"feature_{number}" for number in range(16)], 64, 13
BOTTOM, TOP = [512, 256, DIM], [512, 512, 256, 1]

Build = Callable[[EmbeddingBagCollection], nn.Module]
_KINDS: dict[str, Build] = {
    "DLRM": lambda tables: DLRM(tables, DENSE, BOTTOM, TOP),
    "DLRM_DCN": lambda tables: DLRM_DCN(tables, DENSE, BOTTOM, TOP, 3, 256),
    "DeepFM": lambda tables: SimpleDeepFMNN(DENSE, tables, 512, 256),
}
NAMES = ["DLRM", "DLRM_DCN", "DLRM_DCN, int8 layers", "DeepFM", "DLRM, int8 layers"]


def floats(kind: str, rows: int = 10_000) -> nn.Module:
    """With Kaiming weights. Under PyTorch's defaults the signal dies out, and hides most faults."""
    torch.manual_seed(0)
    tables = [EmbeddingBagConfig(rows, DIM, f"of_{it}", feature_names=[it]) for it in FEATURES]
    model = _KINDS[kind](EmbeddingBagCollection(tables)).eval()
    for module in model.modules():
        if isinstance(module, nn.Linear):
            nn.init.kaiming_normal_(module.weight)
        elif isinstance(module, nn.EmbeddingBag):
            nn.init.normal_(module.weight, std=0.1)
    return model


def build(name: str, rows: int = 10_000) -> nn.Module:
    kind, _, int8 = name.partition(",")
    model = floats(kind, rows)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if int8:
            model = torch.ao.quantization.quantize_dynamic(model, {nn.Linear})
        return quantize_inference_model(model)


def requests(size: int, bag: int = 2, rows: int = 10_000) -> tuple[Tensor, KeyedJaggedTensor]:
    lengths = torch.full((len(FEATURES) * size,), bag)
    indices = torch.randint(rows, (len(lengths) * bag,))
    return torch.rand(size, DENSE), KeyedJaggedTensor(FEATURES, indices, lengths=lengths)


def protected(model: nn.Module, **keywords: Any) -> nn.Module:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "abft left a part")
        return abft.torch.protect(model, **keywords)
