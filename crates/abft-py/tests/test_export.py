"""An exported graph carries its weights and checksums, and uses the weights that it is given."""

import contextlib
import copy
import io
import os
import subprocess
import sys
import warnings
import zipfile
from pathlib import Path

import abft
import pytest
import torch
from abft.torch import lower, protect, quantize, verify
from machines.borrowed import raw
from test_drop_in import same
from test_floats import Mixed
from test_graphs import Everything
from test_lower import Odd, pt2e, small
from test_torchrec import INDICES, OFFSETS, collection
from torch import nn

DYNAMIC = torch.export.Dim.DYNAMIC


class Whole(nn.Module):
    """A module of each kind that can travel."""

    def __init__(self):
        super().__init__()
        self.rest, self.floats = Everything(), protect(Mixed(), floats=True)

    def forward(self, bags):
        return torch.cat([self.rest(bags), self.floats(bags)], 1)


def program(model, *inputs, **arguments):
    return torch.export.export(
        model, inputs, dynamic_shapes=[{0: DYNAMIC}] * len(inputs), **arguments
    )


def saved(exported):
    file = io.BytesIO()
    torch.export.save(exported, file)
    return file.getvalue()


def reloaded(exported):
    return torch.export.load(io.BytesIO(saved(exported)))


def elsewhere(tmp_path, code, cases):
    """Runs ``code``, which sets ``model``, in a process that has only PyTorch and abft."""
    torch.save(cases, tmp_path / "cases.pt")
    script = f"""if True:
        import sys, torch, abft.torch
        {code}
        for inputs, expected in torch.load("cases.pt"):
            assert torch.equal(model(*inputs), expected)
        assert not {{"torchao", "torchrec", "fbgemm_gpu"}} & set(sys.modules)
    """
    environment = {**os.environ, "ABFT_BACKEND": "scalar"}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True)


@pytest.mark.parametrize("kind", ["modules", "strict", "bags", "dense"])
def test_another_process_and_backend_give_the_same_bits(kind, tmp_path):
    model = lower(pt2e.converted(small(kind))) if kind in ("bags", "dense") else Whole()
    inputs = (
        small(kind).inputs
        if kind in ("bags", "dense")
        else lambda size: (torch.randint(20, (size, 4)),)
    )
    torch.export.save(program(model, *inputs(3), strict=kind == "strict"), tmp_path / "model.pt2")
    with torch.no_grad():
        cases = [(x, model(*x)) for x in map(inputs, (2, 7))]
    elsewhere(tmp_path, 'model = torch.export.load("model.pt2").module()', cases)


@pytest.mark.filterwarnings("ignore:abft")
def test_what_lower_leaves_travels_too(tmp_path):
    model, inputs = lower(pt2e.converted(Odd())), Odd().inputs(3)
    torch.export.save(program(model, *inputs), tmp_path / "model.pt2")
    with torch.no_grad():
        cases = [(inputs, model(*inputs))]
    elsewhere(tmp_path, 'model = torch.export.load("model.pt2").module()', cases)


def test_an_aot_package(tmp_path):
    model, inputs = Whole(), [(torch.randint(20, (size, 4)),) for size in (3, 7)]
    with torch.no_grad():
        path = str(tmp_path / "model.pt2")
        torch._inductor.aoti_compile_and_package(program(model, *inputs[0]), package_path=path)
        loaded = torch._inductor.aoti_load_package(path)
        cases = [(x, loaded(*x)) for x in inputs]
        assert all(torch.allclose(y, model(*x), atol=1e-4) for x, y in cases)
    elsewhere(tmp_path, 'model = torch._inductor.aoti_load_package("model.pt2")', cases)
    row = model.rest.bag.op.row(int(inputs[0][0][0, 0])).tobytes()
    Path(path).write_bytes(flipped(Path(path).read_bytes(), row))
    with pytest.raises(RuntimeError):
        torch._inductor.aoti_load_package(path)(*inputs[0])


def test_a_lowered_graph_in_an_aot_package_and_a_flip_in_its_files(tmp_path):
    model, inputs = lower(pt2e.converted(small("dense"))), small("dense").inputs(3)
    with torch.no_grad():
        exported, path = program(model, *inputs), str(tmp_path / "model.pt2")
        torch._inductor.aoti_compile_and_package(exported, package_path=path)
        result = torch._inductor.aoti_load_package(path)(*inputs)
        assert torch.allclose(result, model(*inputs), atol=1e-4)
    elsewhere(
        tmp_path, 'model = torch._inductor.aoti_load_package("model.pt2")', [(inputs, result)]
    )
    layer = next(it for name, it in model.named_modules() if name.endswith(".lowered"))
    weights = layer.op.to_bytes()[-80:]
    with pytest.raises(abft.SoftError):
        torch.export.load(io.BytesIO(flipped(saved(exported), weights))).module()(*inputs)
    Path(path).write_bytes(flipped(Path(path).read_bytes(), weights))
    with pytest.raises(RuntimeError):
        torch._inductor.aoti_load_package(path)(*inputs)


def flipped(archive, wanted, byte=3):
    """With a flip that the archive's own CRC does not show."""
    result, found = io.BytesIO(), 0
    with zipfile.ZipFile(io.BytesIO(archive)) as old, zipfile.ZipFile(result, "w") as new:
        for entry in old.infolist():
            data = bytearray(old.read(entry))
            if (at := data.find(wanted)) >= 0:
                data[at + byte] ^= 0x40
                found += 1
            new.writestr(entry, bytes(data))
    assert found
    return result.getvalue()


def test_a_flip_in_the_file_raises():
    model, bags = Whole(), torch.arange(20).view(5, 4)
    archive, rest = saved(program(model, bags)), model.rest
    tables = [
        rest.bag,
        rest.lookup,
        rest.float_bag,
        rest.float_lookup,
        rest.tbe,
        model.floats.table,
    ]
    parts = [it.ops[0].row(4).tobytes() for it in tables]
    parts += [it.op.to_bytes()[-80:] for it in (rest.layer, rest.int8)]
    parts += [
        raw(it.data).tobytes() for it in (model.floats.bare, *model.floats.layer.parameters())
    ]
    for part in parts:
        with pytest.raises(abft.SoftError):
            torch.export.load(io.BytesIO(flipped(archive, part))).module()(bags)


@pytest.mark.parametrize("is_called", [False, True])
@pytest.mark.parametrize("convert", [quantize, lambda it: protect(it, float_tables=True)])
def test_a_flip_in_memory_raises_only_where_it_is_read(convert, is_called):
    model, bags = convert(nn.EmbeddingBag(20, 37)), torch.arange(8).view(2, 4)
    loaded = reloaded(program(model, bags))
    module = loaded.module()
    if is_called:
        module(bags)
    stored = max([*loaded.state_dict.values(), *loaded.constants.values()], key=torch.numel)
    values = raw(stored.data).reshape(-1)
    values[values.tobytes().index(model.op.row(2).tobytes())] ^= 1
    assert same(module(bags + 8), model(bags + 8))
    for read in module, lambda _: verify(module):
        with pytest.raises(abft.SoftError) as caught:
            read(bags)
        assert (caught.value.stored_rows, caught.value.module) == ([2], "EmbeddingBag")


def test_a_corrupted_model_is_not_exported_as_a_good_one():
    for convert in quantize, lambda it: protect(it, float_tables=True):
        model = convert(nn.EmbeddingBag(20, 37))
        abft.inject.flip_row(model.op, 2)
        with pytest.raises(abft.SoftError, match="To repair"):
            program(model, torch.arange(8).view(2, 4))


def test_a_graph_is_saved_with_the_changes_that_it_has_followed():
    def build():
        return quantize(nn.Sequential(nn.EmbeddingBag(20, 37), nn.Linear(37, 3)))

    model, bags = build(), torch.arange(8).view(2, 4)
    exported = program(model, bags)
    model.load_state_dict(build().state_dict())
    model[0].op.set_row_f32(1, range(37))
    for each in exported, reloaded(exported):
        assert same(each.module()(bags), model(bags))


def test_weights_are_packed_once(monkeypatch):
    from abft.torch._export.carriers import Opener

    opened, original = [], Opener._open
    monkeypatch.setattr(Opener, "_open", lambda *it: opened.append(1) or original(*it))
    module = reloaded(program(quantize(nn.Linear(4, 4)), torch.rand(3, 4))).module()
    for _ in range(3):
        module(torch.rand(3, 4))
    assert opened == [1]


@pytest.mark.parametrize("backend", ["eager", "inductor"])
def test_a_compiled_functional_call_uses_its_weights(backend):
    model, other, x = Mixed(), Mixed(), torch.randint(20, (3, 4))
    twin = protect(model, floats=True)
    call = torch.compile(lambda given: torch.func.functional_call(twin, given, x), backend=backend)
    with torch.no_grad():
        for each in other, model:
            given = {key: it.detach().clone() for key, it in each.named_parameters()}
            assert torch.allclose(call(given), each(x), atol=1e-4)
        assert same(twin(x), model(x))
    verify(twin)


@pytest.mark.parametrize("assign", [False, True])
@pytest.mark.parametrize("how", ["as it is", "reloaded", "copied"])
def test_a_load_into_an_exported_module(how, assign):
    other, x = Mixed(), torch.randint(1, 20, (3, 4))
    exported = program(protect(Mixed(), floats=True), x)
    module = (reloaded(exported) if how == "reloaded" else exported).module()
    module = copy.deepcopy(module) if how == "copied" else module
    # deepcopy makes buffers of a graph's constants.
    module.load_state_dict(copy.deepcopy(other.state_dict()), how != "copied", assign)
    for each in module, copy.deepcopy(module):
        assert torch.allclose(each(x), other(x), atol=1e-4)
    raw(module.table.weight.data)[x[0, 0], 0, 0] ^= 1
    with pytest.raises(abft.SoftError):
        module(x)


class Rows(nn.Module):
    def __init__(self, split):
        super().__init__()
        self.model = collection(split=split)

    def forward(self, indices, offsets):
        return self.model.sparse.tbes[1](indices, offsets)


@pytest.mark.parametrize("assign", [False, True])
@pytest.mark.parametrize("split", [False, True])
def test_the_buffers_of_torchrec_are_its_rows_again(split, assign):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model, other = protect(Rows(split).eval()), Rows(split).eval()
    program = torch.export.export(model, (INDICES, OFFSETS))
    module = reloaded(program.run_decompositions() if split else program).module()
    assert not [key for key in module.state_dict() if key not in model.state_dict()]
    module.load_state_dict(other.state_dict(), strict=False, assign=assign)
    assert same(module(INDICES, OFFSETS), other(INDICES, OFFSETS))


def test_a_decomposed_program_is_scrubbed():
    model = protect(torch.nn.EmbeddingBag(20, 8), float_tables=True)
    exported = torch.export.export(model, (torch.zeros(2, 3, dtype=torch.int64),))
    module = reloaded(exported.run_decompositions()).module()
    verify(module)
    module.weight.detach().numpy().view("u1")[7, 0] ^= 1
    with pytest.raises(abft.SoftError):
        verify(module)


def test_a_program_that_was_exported_without_gradients_still_has_them():
    plain, x = nn.Linear(8, 4), torch.rand(3, 8, requires_grad=True)
    with torch.no_grad():
        module = reloaded(program(protect(plain, floats=True), x.detach())).module()
    assert same(*(torch.autograd.grad(it(x).sum(), x)[0] for it in (module, plain)))


def test_new_weights_get_their_words_at_the_first_call_of_a_graph_that_detaches_them():
    folder = Path(__file__).parent / "data"
    module = torch.export.load(folder / "graph-3-no_grad.pt2").module()
    inputs, weight = torch.load(folder / "graphs-3.pt")["no_grad"][0], module.layer.weight
    weight.data = torch.rand_like(weight)
    module(*inputs)
    raw(weight.data)[2, 3] ^= 1
    with pytest.raises(abft.SoftError):
        verify(module)


@pytest.mark.parametrize("as_data", [False, True])
@pytest.mark.parametrize("is_table", [False, True])
def test_a_scrub_keeps_the_words_that_new_weights_got_in_a_call(is_table, as_data):
    plain = nn.EmbeddingBag(8, 16) if is_table else nn.Linear(16, 8)
    x = torch.arange(8).view(2, 4) if is_table else torch.rand(3, 16)
    for is_flipped in False, True:
        module, new = reloaded(program(protect(plain, floats=True), x)).module(), torch.rand(8, 16)
        if as_data:
            module.weight.data = new
        else:
            module.weight = nn.Parameter(new)
        module(x)
        raw(new)[2, 3] ^= is_flipped
        with pytest.raises(abft.SoftError) if is_flipped else contextlib.nullcontext():
            verify(module)


def test_every_operator_keeps_its_schema():
    kept = (Path(__file__).parent / "data/operators.txt").read_text().splitlines()
    schemas = torch._C._jit_get_all_schemas()
    assert sorted(str(it) for it in schemas if it.name.startswith("abft::")) == kept


def test_what_format_3_saved():
    folder = Path(__file__).parent / "data"
    for name, (inputs, expected) in torch.load(folder / "graphs-3.pt").items():
        module = torch.export.load(folder / f"graph-3-{name}.pt2").module()
        assert torch.allclose(module(*inputs), expected, atol=1e-4)
        verify(module)


def test_the_modules_that_format_3_saved():
    for model, state, inputs, expected in torch.load(
        Path(__file__).parent / "data/modules-3.pt", weights_only=False
    ).values():
        model.load_state_dict(state)
        assert torch.allclose(model(*inputs), expected, atol=1e-5)
        assert all(it.checks for it in abft.torch.stats(model).values())


def test_the_released_operators_still_work():
    layer, table = quantize(nn.Linear(4, 3)), protect(nn.Embedding(9, 4), float_tables=True)
    x, indices = torch.rand(2, 4), torch.arange(9)
    assert same(torch.ops.abft.linear_dynamic(layer._handle, x, 3, False, False, False), layer(x))
    assert same(torch.ops.abft.embedding(table._handle, indices, 4, torch.float32), table(indices))
