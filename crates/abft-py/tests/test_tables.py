"""Float rows and the table-batched call, at the NumPy level."""

import copy
import pickle
import re

import abft
import numpy as np
import pytest
import torch
from abft import Bags, EmbeddingBag, SoftError, TableBatch
from fbgemm_gpu.split_embedding_configs import SparseType
from fbgemm_gpu.split_table_batched_embeddings_ops_common import EmbeddingLocation, PoolingMode
from fbgemm_gpu.split_table_batched_embeddings_ops_inference import (
    IntNBitTableBatchedEmbeddingBagsCodegen as Tbe,
)

DTYPES = ["float32", "float16", "bfloat16"]


def values(dtype, dim):
    """Rows with NaN and both infinities among them."""
    torch.manual_seed(dim)
    rows = torch.randn(30, dim).to(getattr(torch, dtype))
    rows[1, 0], rows[2, -1], rows[3, -1] = torch.nan, torch.inf, -torch.inf
    return rows


def bits(tensor):
    return (tensor.view(torch.uint16) if tensor.dtype == torch.bfloat16 else tensor).numpy().copy()


def table(rows, **arguments):
    layout = "bfloat" if rows.dtype == torch.bfloat16 else None
    return EmbeddingBag(bits(rows), layout=layout, **arguments)


def assert_same(ours, theirs):
    """The same bits, but for the sign and the payload of a NaN."""
    ours, nan = torch.from_numpy(ours).view(theirs.dtype), theirs.isnan()
    assert torch.equal(ours.isnan(), nan) and nan.any() and theirs.isinf().any()
    assert bits(ours[~nan]).tobytes() == bits(theirs[~nan]).tobytes()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("dim", [1, 37, 128])
@pytest.mark.parametrize("borrow", [False, True])
def test_float_rows_equal_pytorch(dtype, dim, borrow):
    rows, offsets = values(dtype, dim), torch.tensor([0, 2, 2, 3, 6, 20])
    indices = torch.cat([torch.tensor([0, 1, 2, 2, 3, 4]), torch.randint(4, 30, (54,))])
    for weights in [None, torch.randn(60).to(rows.dtype)]:
        theirs = torch.nn.functional.embedding_bag(
            indices, rows, offsets, mode="sum", per_sample_weights=weights
        )
        bags = Bags(indices, offsets, weights=None if weights is None else weights.float())
        op = table(rows, borrow=borrow)
        ours = op.run(bags, dtype=dtype)
        if dtype == "bfloat16":  # PyTorch rounds a tie away from zero, and we to even.
            exact = op.run(bags).view(np.uint32)
            ours = np.where(exact & 0xFFFF == 0x8000, (exact >> 16) + 1, ours).astype(np.uint16)
        assert_same(ours, theirs)


@pytest.mark.parametrize("mode", ["sum", "mean", "none"])
@pytest.mark.parametrize("dtype", DTYPES[:2])
def test_a_batch_of_float_tables_equals_fbgemm(mode, dtype):
    rows = [values("float32", 24), values("float16", 24 if mode == "none" else 40)]
    kinds, features = [SparseType.FP32, SparseType.FP16], [0, 1, 1]
    tbe = Tbe(
        [("", *r.shape, kind, EmbeddingLocation.HOST) for r, kind in zip(rows, kinds, strict=True)],
        features,
        pooling_mode=PoolingMode[mode.upper()],
        device="cpu",
        weight_lists=[(r.view(torch.uint8), None) for r in rows],
        output_dtype=kinds[DTYPES.index(dtype)],
    )
    indices = torch.cat([torch.arange(4), torch.randint(30, (36,))]).int()
    offsets = torch.tensor([0, 2, 3, 10, 10, 27, 40]).int()
    batch = TableBatch([table(r) for r in rows], features, pooled=mode != "none")
    bags = Bags(indices, offsets, include_last_offset=True, mode=mode.replace("none", "sum"))
    assert_same(batch.run(bags, dtype=dtype), tbe(indices, offsets))


@pytest.mark.parametrize("dtype", DTYPES)
def test_float_rows_are_checked_replaced_and_saved(dtype, tmp_path):
    op, every = table(values(dtype, 5)), Bags(range(30))
    abft.inject.flip_row(op, 1)
    with pytest.raises(SoftError, match="table-row"):
        op.run(every)
    op.set_row_f32(1, [1, 2, 3, np.inf, 5])
    op.set_row(0, op.row(1))
    assert op.run(Bags([0])).tolist() == [[1, 2, 3, np.inf, 5]]
    op.save(tmp_path / "table")
    rounded = EmbeddingBag.quantize(op.run(every), bits=op.bits, layout=op.layout)
    for twin in [EmbeddingBag.load(tmp_path / "table"), pickle.loads(pickle.dumps(op)), rounded]:
        assert twin.to_bytes() == op.to_bytes()


def test_a_batch_names_and_counts_faults_and_can_be_copied():
    tables = [EmbeddingBag.quantize([[0, 15], [1, 16]], bits=4) for _ in range(2)]
    batch, bags = TableBatch(tables, [1, 0, 1]), Bags([0, -1, 1], lengths=[1, 1, 1], pruned=True)
    assert copy.deepcopy(batch).run(copy.deepcopy(bags)).tolist() == [[0, 15, 0, 0, 1, 16]]
    tables[1].name = "ads"
    abft.inject.flip_row(tables[1], 1)
    with pytest.raises(SoftError, match="^ads: ") as caught:
        batch.run(bags)
    assert (caught.value.table, caught.value.stored_rows) == (2, [1])
    assert [table.stats for table in tables] == [abft.Stats(1, 0, 0), abft.Stats(2, 1, 0)]


def test_rows_that_may_be_padded_need_their_dimension():
    with pytest.warns(UserWarning, match="80 bytes are read as 76 values"):
        assert EmbeddingBag(np.zeros((2, 80), np.uint8), layout="tbe").dim == 76


ONE, TWO = (EmbeddingBag(np.ones((3, dim), np.float32)) for dim in (1, 2))


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: EmbeddingBag(np.ones((1, 4))), TypeError, "float64"),
        (lambda: EmbeddingBag(np.ones((1, 4), np.uint16)), TypeError, "uint16"),
        (lambda: EmbeddingBag(np.ones((1, 4), np.float32), bits=8), TypeError, "bits=8"),
        (lambda: EmbeddingBag(np.ones((1, 4), np.uint8), layout="float"), ValueError, "dim"),
        (lambda: EmbeddingBag.quantize([[1]], layout="bfloat", bits=32), ValueError, "32"),
        (lambda: TableBatch([]), ValueError, "no features"),
        (lambda: TableBatch([ONE, 2]), TypeError, "int"),
        (lambda: TableBatch([ONE], [0, 1]), IndexError, "features[1] is 1"),
        (lambda: TableBatch([ONE, TWO], pooled=False), ValueError, "[1, 2]"),
        (lambda: TableBatch([ONE, TWO]).run(Bags([0, 0, 0])), ValueError, "3 bags"),
        (lambda: TableBatch([ONE, TWO]).run(Bags([0, 3])), IndexError, "indices[1] is 3"),
        (lambda: TableBatch([ONE]).run(Bags([[0]])), ValueError, "(1, 1)"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=re.escape(words)):
        call()
