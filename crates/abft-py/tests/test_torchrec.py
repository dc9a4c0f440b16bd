"""FBGEMM's table-batched embeddings, bare and inside TorchRec's modules."""

import copy
import io
import pickle
import subprocess
import sys
from pathlib import Path

import abft
import pytest
import torch
import torchrec
from abft.torch import ProtectedModule, coverage, protect, refresh, stats, unprotected
from fbgemm_gpu.split_embedding_configs import SparseType
from fbgemm_gpu.split_table_batched_embeddings_ops_common import EmbeddingLocation, PoolingMode
from fbgemm_gpu.split_table_batched_embeddings_ops_inference import (
    IntNBitTableBatchedEmbeddingBagsCodegen as Tbe,
)
from fbgemm_gpu.tbe.utils import quantize_embs
from torch import nn
from torchrec.distributed.global_settings import set_propogate_device
from torchrec.distributed.planner import ParameterConstraints
from torchrec.distributed.quant_embedding_kernel import (
    IntNBitTableBatchedEmbeddingBagsCodegenWithLength,
)
from torchrec.inference.modules import quantize_inference_model, shard_quant_model
from torchrec.models.dlrm import DLRM
from torchrec.quant.embedding_modules import quant_prep_enable_quant_state_dict_split_scale_bias

pytestmark = pytest.mark.filterwarnings("error:abft")

KINDS = ["INT8", "INT4", "INT2", "FP16", "FP32"]
INDICES, OFFSETS = torch.arange(45).int() % 20, torch.tensor([0, 3, 3, 10, 17, 38, 45]).int()


def weights(kinds, dims):
    return [
        quantize_embs(torch.randn(20, d), SparseType[k]) for k, d in zip(kinds, dims, strict=True)
    ]


def tbe(kinds=("INT8", "INT4"), dims=(16, 40), features=(0, 1, 0), **arguments):
    pairs = zip(kinds, dims, strict=True)
    specs = [(f"t{dim}", 20, dim, SparseType[kind], EmbeddingLocation.HOST) for kind, dim in pairs]
    arguments = {"output_dtype": SparseType.FP32, "device": "cpu", **arguments}
    return Tbe(specs, list(features), weight_lists=weights(kinds, dims), **arguments)


def same(ours, theirs):
    return ours.dtype == theirs.dtype and torch.equal(ours, theirs)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("mode", ["SUM", "MEAN", "NONE"])
@pytest.mark.parametrize(("output", "alignment"), [("FP32", 1), ("FP16", 16)])
def test_a_bare_tbe(kind, mode, output, alignment):
    module = tbe(
        (kind, kind if mode == "NONE" else "INT8"),
        (24, 24 if mode == "NONE" else 64),
        pooling_mode=PoolingMode[mode],
        output_dtype=SparseType[output],
        row_alignment=alignment,
    )
    twin = protect(module)
    assert isinstance(twin, Tbe) and not isinstance(module, ProtectedModule)
    for weighted in [None, torch.randn(45)]:
        assert same(twin(INDICES, OFFSETS, weighted), module(INDICES, OFFSETS, weighted))
    assert same(twin(indices=INDICES.long(), offsets=OFFSETS.long()), module(INDICES, OFFSETS))
    assert twin.stats.checks == 3
    twin.split_embedding_weights()[0][0][2, 1] ^= 1
    with pytest.raises(abft.SoftError) as caught:
        twin(INDICES, OFFSETS)
    assert caught.value.stored_rows == [2]


def test_the_two_differences_from_tbe():
    module = tbe(["FP32"], [4], [0], output_dtype=SparseType.BF16)
    module.weights_host.view(torch.float32)[:4] = torch.tensor([1 + 2**-8, 1, 2, 3])
    twin, first = protect(module), (torch.tensor([0]), torch.tensor([0, 1]))
    assert twin(*first).tolist() == [[1, 1, 2, 3]]
    assert module(*first).tolist() == [[1 + 2**-7, 1, 2, 3]]
    assert same(module(torch.tensor([20]), first[1]), module(*first))
    with pytest.raises(IndexError, match="is 20"):
        twin(torch.tensor([20]), first[1])


@pytest.mark.parametrize("mode", ["SUM", "MEAN"])
def test_pruning(mode):
    maps = [torch.randint(-1, 20, (30,)).int(), None]
    module = tbe(features=(0, 1), index_remapping=maps, pooling_mode=PoolingMode[mode])
    twin, indices = protect(module), INDICES.where(INDICES != 14, -1)
    indices[:10] += 10
    assert same(twin(indices, OFFSETS), module(indices, OFFSETS))
    other = tbe(features=(0, 1), index_remapping=[maps[0].flip(0), None])
    for each in (twin, module):
        each.load_state_dict(other.state_dict())
    assert same(twin(indices, OFFSETS), module(indices, OFFSETS))
    for each in (twin, module):
        each.set_index_remappings_array([maps[0].roll(3), None])
    assert same(twin(indices, OFFSETS), module(indices, OFFSETS))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"output_dtype": SparseType.INT8}, "output is int8"),
        ({"reverse_qparam": True}, "scale and bias"),
        ({"kinds": ("FP8", "INT8")}, "fp8 rows"),
    ],
)
def test_other_kinds_are_reported(arguments, words):
    if "kinds" in arguments:
        module = Tbe([("t", 20, 16, SparseType.FP8, EmbeddingLocation.HOST)], device="cpu")
        module.fill_random_weights()
    else:
        module = tbe(**arguments)
    with pytest.warns(UserWarning, match=words):
        twin = protect(module)
    assert type(twin) is Tbe and list(unprotected(twin)) == [""]


def test_a_subclass_is_reported():
    module = tbe()
    module.__class__ = IntNBitTableBatchedEmbeddingBagsCodegenWithLength
    with pytest.warns(UserWarning, match="WithLength"):
        assert coverage(protect(module)) == 0


def test_its_own_updates_are_no_fault_and_hide_none():
    module, new = tbe(), weights(("INT8", "INT4"), (16, 40))
    twin, rows = protect(module), tbe().split_embedding_weights(False)[1][0]
    for update in [
        lambda it: it.assign_embedding_weights(new),
        lambda it: (torch.manual_seed(1), it.fill_random_weights()),
        lambda it: it.embedding_inplace_update([1], [[11, 12]], [rows[:2]]),
        lambda it: it.embedding_inplace_update_internal([1, 1], [13, 14], rows[2:4].flatten()),
    ]:
        before = module(INDICES, OFFSETS)
        update(twin), update(module)
        assert same(twin(INDICES, OFFSETS), module(INDICES, OFFSETS))
        assert not same(twin(INDICES, OFFSETS), before)
    abft.inject.flip_row(twin.ops[1], 15, 5)
    twin.embedding_inplace_update([1], [[11]], [rows[:1]])
    for reads in [lambda: twin(INDICES, OFFSETS), lambda: pickle.dumps(twin)]:
        with pytest.raises(abft.SoftError):
            reads()
    twin.ops[1].set_row(15, module.split_embedding_weights(False)[1][0][15].numpy())
    twin.ops[1].verify()
    for each in (twin, module):
        each.split_embedding_weights()[0][0].fill_(7)
    refresh(twin)
    assert same(twin(INDICES, OFFSETS)[:, :16], module(INDICES, OFFSETS)[:, :16])


class Model(nn.Module):
    def __init__(self, pooled):
        super().__init__()
        config = torchrec.EmbeddingBagConfig if pooled else torchrec.EmbeddingConfig
        tables = [
            config(name=name, num_embeddings=20, embedding_dim=64, feature_names=list(features))
            for name, features in [("first", "a"), ("second", "bc")]
        ]
        if pooled:
            tables[1].pooling = torchrec.PoolingType.MEAN
        kind = torchrec.EmbeddingBagCollection if pooled else torchrec.EmbeddingCollection
        self.sparse, self.pooled = kind(tables=tables), pooled

    def forward(self, features):
        out = self.sparse(features)
        return out.values() if self.pooled else torch.cat([out[key].values() for key in "abc"])


def features():
    return torchrec.KeyedJaggedTensor(list("abc"), INDICES.long() * 7 % 20, lengths=OFFSETS.diff())


def collection(pooled=True, dtype=torch.int8, how="registered", split=False):
    model = Model(pooled)
    if split:  # Scales and biases then have keys of their own.
        quant_prep_enable_quant_state_dict_split_scale_bias(model.sparse)
    if how == "plain":
        observer = torch.ao.quantization.PlaceholderObserver.with_args
        model.sparse.qconfig = torch.ao.quantization.QConfig(
            observer(dtype=torch.float), observer(dtype=dtype)
        )
        kind = getattr(torchrec.quant.embedding_modules, type(model.sparse).__name__)
        model.sparse = kind.from_float(model.sparse)
        return model
    model = quantize_inference_model(model, quantization_dtype=dtype)
    if how != "registered":
        set_propogate_device(True)
        wanted = ParameterConstraints(sharding_types=[how])
        constraints = {"first": wanted, "second": wanted}
        model, _ = shard_quant_model(model, 2, "cpu", "cpu", constraints=constraints)
        for each in tbes(model):
            specs = [(spec[1], spec[2], spec[3]) for spec in each.embedding_specs]
            each.assign_embedding_weights(
                [quantize_embs(torch.randn(n, d), k) for n, d, k in specs]
            )
    return model


def tbes(model):
    return [it for _, it in abft.torch._core.walk.modules(model) if isinstance(it, Tbe)]


CASES = [
    *((dtype, "plain") for dtype in (torch.quint2x4, torch.float16, torch.float32)),
    *((dtype, "registered") for dtype in (torch.int8, torch.quint4x2)),
    *((dtype, "table_wise") for dtype in (torch.int8, torch.quint4x2)),
    (torch.int8, "row_wise"),
]


@pytest.mark.parametrize("pooled", [True, False])
@pytest.mark.parametrize(("dtype", "how"), CASES)
@pytest.mark.parametrize("inplace", [False, True])
def test_collections(pooled, dtype, how, inplace):
    model, other = collection(pooled, dtype, how), collection(pooled, dtype, how)
    other(features())  # The first call of a sharded module adds buffers.
    expected, keys = model(features()), list(model.state_dict())
    twin = protect(model, inplace=inplace)
    assert same(twin(features()), expected) and list(twin.state_dict()) == keys
    assert (unprotected(twin), coverage(twin)) == ({}, 1)
    assert [count.checks for count in stats(twin).values()] == [1] * len(tbes(twin))
    for each in tbes(twin):
        for rows, _ in each.split_embedding_weights():
            rows[:, 0] ^= 1
            for reads in [lambda: twin(features()), twin.state_dict]:
                with pytest.raises(abft.SoftError):
                    reads()
            twin.load_state_dict(other.state_dict())
            assert same(twin(features()), other(features()))
    assert inplace or same(model(features()), expected)


def test_a_partial_load_and_a_move_hide_no_fault():
    twin, state = protect(collection()), collection().state_dict()
    twin.sparse.embedding_bags["first"].weight[7, 0] ^= 1
    del state["sparse.embedding_bags.first.weight"]
    twin.load_state_dict(state, strict=False)
    twin.share_memory()
    with pytest.raises(abft.SoftError, match="^sparse.tbes.0: "):
        twin(features())
    twin.sparse.embedding_bags["first"].weight[7, 0] ^= 1
    assert twin(features()).isfinite().all()


@pytest.mark.parametrize("dtype", [torch.int8, torch.quint4x2])
def test_copies_are_protected_on_their_own(dtype):
    twin, other, file = protect(collection(dtype=dtype)), collection(dtype=dtype), io.BytesIO()
    torch.save(twin, file)
    for each in [copy.deepcopy(twin), torch.load(io.BytesIO(file.getvalue()), weights_only=False)]:
        assert same(each(features()), twin(features()))
        each.load_state_dict(other.state_dict())
        assert same(each(features()), other(features()))
        abft.inject.flip_row(each.sparse.tbes[0].op, 0)
        with pytest.raises(abft.SoftError):
            each(features())
    assert twin.sparse.tbes[0].stats.faults == 0


@pytest.mark.parametrize("how", ["plain", "registered", "table_wise"])
def test_the_tracer_of_torchrec(how):
    twin = protect(collection(how=how))
    expected, graph = twin(features()), torchrec.fx.symbolic_trace(twin)
    assert same(graph(features()), expected)
    tbes(twin)[0].split_embedding_weights()[0][0][:, 0] ^= 1
    with pytest.raises(abft.SoftError):
        graph(features())


def test_dlrm_reports_its_float_layers():
    model = quantize_inference_model(DLRM(Model(True).sparse, 4, [8, 64], [8, 1]))
    assert "sparse_arch.embedding_bag_collection.tbes.0" in unprotected(model)
    with pytest.warns(UserWarning, match=r"checks \d+\.\d% .*quantize covers float Linear"):
        twin = protect(model)
    dense = torch.rand(2, 4)
    assert same(twin(dense, features()), model(dense, features()))
    assert set(unprotected(twin).values()) == {"torch.nn.modules.linear.Linear"}


def test_the_benchmark_runs():
    script = Path(__file__).parents[3] / "benches/python/time_torchrec.py"
    command = [sys.executable, script, *"--rows 100 --seconds 0 --threads 1".split()]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert (done.returncode, "| 1 | 128 |" in done.stdout) == (0, True), done.stderr


def test_one_cursor_scrubs_all_tables_of_a_tbe():
    twin, cursor, found = protect(tbe()), abft.ScrubCursor(), []
    twin.op.verify()
    for row, table in enumerate(twin.ops):
        abft.inject.flip_row(table, row + 1)
    while cursor.passes < 2:
        try:
            twin.op.scrub(cursor, 64)
        except abft.SoftError as fault:
            found += fault.stored_rows
    assert found == [1, 2, 1, 2]
    with pytest.raises(abft.SoftError):
        twin.op.verify()
