"""Float layers: an ``nn.Linear``, a bare parameter, and a head that is tied to a table."""

import torch
from hypothesis.stateful import precondition, rule
from torch import nn

from .floats import Floats
from .twins import EVERY, ROWS, bits, places, rows, same, seeds


class Bare(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(ROWS, 16))

    def forward(self, x):
        return x @ self.weight.T


class Model(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.first = Bare() if kind == "bare" else nn.Linear(16, ROWS, bias=False)
        if kind == "tied":
            self.second = nn.Embedding(ROWS, 16)
            self.second.weight = self.first.weight

    def forward(self, row):
        weight = self.first.weight
        return self.first(torch.arange(weight.shape[1]).add(row).cos().to(weight.dtype)[None])


class Layers(Floats):
    KINDS = ("linear", "bare", "tied")
    KEYWORDS = {"floats": True}
    change_settings = None
    flips = 0

    def build(self, kind):
        return Model(kind).requires_grad_(False)

    def readers(self, row):
        return set(EVERY)

    def is_usable(self):
        """Any weight can be multiplied by, if only with a warning. A table's is more particular."""
        return self.kind != "tied" or super().is_usable()

    def assigned(self, old):
        """New weights may have a row of a corrupted block, and nothing says which row was hit."""
        new, self.replicas = self.theirs.first.weight.detach(), None
        if not torch.isin(new[:, 0].double(), old[:, 0].to(new.dtype).double()).any():
            self.doubted = set()

    @rule(table=places, row=rows, place=places, bit=bits)
    def flip(self, table, row, place, bit):
        self.flips = self.flips * bool(self.doubted) + 1
        super().flip(table, row, place, bit)

    def agree(self, ours, theirs):
        """A call may miss an error within round-off, and those of two flips if they cancel."""
        if same(ours, theirs) or not self.doubted:
            return same(ours, theirs)
        errors = (ours.double() - theirs.double()).abs()
        terms = max(self.theirs.first.weight.double().abs().sum(), 100)
        round_off = torch.finfo(ours.dtype).eps * theirs.double().abs().sum() + 2**-20 * terms
        can_cancel = self.flips > 1 and errors.isfinite().all() and errors.count_nonzero() > 1
        return can_cancel or errors.max() < 4 * round_off

    @precondition(lambda self: self.kind == "tied" and self.is_usable())
    @rule(table=places, row=rows, seed=seeds)
    def set_row(self, table, row, seed):
        op = self.ours.second.op
        row %= op.rows
        op.set_row_f32(row, [seed / 9] * op.dim)
        self.theirs.first.weight.data[row] = self.ours.first.weight.data[row]
