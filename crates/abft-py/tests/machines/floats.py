"""Float tables, alone and tied."""

import torch
from hypothesis import strategies as st
from hypothesis.stateful import precondition, rule
from torch import nn

from .borrowed import Borrowed
from .twins import ROWS, seeds

DTYPES = [torch.float32, torch.float16, torch.bfloat16]
VIEWS = {
    "same": lambda it: it,
    "fewer rows": lambda it: it[: max(len(it) - 1, 1)],
    "fewer columns": lambda it: it[:, : max(it.shape[1] - 3, 1)],
    "by columns": lambda it: it.T.contiguous().T,
    "copy": lambda it: it.clone(),
    "half": lambda it: it.half(),
    "double": lambda it: it.double(),
}


class Model(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.first = (nn.Embedding if kind == "lookup" else nn.EmbeddingBag)(ROWS, 16)
        if kind == "tied":
            self.second, self.head = nn.Embedding(ROWS, 16), nn.Linear(16, ROWS, bias=False)
            self.second.weight = self.head.weight = self.first.weight

    def forward(self, row):
        indices = torch.tensor([[row % len(self.first.weight)] * 2])
        tables = [it for it in self.children() if not isinstance(it, nn.Linear)]
        return torch.cat([table(indices).flatten() for table in tables])


class Floats(Borrowed):
    KINDS = ("lookup", "bag", "tied")

    def build(self, kind):
        return Model(kind).requires_grad_(False)

    def read(self, model, row):
        return model(row)

    def tables(self, model):
        return [model.first.weight]

    def readers(self, row):
        """Weights that no table can read have words for blocks, which do not say what was hit."""
        count = len(self.ours.first.weight)
        return {it for it in range(ROWS) if it % count == row or not self.has_rows()}

    def has_rows(self):
        weight = self.theirs.first.weight
        return weight.dtype in DTYPES and (weight.stride(1) == 1 or weight.shape[1] == 1)

    def is_usable(self):
        return self.has_rows() and getattr(self.theirs.first, "mode", "") != "max"

    def other_state(self, seed):
        torch.manual_seed(seed)
        weight = torch.randn(self.theirs.first.weight.shape).to(self.theirs.first.weight.dtype)
        return dict.fromkeys(self.theirs.state_dict(), weight)

    def has_a_state(self):
        return self.states and self.states[1]["first.weight"].shape == self.ours.first.weight.shape

    def loaded_all(self):
        """A load repairs no block that also has the gaps between the rows."""
        weight = self.theirs.first.weight
        if self.has_rows() or weight.is_contiguous() or weight.T.is_contiguous():
            super().loaded_all()

    def replaced(self):
        """A replica keeps the old weights, and the probes may now read other rows."""
        self.replicas = None
        self.doubt(set().union(*map(self.readers, self.doubted)))

    def copied(self, model, how):
        made = super().copied(model, how)
        self.tie(made, made.first.weight)
        return made

    def tie(self, model, weight):
        for child in model.children():
            child.weight = weight

    @precondition(lambda self: self.kind != "tied")
    @rule()
    def replicate(self):
        super().replicate()

    @rule(dtype=st.sampled_from([*DTYPES, torch.float64]))
    def cast(self, dtype):
        self.both(lambda model: model.to(dtype))
        self.replaced()

    @rule(view=st.sampled_from(list(VIEWS)), as_data=st.booleans())
    def derive(self, view, as_data):
        for model in self.ours, self.theirs:
            new = VIEWS[view](model.first.weight.data)
            if as_data:
                model.first.weight.data = new
            else:
                self.tie(model, nn.Parameter(new, requires_grad=False))
        self.replaced()

    @rule(seed=seeds, how=st.sampled_from(["weight", "data", "load"]))
    def assign(self, seed, how):
        old = self.theirs.first.weight.detach()
        for model in self.ours, self.theirs:
            new = self.fresh(seed).first.weight
            if how == "weight":
                self.tie(model, new)
            elif how == "data":
                model.first.weight.data = new.data
            else:
                state = self.other_state(seed)
                new = nn.Parameter(state["first.weight"], requires_grad=False)
                model.load_state_dict(dict.fromkeys(state, new), assign=True)
        self.assigned(old)

    def assigned(self, old):
        self.doubted, self.replicas = set(), None

    @rule(seed=seeds, view=st.sampled_from([None, "same", "copy", "fewer columns"]))
    def call_with_other_weights(self, seed, view):
        def call(model, row):
            weight = VIEWS[view](model.first.weight.detach()) if view else other
            return torch.func.functional_call(model, {"first.weight": weight}, (row,))

        other = self.other_state(seed)["first.weight"]
        if self.is_usable():
            self.compare(self.ours, self.theirs, call)
            other.add_(1)
            self.compare(self.ours, self.theirs, call)

    @precondition(lambda self: self.kind != "lookup")
    @rule(mode=st.sampled_from(["sum", "mean", "max"]), padding=st.none() | st.just(0))
    def change_settings(self, mode, padding):
        for model in self.ours, self.theirs:
            model.first.mode, model.first.padding_idx = mode, padding
        self.replicas = None
