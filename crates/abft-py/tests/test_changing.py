"""A model stays honest while it is loaded into, updated, copied, cast and shared."""

import copy
import ctypes
import gc
import io
import platform
import subprocess
import sys
import warnings
import weakref

import abft
import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as dcp
from abft.torch import protect, quantize, refresh, verify
from machines.borrowed import raw
from test_drop_in import int8, same
from test_torch import dynamic, static, table
from test_torchrec import INDICES, OFFSETS, collection, features, tbe, tbes
from torch import nn
from torchrec.models.dlrm import InteractionArch

ALL = torch.arange(9)


def lookup(**arguments):
    return protect(nn.Embedding(9, 16, **arguments), float_tables=True)


def split():
    return collection(split=True)


def failing(module):
    """The rows that raise."""
    found = []
    for row in range(len(module.weight)):
        try:
            assert same(module(torch.tensor(row)), module.weight.data[row])
        except abft.SoftError:
            found.append(row)
    return found


def flip(tensor, *place):
    raw(tensor)[place].flat[0] ^= 4


def test_loading_a_state_that_aliases_the_rows_hides_no_flip():
    twin, other = lookup(), lookup()
    state = twin.state_dict()
    flip(twin.weight, 3)
    through_numpy = {"weight": torch.from_numpy(state["weight"].numpy())}
    for each in [state, through_numpy, {"weight": twin.weight}]:
        twin.load_state_dict(each)
        assert failing(twin) == [3]
    for assign in (False, True):
        other.load_state_dict(state, assign=assign)
        assert failing(other) == [3]


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("inference", [False, True])
@pytest.mark.parametrize("kind", ["float", "int8"])
def test_a_distributed_checkpoint_loads(kind, inference, tmp_path):
    build, x = (lambda: nn.Embedding(9, 16), ALL) if kind == "float" else (split, features())
    with torch.inference_mode(inference):
        twin, other = protect(build(), float_tables=True), build()
        dcp.save(other.state_dict(), checkpoint_id=tmp_path)
        state = twin.state_dict()
        dcp.load(state, checkpoint_id=tmp_path)
        twin.load_state_dict(state)
        assert same(twin(x), other(x))
        # That write vouches for nothing later.
        abft.inject.flip_row((twin if kind == "float" else tbes(twin)[0]).ops[0], 0)
        twin.load_state_dict(state)
        with pytest.raises(abft.SoftError):
            twin(x)


@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize(("loaded", "byte"), [("weight_qscale", 9), ("weight", 0)])
def test_loading_a_part_of_each_row_hides_no_flip_in_the_rest(loaded, byte, in_place):
    twin, key = protect(split()), f"sparse.embedding_bags.first.{loaded}"
    state, op, new = twin.state_dict(), tbes(twin)[0].ops[0], split().state_dict()[key]
    abft.inject.flip_row(op, 7, byte)
    twin.load_state_dict({key: state[key].copy_(new) if in_place else new}, strict=False)
    with pytest.raises(abft.SoftError) as caught:
        verify(twin)
    assert caught.value.stored_rows == [7]


def test_a_call_with_other_weights_hides_no_flip():
    twin, weight = lookup(), torch.rand(4, 5)
    flip(twin.weight, 3)
    for _ in range(2):
        assert same(torch.func.functional_call(twin, {"weight": weight.add_(1)}, ALL[:4]), weight)
    assert failing(twin) == [3]
    with pytest.raises(abft.SoftError):
        torch.func.functional_call(twin, {"weight": twin.weight.clone()}, ALL)


def test_weights_that_return_bring_their_flip():
    twin = lookup()
    old = twin.weight
    flip(old, 3)
    twin.weight = nn.Parameter(torch.rand(9, 16))
    assert failing(twin) == []
    twin.weight = old
    assert failing(twin) == [3]


def pruned():
    module = tbe(features=(0, 1), index_remapping=[torch.arange(20).flip(0).int(), None])
    return module, protect(module)


@pytest.mark.parametrize("name", ["index_remappings_array", "index_remappings_array_offsets"])
def test_the_pruning_map_is_checked(name):
    twin = pruned()[1]
    raw(getattr(twin, name))[1, 0] ^= 1
    for read in [verify, copy.deepcopy, nn.Module.state_dict]:
        with pytest.raises(abft.SoftError, match=f"{name} does not match"):
            read(twin)
    if name == "index_remappings_array":
        with pytest.raises(abft.SoftError):
            twin.op.scrub(abft.ScrubCursor(), 1 << 20)


def test_an_edited_pruning_map_is_followed_after_a_refresh():
    module, twin = pruned()
    for each in module, twin:
        each(INDICES, OFFSETS)
        each.index_remappings_array[1] = 5
    with pytest.raises(abft.SoftError, match="index_remappings_array .*refresh"):
        twin(INDICES, OFFSETS)
    refresh(twin)
    assert same(twin(INDICES, OFFSETS), module(INDICES, OFFSETS))


def test_an_update_skips_a_pruned_index_and_refuses_what_is_outside():
    twin = protect(tbe(features=(0, 1), index_remapping=[None, torch.full((20,), -1).int()]))
    before, values = twin.weights_host.clone(), torch.ones(99, dtype=torch.uint8)
    twin.embedding_inplace_update_internal([1], [3], values)
    for tables, rows, words in [([0, 0], [1, 20], "row 20"), ([0, 2], [1, 1], "table 2")]:
        with pytest.raises(IndexError, match=words):
            twin.embedding_inplace_update_internal(tables, rows, values)
    assert torch.equal(twin.weights_host, before)


@pytest.mark.parametrize("when", ["before", "after"])
def test_ties_share_one_guard(when):
    model = nn.ModuleList([nn.Embedding(9, 16), nn.Embedding(9, 16), nn.Linear(16, 9)])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if when == "after":
            model = protect(model, float_tables=True)
        model[1].weight = model[2].weight = model[0].weight
        model = protect(model, float_tables=True) if when == "before" else model
    model[0].op.set_row_f32(2, range(16))
    assert model[1](torch.tensor(2)).tolist() == list(range(16))
    model[2].load_state_dict(nn.Linear(16, 9).state_dict())
    assert failing(model[0]) == failing(model[1]) == []
    flip(model[2].weight, 4)
    for read in [model[2].state_dict, lambda: quantize(model[2])]:
        with pytest.raises(abft.SoftError, match="To repair them, load .* set_row"):
            read()


@pytest.mark.parametrize("convert", [quantize, lambda it: protect(it, float_tables=True)])
def test_what_was_kept_follows_a_load(convert):
    twin, other = (convert(nn.EmbeddingBag(9, 16)) for _ in range(2))
    op, batch = twin.op, abft.TableBatch([twin.op])
    twin(ALL[None])
    twin.load_state_dict(other.state_dict())
    assert twin.stats.checks == 1
    assert np.array_equal(batch.run(abft.Bags([4])), other(ALL[None, 4:5]).detach())
    abft.inject.flip_row(twin.op, 4)
    with pytest.raises(abft.SoftError):
        op.verify()
    with pytest.raises(abft.SoftError, match="To repair them, .*set_row"):
        twin.state_dict()


def test_a_change_of_the_sharing_strategy_leaves_no_dangling_address():
    code = """if True:
        import torch, torch.multiprocessing as mp, abft.torch
        floats, bags = torch.nn.EmbeddingBag(99999, 64), torch.arange(99999)[None]
        for model in abft.torch.quantize(floats), abft.torch.protect(floats, float_tables=True):
            mp.set_sharing_strategy("file_descriptor")
            expected, queue = model.share_memory()(bags), mp.SimpleQueue()
            mp.set_sharing_strategy("file_system")
            queue.put(model)
            assert torch.equal(model(bags), expected) and torch.equal(queue.get()(bags), expected)
    """
    subprocess.run([sys.executable, "-c", code], check=True, timeout=300)


def test_a_flip_in_a_pickle_is_found():
    twin, file = lookup(), io.BytesIO()
    torch.save(twin, file, _use_new_zipfile_serialization=False)
    saved = bytearray(file.getvalue())
    saved[saved.index(twin.op.row(4).tobytes())] ^= 1
    assert failing(torch.load(io.BytesIO(saved), weights_only=False)) == [4]


def test_a_flip_in_a_pickle_is_found_by_two_views_of_one_table():
    twins, file = nn.ModuleList([lookup(), lookup()]), io.BytesIO()
    twins[1].weight = nn.Parameter(twins[0].weight.data)
    torch.save(twins, file)
    saved = bytearray(file.getvalue())
    saved[saved.index(twins[0].op.row(4).tobytes())] ^= 1
    assert list(map(failing, torch.load(io.BytesIO(saved), weights_only=False))) == [[4], [4]]


def test_the_shape_and_settings_of_the_module_decide():
    twin = lookup()
    batch = abft.TableBatch([twin.op])
    twin.weight.data = twin.weight.data[:, :8]
    assert same(twin(ALL), twin.weight.data) and batch.run(abft.Bags([1])).shape == (1, 8)
    twin.weight.data = twin.weight.data.T
    with pytest.raises(ValueError, match=r"strides \(1, 16\)"):
        twin(ALL[:2])
    for convert in [quantize, lambda it: protect(it, float_tables=True)]:
        for name, value in [("mode", "max"), ("max_norm", 1.5)]:
            bag = convert(nn.EmbeddingBag(9, 4))
            setattr(bag, name, value)
            with pytest.raises(ValueError, match=f"{name}.* is '?{value}"):
                bag(ALL[None])
    batched = protect(tbe())
    batched.D_offsets = batched.D_offsets * 2
    with pytest.raises(ValueError, match="D_offsets"):
        batched(INDICES, OFFSETS)


@pytest.mark.parametrize(("dtype", "count"), [(torch.bfloat16, 257), (torch.float16, 2049)])
@pytest.mark.parametrize("bags", [1, 2])
@pytest.mark.parametrize("padding_idx", [None, 0])
def test_the_mean_of_a_bag_whose_length_its_type_cannot_hold(dtype, count, bags, padding_idx):
    module = nn.EmbeddingBag(9, 64, padding_idx=padding_idx).to(dtype)
    indices = torch.randint(1, 9, (bags, count))
    assert same(protect(module, float_tables=True)(indices), module(indices))


@pytest.mark.parametrize("casts", [[torch.bfloat16], [torch.float16, torch.float32]])
def test_a_torchao_layer_that_is_cast_later(casts):
    model, x = int8(), torch.randn(50, 37).to(casts[-1])
    twin, loaded, state = protect(model), protect(model), protect(model).state_dict()
    for dtype in casts:
        model.to(dtype), twin.to(dtype)
    loaded.to(casts[0]).load_state_dict(state)
    assert same(twin(x), model(x)) and same(loaded.to(casts[-1])(x), model(x))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_a_lookup_keeps_subnormals_when_they_are_flushed(dtype):
    module = nn.Embedding(9, 16).to(dtype)
    module.weight.data[3] = torch.finfo(dtype).smallest_normal / 4
    twin = protect(module, float_tables=True)
    torch.set_flush_denormal(True)
    try:
        ours, theirs = twin(ALL), module(ALL)
    finally:
        torch.set_flush_denormal(False)
    assert same(ours, theirs) and ours[3].all()


def test_the_qnnpack_engine_gets_a_warning():
    torch.backends.quantized.engine = "qnnpack"
    try:
        with pytest.warns(UserWarning, match="qnnpack"):
            protect(dynamic())
    finally:
        torch.backends.quantized.engine = "fbgemm"


def test_nested_indices():
    pieces = [ALL[:3], ALL[:0], ALL[2:]]
    jagged = torch.nested.nested_tensor(pieces, layout=torch.jagged)
    weights = torch.nested.nested_tensor_from_jagged(torch.rand(10), jagged.offsets())
    module, bag = nn.Embedding(9, 4), nn.EmbeddingBag(9, 4, mode="sum")
    for indices in jagged, torch.nested.nested_tensor(pieces):
        ours, theirs = protect(module, float_tables=True)(indices), module(indices)
        assert ours.layout == theirs.layout and all(map(same, ours.unbind(), theirs.unbind()))
    assert protect(module, float_tables=True)(jagged).shape == module(jagged).shape
    for arguments in [(jagged,), (jagged, None, weights)]:
        assert same(protect(bag, float_tables=True)(*arguments), bag(*arguments))
        assert torch.allclose(quantize(bag)(*arguments), bag(*arguments), atol=0.1)


def test_empty_weights_in_a_tbe_are_no_weights():
    module, inputs = tbe(), (INDICES, OFFSETS, torch.empty(0))
    assert same(protect(module)(*inputs), module(*inputs))


def test_the_output_of_a_static_layer_can_be_set():
    model, x = static(), torch.rand(5, 37)
    twin = protect(model)
    for each in model, twin:
        each[1].top[1].scale, each[1].top[1].zero_point = 0.003, 99
    assert same(twin(x), model(x))
    with pytest.raises(ValueError, match="-1"):
        twin[1].top[1].scale = -1


@pytest.mark.skipif((sys.platform, platform.machine()) != ("linux", "x86_64"), reason="FE_UPWARD")
def test_rounding_upward_is_no_alarm():
    layer, x = abft.Linear.quantize(np.random.default_rng(0).random((9, 64))), torch.randn(99, 64)
    vectors, expected = torch.randn(99, 9, 64), layer.run_dynamic(x)
    with pytest.warns(UserWarning, match="no weights"):
        arch = protect(InteractionArch(9))
    products, fesetround = abft.interact(vectors.numpy()), ctypes.CDLL("libm.so.6").fesetround
    assert fesetround(0x800) == 0
    try:
        results = layer.run_dynamic(x), abft.interact(vectors.numpy())
        with pytest.warns(UserWarning, match="rounded upward"):
            arch(x, vectors)
    finally:
        fesetround(0)
    assert np.array_equal(results[0], expected) and np.array_equal(results[1], products)


@pytest.mark.parametrize("tied", [False, True])
def test_del_frees_a_table_without_the_collector(tied):
    model = nn.ModuleList([nn.Embedding(9, 16), nn.Linear(16, 9, False)][: 1 + tied])
    model[-1].weight = model[0].weight
    gc.disable()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = protect(model, float_tables=True)
        model[0](ALL), model[0].op.verify(), model.load_state_dict(model.state_dict())
        storage = weakref.ref(model[0].weight.untyped_storage())
        del model
        assert storage() is None
    finally:
        gc.enable()


def test_verify_finds_every_fault():
    model = nn.ModuleList([dynamic(), table(nn.Embedding, 8), nn.Embedding(9, 4), tbe()])
    twin = protect(model, float_tables=True)
    verify(twin)
    abft.inject.flip_weight(twin[0].top[1].op, 0, 0)
    for op in twin[1].op, twin[2].op, *twin[3].ops:
        abft.inject.flip_row(op, 2)
    with pytest.raises(abft.SoftError) as caught:
        verify(twin)
    names = [fault.module for fault in (caught.value, *caught.value.others)]
    assert names == ["0.top.1", "1", "2", "3", "3"]
