"""How ``frozen-4.pt`` was written. Never run it again: the file stands for those of users."""

import abft.torch
import torch
from torch import nn
from torch.nn import functional as F
from torchao import quantization


class Model(nn.Module):
    """It has each node and each way to call that ``model-v4.safetensors`` lacks."""

    def __init__(self):
        super().__init__()
        self.table, self.half_table = nn.Embedding(9, 4), nn.EmbeddingBag(9, 4).half()
        self.bag, self.layer = nn.EmbeddingBag(9, 4, padding_idx=2), nn.Linear(16, 16)

    def forward(self, x, ids, starts, scale=0.5):
        a, b = x["dense"][:, :2].long(), x["ids"]
        hashed = ((a * 7 + b - 1) // 2 & 15).clamp(0, 12) % 9
        rows = torch.where(((a < b) | (a == 1))[..., None], self.table(hashed), 0.0).flatten(1)
        rows = torch.cat([rows, self.half_table(b), self.bag(ids, starts)], 1)
        y = F.gelu(self.layer(rows)).abs().log() * scale
        return {"y": y.T, "more": [(y.round() == -1) + (y < -1) * y, y[:, :1].squeeze(), None]}


torch.manual_seed(0)
model = Model().eval()
config = quantization.Int8DynamicActivationInt8WeightConfig(granularity=quantization.PerTensor())
quantization.quantize_(model, config)
x = {"dense": 5 * torch.rand(3, 3), "ids": torch.randint(9, (3, 2))}
inputs = x, torch.tensor([1, 2, 8, 2, 0]), torch.tensor([0, 3, 3])
frozen = abft.torch.freeze(model, inputs)
torch.testing.assert_close(frozen(*inputs)["y"], model(*inputs)["y"])
saved = {"module": frozen, "state": frozen.state_dict(), "inputs": inputs}
torch.save({**saved, "scores": frozen(*inputs)}, "frozen-4.pt")
