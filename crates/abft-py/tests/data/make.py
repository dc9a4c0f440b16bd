"""Writes the fixtures of a release. Run it with that release installed, and keep its output."""

import importlib.metadata
import sys
import warnings

import abft
import abft.torch
import torch
from torch import nn
from torch.ao import quantization
from torch.ao.nn import quantized


def table(kind: type[nn.Module], qconfig: object, **arguments: object) -> nn.Module:
    module = kind(9, 8, **arguments)
    module.qconfig = qconfig
    return getattr(quantized, kind.__name__).from_float(module)


def models() -> dict[str, tuple[nn.Module, torch.Tensor]]:
    """A converted model of each kind, with an input."""
    torch.backends.quantized.engine = "fbgemm"
    x, bags = torch.randn(3, 8), torch.randint(9, (3, 4))
    static = nn.Sequential(quantization.QuantStub(), nn.Linear(8, 4), quantization.DeQuantStub())
    static.qconfig = quantization.get_default_qconfig("fbgemm")
    quantization.prepare(static.eval(), inplace=True)(x)
    dynamic = quantization.quantize_dynamic(nn.Sequential(nn.Linear(8, 4)))
    floats = nn.Sequential(nn.EmbeddingBag(9, 8, padding_idx=2), nn.Linear(8, 4))
    bag = table(nn.EmbeddingBag, quantization.float_qparams_weight_only_qconfig_4bit, mode="sum")
    lookup = table(nn.Embedding, quantization.float_qparams_weight_only_qconfig)
    return {
        "static": (abft.torch.protect(quantization.convert(static)), x),
        "dynamic": (abft.torch.protect(dynamic, "recover"), x),
        "bag": (abft.torch.protect(bag), bags),
        "lookup": (abft.torch.protect(lookup), bags),
        "floats": (abft.torch.quantize(floats, bits=4, per_row=True), bags),
    }


def later_models() -> dict[str, tuple[nn.Module, tuple[torch.Tensor, ...]]]:
    """The kinds that release 0.1.1 added, each with its inputs."""
    from fbgemm_gpu import split_table_batched_embeddings_ops_inference as inference
    from fbgemm_gpu.split_embedding_configs import SparseType
    from torchao.quantization import Int8DynamicActivationInt8WeightConfig, quantize_
    from torchrec.models.dlrm import InteractionArch

    layer, bags = nn.Sequential(nn.Linear(8, 4)), torch.randint(9, (3, 4))
    quantize_(layer, Int8DynamicActivationInt8WeightConfig())
    kinds = SparseType.INT4, SparseType.FP16
    specs = [(kind.value, 9, 8, kind, inference.EmbeddingLocation.HOST) for kind in kinds]
    tbe = inference.IntNBitTableBatchedEmbeddingBagsCodegen(specs, device="cpu")
    tbe.initialize_weights()
    for rows, _ in tbe.split_embedding_weights(split_scale_shifts=False):
        rows.random_(40, 60)  # Any two of these bytes are an ordinary float16.
    # Products of whole numbers are the same on every CPU.
    vectors = torch.randint(9, (3, 4, 8)).float()
    originals = {
        "torchao": (layer[0], (torch.randn(3, 8),)),
        "float_bag": (nn.EmbeddingBag(9, 8, padding_idx=2), (bags,)),
        "float_lookup": (nn.Embedding(9, 8).bfloat16(), (bags,)),
        "tbe": (tbe, (bags.flatten().int(), torch.arange(0, 13, 3).int())),
        "interaction": (InteractionArch(3), (vectors[:, 0].clone(), vectors[:, 1:].clone())),
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "abft found no")
        return {n: (abft.torch.protect(m, float_tables=True), x) for n, (m, x) in originals.items()}


if __name__ == "__main__":
    torch.manual_seed(1)
    if importlib.metadata.version("abft") == "0.1.0":
        records = {name: (m, m.state_dict(), x, m(x)) for name, (m, x) in models().items()}
    else:
        records = {name: (m, m.state_dict(), x, m(*x)) for name, (m, x) in later_models().items()}
    torch.save(records, sys.argv[1])
