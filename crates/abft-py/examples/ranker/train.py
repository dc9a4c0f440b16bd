"""Trains a small ranker on made-up clicks, freezes it and saves it."""

import sys

import abft.torch
import torch
from torch import Tensor, nn


class Ranker(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.users, self.items = nn.Embedding(10, 8), nn.EmbeddingBag(10, 8, padding_idx=0)
        self.top = nn.Sequential(nn.Linear(19, 32), nn.ReLU(), nn.Linear(32, 1))

    def forward(self, dense: Tensor, user: Tensor, history: Tensor) -> Tensor:
        features = torch.cat([dense, self.users(user), self.items(history)], 1)
        return self.top(features).squeeze(1).sigmoid()


torch.manual_seed(0)
requests = torch.randn(512, 3), torch.randint(10, (512,)), torch.randint(10, (512, 4))
clicks = (requests[0][:, 0] + requests[1] % 2 > 0.5).float()
model = Ranker()
optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
for _ in range(30):
    optimizer.zero_grad()
    nn.functional.binary_cross_entropy(model(*requests), clicks).backward()
    optimizer.step()

frozen = abft.torch.freeze(model.eval(), requests)
torch.testing.assert_close(frozen(*requests), model(*requests))
frozen.save(sys.argv[1] if sys.argv[1:] else "ranker.safetensors")
print(frozen)
