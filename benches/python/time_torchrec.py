"""Times TorchRec's DLRM, quantized by TorchRec, with and without protected tables."""

import argparse
import warnings

import abft.torch
import timing
import torch
from torch import Tensor
from torchrec import EmbeddingBagCollection, EmbeddingBagConfig, KeyedJaggedTensor
from torchrec.inference.modules import quantize_inference_model
from torchrec.models.dlrm import DLRM

FEATURES, DIM = [f"feature_{number}" for number in range(26)], 128


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    timing.add_arguments(parser)
    args = parser.parse_args()

    def requests(size: int, bag: int) -> tuple[Tensor, KeyedJaggedTensor]:
        lengths = torch.full((len(FEATURES) * size,), bag)
        indices = torch.randint(args.rows, (len(lengths) * bag,))
        return torch.rand(size, 13), KeyedJaggedTensor(FEATURES, indices, lengths=lengths)

    tables = [
        EmbeddingBagConfig(args.rows, DIM, f"table_of_{name}", feature_names=[name])
        for name in FEATURES
    ]
    floats = DLRM(EmbeddingBagCollection(tables), 13, [512, 256, DIM], [1024, 1024, 512, 256, 1])
    model = quantize_inference_model(floats.eval())
    warnings.filterwarnings("ignore", "abft left")
    protected = abft.torch.protect(model)
    # TorchRec leaves the dense layers in floats. Both models use one copy of them, since where a
    # copy lands in memory moves the time of a whole model by several per cent.
    protected.dense_arch, protected.over_arch = model.dense_arch, model.over_arch
    print(f"{abft.torch.coverage(protected):.1%} of the bytes are checked")
    timing.compare((model, protected), requests, args)


if __name__ == "__main__":
    main()
