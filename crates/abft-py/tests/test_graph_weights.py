"""The check words of a loaded graph follow each deliberate change of its weights, and no flip."""

import copy
import gc
import io
import queue
import time
import weakref

import abft
import pytest
import torch
from abft.torch import protect, quantize, refresh, verify
from machines.borrowed import raw
from machines.graphs import INDICES, Graph, Model, X, source
from machines.scrubbing import faults_of_a_pass
from test_export import reloaded
from torch import nn
from torch.func import functional_call
from torch.nn.utils.stateless import _reparametrize_module

floats = pytest.mark.parametrize("kind", ["table", "layer"])
borrowed = pytest.mark.parametrize("kind", ["table", "layer", "tied by rows", "tbe"])
ways = pytest.mark.parametrize("how", ["attribute", "data"])


def loaded(kind):
    return torch.export.load(io.BytesIO(source(kind, 0).file))


def graph_of(kind):
    return Graph(loaded(kind).module(), None)


def others(kind, seed=1):
    return source(kind, seed).weights.clone()


def assign(graph, tensor, how):
    if how == "data":
        graph.weights.data = tensor
    else:
        graph.assign(tensor, how == "load")


def flip(tensor):
    raw(tensor.data).flat[7] ^= 0x40


def assert_good(module, kind, seed):
    assert torch.allclose(module(X, INDICES), source(kind, seed).answer, atol=1e-5)
    assert not faults_of_a_pass(module)
    verify(module)


def assert_corrupted(module):
    assert faults_of_a_pass(module)
    with pytest.raises(abft.SoftError):
        verify(module)


@borrowed
def test_assigned_weights_get_their_words_at_once_and_only_in_that_module(kind):
    program = loaded(kind)
    graph, other = Graph(program.module(), None), program.module()
    assign(graph, others(kind), "attribute")
    flip(graph.weights)
    assert_corrupted(graph.module)
    for module in other, program.module(), reloaded(program).module():
        assert_good(module, kind, 0)


@borrowed
@pytest.mark.parametrize("is_tried", [False, True])
def test_new_data_keeps_its_words_while_other_weights_pass_through(kind, is_tried):
    graph, new = graph_of(kind), others(kind)
    if is_tried:
        functional_call(graph.module, {graph.path: new}, (X, INDICES))
    assign(graph, new, "data")
    graph.module(X, INDICES)
    flip(new)
    functional_call(graph.module, {graph.path: others(kind, 2)}, (X, INDICES))
    assert_corrupted(graph.module)


@floats
def test_new_data_of_a_model_keeps_its_words_too(kind):
    model, new = protect(Model(kind), float_tables=True, floats=kind == "layer"), others(kind)
    functional_call(model, {"first.weight": new}, (X, INDICES))
    model.first.weight.data = new
    model(X, INDICES)
    flip(new)
    functional_call(model, {"first.weight": others(kind, 2)}, (X, INDICES))
    assert_corrupted(model)


@borrowed
@ways
@pytest.mark.parametrize("way", ["copy", "export"])
def test_new_weights_travel_with_their_words(kind, how, way):
    assign(graph := graph_of(kind), others(kind), how)
    if way == "copy":
        module = copy.deepcopy(graph.module)
    else:
        module = reloaded(torch.export.export(graph.module, (X, INDICES))).module()
    assert_good(module, kind, 1)


@borrowed
def test_a_program_is_saved_with_the_words_of_new_data(kind):
    program = loaded(kind)
    assign(graph := Graph(program.module(), None), others(kind), "data")
    graph.module(X, INDICES)
    assert_good(reloaded(program).module(), kind, 1)


@floats
@pytest.mark.parametrize("how", ["attribute", "data", "load"])
def test_a_copy_of_corrupted_weights_is_corrupted(kind, how):
    flip((graph := graph_of(kind)).weights)
    assign(graph, graph.weights.detach().clone(), how)
    with pytest.raises(abft.SoftError):
        graph.module.state_dict()
    assert_corrupted(graph.module)


@floats
def test_corrupted_weights_are_not_cast(kind):
    flip((graph := graph_of(kind)).weights)
    with pytest.raises(abft.SoftError, match="To repair"):
        graph.module.half()


@floats
@pytest.mark.parametrize("is_graph", [False, True])
def test_the_data_of_a_corrupted_model_is_not_trusted_by_one_that_has_had_a_load(kind, is_graph):
    first, second = (
        loaded(kind).module() if is_graph else protect(Model(kind), floats=True) for _ in range(2)
    )
    second.load_state_dict(Model(kind).state_dict())
    flip(first.first.weight)
    second.first.weight.data = first.first.weight.data
    for module in second, first:
        with pytest.raises(abft.SoftError):
            verify(module)


@borrowed
@pytest.mark.parametrize("make", [copy.copy, copy.deepcopy])
def test_a_copy_has_its_words_before_its_first_call(kind, make):
    graph = Graph(make(loaded(kind).module()), None)
    functional_call(graph.module, {graph.path: others(kind)}, (X, INDICES))
    assert_good(graph.module, kind, 0)
    assign(graph, others(kind, 2), "attribute")
    assert_good(graph.module, kind, 2)


@borrowed
@ways
def test_refresh_trusts_the_weights_that_a_graph_has_now(kind, how):
    assign(graph := graph_of(kind), others(kind), how)
    graph.module(X, INDICES)
    raw(graph.weights)[:] = raw(others(kind, 2))
    refresh(graph.module)
    assert_good(graph.module, kind, 2)


@floats
def test_a_scrubber_does_not_take_passing_weights_for_those_of_the_graph(kind):
    flip((graph := graph_of(kind)).weights)
    with _reparametrize_module(graph.module, {graph.path: others(kind)}):
        assert faults_of_a_pass(graph.module)
    assert_corrupted(graph.module)


def test_a_scrubber_goes_on_after_bytes_that_do_not_open():
    model = quantize(nn.Sequential(nn.Linear(16, 8), nn.Linear(8, 4)))
    program = reloaded(torch.export.export(model, (X,)))
    for tensor in program.constants.values():
        if tensor.dtype is torch.uint8:
            raw(tensor)[-9] ^= 1
    assert {it.module for it in faults_of_a_pass(program.module())} == {"0", "1"}


@floats
def test_replaced_weights_are_freed(kind):
    old = weakref.ref((graph := graph_of(kind)).weights.untyped_storage())
    gc.collect()  # PyTorch's exporter leaves cycles of its own.
    gc.disable()
    try:
        assign(graph, others(kind), "attribute")
        assert old() is None
    finally:
        gc.enable()


def test_a_layer_and_its_table_agree_on_their_words_after_a_cast():
    program = loaded("tied by rows")
    module = program.module().double().float()
    for each in copy.deepcopy(module), reloaded(program).module():
        assert_good(each, "tied by rows", 0)


def test_words_that_do_not_fit_do_not_pass_a_scrub():
    program = loaded("table")
    [words] = (it for it in program.constants.values() if len(it) == 6)
    words.data = words[:5]
    with pytest.raises(ValueError, match="do not go with their check words"):
        verify(program.module())
    assert [it.cause for it in faults_of_a_pass(program.module())] == ["checksums"]


def test_a_tie_does_not_trust_the_data_that_its_parameter_was_given():
    tables = (nn.Embedding(6, 16) for _ in range(3))
    other, first, second = (protect(it, float_tables=True) for it in tables)
    second.load_state_dict(nn.Embedding(6, 16).state_dict())
    flip(other.weight)
    second.weight.data = other.weight.data
    first.weight = second.weight
    for module in first, second, other:
        with pytest.raises(abft.SoftError):
            verify(module)


def exported_here(kind):
    model = protect(Model(kind), float_tables=True, floats=kind == "layer")
    return model, torch.export.export(model, (X, INDICES))


@floats
def test_a_scrubber_follows_new_data_in_the_process_that_exported(kind):
    model, program = exported_here(kind)
    module = program.module()
    module.first.weight.data = (new := others(kind))
    module(X, INDICES)
    flip(new)
    assert faults_of_a_pass(module)
    assert_corrupted(model)


@floats
def test_a_module_that_is_made_after_new_data_raises_no_alarm(kind):
    model, program = exported_here(kind)
    model.first.weight.data = others(kind)
    for module in program.module(), model:
        assert_good(module, kind, 1)


def test_assigning_a_buffer_that_lay_in_a_float_table_leaves_the_table():
    model = Model("table")
    model.register_buffer("initial", model.first.weight.detach())
    protect(model, float_tables=True, inplace=True)
    module, before = torch.export.export(model, (X, INDICES)).module(), model(X, INDICES)
    module.initial = torch.zeros_like(module.initial)
    assert torch.equal(module(X, INDICES), before) and before.any()


def test_a_pass_ends_if_bytes_stop_opening_in_it():
    program = reloaded(torch.export.export(quantize(nn.Linear(16, 8)), (X,)))
    module, faults = program.module(), queue.Queue()
    [file] = (it for it in program.constants.values() if it.dtype is torch.uint8)
    with abft.torch.Scrubber(module, 200, faults.put) as scrubber:
        while not scrubber.bytes_scrubbed:
            time.sleep(0.001)
        raw(file)[-9] ^= 1
        with pytest.raises(abft.SoftError):
            verify(module)
        assert faults.get(timeout=60).cause == "weights"
    assert scrubber.passes
