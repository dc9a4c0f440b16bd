"""What the tests of `freeze` share."""

import torch
from torch import nn
from torch.utils._pytree import tree_flatten


class Of(nn.Module):
    """A function of ``(self, *inputs)``, with modules and parameters."""

    def __init__(self, function, **parts):
        super().__init__()
        self.function = function
        for name, part in parts.items():
            is_weight = isinstance(part, torch.Tensor) and part.is_floating_point()
            setattr(self, name, nn.Parameter(part) if is_weight else part)
        self.eval()

    def forward(self, *inputs):
        return self.function(self, *inputs)


def agree(frozen, model, *args, tolerance=2e-5, **kwargs):
    """The tolerance is a share of each result's largest value."""
    with torch.no_grad():
        (ours, tree), (theirs, same) = (tree_flatten(it(*args, **kwargs)) for it in (frozen, model))
    assert tree == same
    for a, b in zip(ours, theirs, strict=True):
        finite = b[b.isfinite()] if isinstance(b, torch.Tensor) else torch.zeros(1)
        most = float(finite.abs().max()) if finite.numel() else 0
        torch.testing.assert_close(a, b, rtol=0, atol=tolerance * most, equal_nan=True)
