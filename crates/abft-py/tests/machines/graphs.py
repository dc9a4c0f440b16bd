"""Programs that were exported, saved and loaded, and the modules that are made of them.

Nothing is called between the steps, since a call or a scrub may itself bring a graph up to date.
"""

import copy
import dataclasses
import functools
import io
from operator import attrgetter
from typing import NamedTuple

import abft
import abft.torch
import numpy as np
import torch
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule
from test_export import reloaded, saved
from test_lower import pt2e
from test_torchrec import tbe
from torch import nn
from torch.nn.utils.stateless import _reparametrize_module

from .borrowed import raw
from .scrubbing import faults_of_a_pass
from .twins import protected

FLOATS = ("table", "layer", "tied", "tied by rows")
PACKED = ("int8 table", "int8 layer", "lowered")
INDICES = torch.arange(6).view(3, 2)
X = torch.linspace(-1, 1, 48).view(3, 16).cos()
seeds, picks = st.integers(0, 2), st.integers(0, 2)


class Model(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.kind = kind
        if kind == "tied by rows":  # A layer shares the words of a table that comes before it.
            self.add_module("second", None)
        if "table" in kind:
            self.first = nn.EmbeddingBag(6, 16)
        else:
            self.first = tbe(["INT8"], [16], [0]) if kind == "tbe" else nn.Linear(16, 6)
        if "tied" in kind:
            self.second = nn.Embedding(6, 16)
            self.second.weight = self.first.weight
        if kind in FLOATS[1:]:
            nn.init.ones_(self.first.bias)  # One for all seeds, since only the weight is replaced.

    def forward(self, x, indices):
        if self.kind == "tbe":
            return self.first(indices.flatten(), torch.arange(4) * 2)
        if "tied" in self.kind:
            return torch.cat([self.first(x), self.second(indices).sum(1)], 1)
        return self.first(indices if "table" in self.kind else x)

    def inputs(self, size):
        return X, INDICES


def path_of(module):
    """Of the weights that the graph's largest operator reads."""
    paths = [it.target for it in module.graph.find_nodes(op="get_attr") if it.users]
    return max(paths, key=lambda it: attrgetter(it)(module).nbytes)


class Source(NamedTuple):
    file: bytes
    weights: torch.Tensor
    answer: torch.Tensor
    place: int
    """A byte of the weights that every call depends on."""


@functools.cache
def source(kind, seed):
    """The answer is the plain model's. Where abft has quantized it, it is the eager model's."""
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        plain = Model(kind).requires_grad_(False)
    if kind == "lowered":
        model = plain = abft.torch.lower(pt2e.converted(plain, 3))
    elif kind in PACKED:
        model = plain = abft.torch.quantize(plain)
    else:
        model = protected(copy.deepcopy(plain), floats=True)
    program = torch.export.export(model, (X, INDICES))
    module = reloaded(program).module()
    weights = attrgetter(path_of(module))(module).detach().clone()
    place = weights.numel() - 80 if kind in PACKED else 7
    if kind == "int8 table":
        place = raw(weights).tobytes().index(model.first.op.row(2).tobytes())
    return Source(saved(program), weights, plain(X, INDICES), place)


@dataclasses.dataclass
class Twin:
    """What one tensor should hold. The modules that share the tensor share this."""

    seed: int
    is_doubted: bool = False
    """Whether it has had a flip since it was last replaced. No other may fail."""
    is_seen: bool = True
    """PyTorch tells nobody that ``data`` was assigned."""


class Graph:
    def __init__(self, module, twin):
        self.module, self.twin, self.path = module, twin, path_of(module)

    @property
    def weights(self):
        return attrgetter(self.path)(self.module)

    def names(self):
        """A tied weight has two, of which the graph reads one."""
        named = self.module.named_parameters(remove_duplicate=False)
        start = self.weights.data_ptr()
        return [name for name, it in named if it.data_ptr() == start] or [self.path]

    def assign(self, tensor, is_loaded):
        if isinstance(self.weights, nn.Parameter):
            tensor = nn.Parameter(tensor, requires_grad=False)
        if is_loaded:
            self.module.load_state_dict(dict.fromkeys(self.names(), tensor), False, assign=True)
            return
        for owner, _, name in [it.rpartition(".") for it in self.names()]:
            setattr(self.module.get_submodule(owner), name, tensor)


class Graphs(RuleBasedStateMachine):
    KINDS = (*FLOATS, "tbe", *PACKED)
    graphs = ()

    @initialize(data=st.data())
    def start(self, data):
        self.kind, self.graphs = data.draw(st.sampled_from(self.KINDS)), []
        self.take(torch.export.load(io.BytesIO(source(self.kind, 0).file)), Twin(0))

    def take(self, program, twin):
        self.program, self.twin = program, twin
        self.make_a_module()

    def add(self, module, twin):
        self.graphs, twin.is_seen = [Graph(module, twin), *self.graphs[:2]], True

    def pick(self, which):
        return self.graphs[which % len(self.graphs)]

    def new(self, seed):
        return source(self.kind, seed).weights.clone()

    def is_corrupted(self, graph):
        return not np.array_equal(raw(graph.weights), raw(self.new(graph.twin.seed)))

    def over(self, twin, seed):
        """A layer's rows share words, so those of a corrupted block condemn their copies."""
        has_blocks = self.kind in ("layer", "tied")
        return Twin(seed, twin.is_doubted and seed == twin.seed and has_blocks)

    def compare(self, call, twin):
        try:
            result = call(X, INDICES)
        except abft.SoftError:
            assert twin.is_doubted, "a false alarm"
        else:
            answer = source(self.kind, twin.seed).answer
            assert torch.allclose(result, answer, atol=1e-5), "a wrong result"

    def teardown(self):
        for step in self.scrub, self.call, self.verify:
            for which in range(len(self.graphs)):
                step(which)

    @rule(which=picks, mode=st.sampled_from([torch.enable_grad, torch.inference_mode]))
    def call(self, which, mode=torch.no_grad):
        with mode():
            self.compare((graph := self.pick(which)).module, graph.twin)
        graph.twin.is_seen = True

    @rule(which=picks)
    def verify(self, which):
        graph = self.pick(which)
        try:
            abft.torch.verify(graph.module)
        except abft.SoftError:
            assert graph.twin.is_doubted, "a false alarm"
        else:
            assert not self.is_corrupted(graph), "a missed flip"
        graph.twin.is_seen = True

    @rule(which=picks)
    def scrub(self, which):
        """Of a quantized layer it reads the packed copy, as calls do."""
        if (graph := self.pick(which)).twin.is_seen:
            if faults_of_a_pass(graph.module):
                assert graph.twin.is_doubted, "a false alarm"
            elif self.kind not in ("int8 layer", "lowered"):
                assert not self.is_corrupted(graph), "a missed flip"

    @rule(which=picks, is_called=st.booleans())
    def flip(self, which, is_called):
        if is_called or not self.pick(which).twin.is_seen:
            self.call(which)
        if not self.is_corrupted(graph := self.pick(which)):
            raw(graph.weights).flat[source(self.kind, graph.twin.seed).place] ^= 0x40
            graph.twin.is_doubted = True

    @rule(which=picks, seed=seeds, is_scrubbed=st.booleans())
    def call_with_other_weights(self, which, seed, is_scrubbed):
        graph, other = self.pick(which), self.new(seed)
        given = {graph.path: other}
        for each in seed, (seed + 1) % 3:
            other.copy_(self.new(each))
            self.compare(
                lambda *it: torch.func.functional_call(graph.module, given, it),
                self.over(graph.twin, each) if graph.twin.is_seen else Twin(each, True),
            )
            if is_scrubbed:
                with _reparametrize_module(graph.module, given):
                    faults_of_a_pass(graph.module)

    @rule(
        which=picks,
        seed=st.none() | seeds,
        how=st.sampled_from(["attribute", "data", "load"]),
        is_tried=st.booleans(),
    )
    def assign(self, which, seed, how, is_tried):
        """Without a seed, the new weights are a copy of the old ones."""
        if not (graph := self.pick(which)).twin.is_seen:
            self.call(which)
        if seed is None:
            new, twin = graph.weights.detach().clone(), copy.copy(graph.twin)
        else:
            new, twin = self.new(seed), self.over(graph.twin, seed)
        if is_tried:
            given = {graph.path: new}
            self.compare(lambda *it: torch.func.functional_call(graph.module, given, it), twin)
        if how == "data":
            for name in graph.names():
                attrgetter(name)(graph.module).data = new
            vars(graph.twin).update(vars(twin), is_seen=False)
            return
        graph.assign(new, how == "load" and self.kind in FLOATS)
        graph.twin = twin

    @precondition(lambda self: self.kind in FLOATS)
    @rule(which=picks, seed=seeds)
    def load(self, which, seed):
        graph = self.pick(which)
        graph.module.load_state_dict({graph.path: self.new(seed)}, strict=False)
        vars(graph.twin).update(vars(Twin(seed)))

    @precondition(lambda self: self.kind in FLOATS)
    @rule(which=picks, other=picks)
    def load_from_another(self, which, other):
        graph, other = self.pick(which), self.pick(other)
        try:
            state = other.module.state_dict()
        except abft.SoftError:
            assert other.twin.is_doubted, "a false alarm"
        else:
            assert not self.is_corrupted(other), "a missed flip"
            graph.module.load_state_dict({graph.path: state[other.path]}, strict=False)
            vars(graph.twin).update(vars(other.twin))

    @precondition(lambda self: self.kind not in PACKED)
    @rule(which=picks, seed=seeds)
    def write_and_refresh(self, which, seed):
        raw((graph := self.pick(which)).weights)[:] = raw(self.new(seed))
        abft.torch.refresh(graph.module)
        vars(graph.twin).update(vars(Twin(seed)))

    @rule(which=picks)
    def share_memory(self, which):
        try:
            (graph := self.pick(which)).module.share_memory()
        except abft.SoftError:
            assert graph.twin.is_doubted, "a false alarm"

    @precondition(lambda self: self.kind in FLOATS)
    @rule(which=picks)
    def cast_and_back(self, which):
        try:
            (graph := self.pick(which)).module.double().float()
        except abft.SoftError:
            assert graph.twin.is_doubted, "a false alarm"
        else:
            assert not self.is_corrupted(graph), "a missed flip"

    @rule()
    def make_a_module(self):
        self.add(self.program.module(), self.twin)

    @rule(which=picks)
    def copy(self, which):
        graph = self.pick(which)
        self.add(copy.deepcopy(graph.module), copy.copy(graph.twin))
        graph.twin.is_seen = True

    @precondition(lambda self: self.twin.is_seen)
    @rule(is_decomposed=st.booleans())
    def save_the_program(self, is_decomposed):
        program = self.program.run_decompositions() if is_decomposed else self.program
        self.take(reloaded(program), copy.copy(self.twin))

    @rule(which=picks)
    def export_again(self, which):
        graph = self.pick(which)
        try:
            program = torch.export.export(graph.module, (X, INDICES))
        except abft.SoftError:
            assert graph.twin.is_doubted, "a false alarm"
        else:
            self.take(reloaded(program), copy.copy(graph.twin))
