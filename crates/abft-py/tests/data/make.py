"""Writes the fixtures of a release. Run it with that release installed, and keep its output."""

import sys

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


if __name__ == "__main__":
    torch.manual_seed(1)
    records = {name: (m, m.state_dict(), x, m(x)) for name, (m, x) in models().items()}
    torch.save(records, sys.argv[1])
