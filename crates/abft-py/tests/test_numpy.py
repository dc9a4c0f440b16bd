"""The NumPy level."""

import copy
import pickle
import re
import subprocess
import sys
import threading
import tracemalloc

import abft
import numpy as np
import pytest
from abft import Bags, EmbeddingBag, Linear, Options, Quant, SoftError, Stats

RNG = np.random.default_rng(0)
A = RNG.integers(0, 256, (7, 67), np.uint8)
B = RNG.integers(-128, 128, (67, 35), np.int8)
PRODUCT = A.astype(np.int64) @ B
VALUES = RNG.standard_normal((20, 12), np.float32)


def layer(**options):
    return Linear(B, layout="kn", options=Options(**options))


@pytest.mark.parametrize("backend", abft.backends())
def test_products_are_exact(backend):
    assert np.array_equal(layer(backend=backend).run_i32(A), PRODUCT)
    assert layer(backend=backend).backend == backend


def layouts(array):
    spread = np.repeat(array, 2, -1)[..., ::2]
    backwards = np.flip(np.flip(array).copy())
    unaligned = np.frombuffer(b"." + array.tobytes(), array.dtype, offset=1).reshape(array.shape)
    swapped = array.astype(array.dtype.newbyteorder())
    return [np.asfortranarray(array), spread, backwards, unaligned, swapped]


def test_any_layout_gives_the_same_result():
    for a, b in zip(layouts(A), layouts(B), strict=True):
        assert np.array_equal(abft.matmul(a, b), PRODUCT)
    dynamic, table, indices = Linear.quantize(VALUES), EmbeddingBag.quantize(VALUES), np.arange(9)
    for x, i in zip(layouts(VALUES), layouts(indices), strict=True):
        assert np.array_equal(dynamic.run_dynamic(x), dynamic.run_dynamic(VALUES))
        assert np.array_equal(table.run(Bags(i, [0, 4])), table.run(Bags(indices, [0, 4])))
    assert layer().run_i32(A[0]).shape == (35,)
    assert np.array_equal(layer().run_i32(np.stack([A, A]))[1], PRODUCT)
    assert abft.matmul(A[:0], B).shape == (0, 35)
    assert np.array_equal(abft.matmul(A[:, :0], B[:0]), np.zeros((7, 35)))


def test_contiguous_input_is_not_copied():
    a, narrow = np.ones((1000, 4000), np.uint8), Linear(np.ones((1, 4000), np.int8))
    tracemalloc.start()
    narrow.run_i32(a)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < a.nbytes / 10


def test_the_gil_is_released():
    # With no forced switches, this thread runs again only once the worker lets go of the GIL.
    wide, a, done = Linear(np.ones((1024, 1024), np.int8)), np.ones((512, 1024), np.uint8), []
    worker = threading.Thread(
        target=lambda: done.append([wide.run_i32(a)[0, 0] for _ in range(50)])
    )
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1000)
    try:
        worker.start()
        ran_meanwhile = not done
        worker.join()
    finally:
        sys.setswitchinterval(interval)
    assert ran_meanwhile and done == [[1024] * 50]


TABLE = EmbeddingBag.quantize(VALUES)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: abft.matmul(A.astype(np.int32), B), TypeError, "int32"),
        (lambda: abft.matmul(A, B[1:]), ValueError, "(7, 67)"),
        (lambda: abft.matmul(A[0], B), ValueError, "(67,)"),
        (lambda: abft.matmul(None, B), TypeError, "object"),
        (lambda: Linear(np.full((1, 70_000), 127, np.int8)), ValueError, "70000"),
        (lambda: Linear(B, scale=-1), ValueError, "-1"),
        (lambda: Linear(B, scale=[1, 2]), ValueError, "2 weight scales"),
        (lambda: Linear(B, zero_point=2**40), ValueError, str(2**40)),
        (lambda: Linear(B, zero_point=0.5), TypeError, "float64"),
        (lambda: Linear(B, layout="mn"), ValueError, "mn"),
        (lambda: Linear(B, options="strict"), TypeError, "strict"),
        (lambda: Options(check="all"), ValueError, "all"),
        (lambda: Options(backend="sse"), ValueError, "sse"),
        (lambda: Quant(1.0, 2**40), ValueError, str(2**40)),
        (lambda: layer().run_i32(A, 0.5), TypeError, "Quant"),
        (lambda: layer().run_i32(A, [Quant(1.0)]), ValueError, "1 row quants"),
        (lambda: layer().run_dynamic(np.full(67, np.nan)), ValueError, "NaN"),
        (lambda: layer().scrub(abft.ScrubCursor(), -1), ValueError, "-1"),
        (lambda: TABLE.run(Bags([0, 20], [0])), IndexError, "indices[1] is 20"),
        (lambda: TABLE.run(Bags([-1])), IndexError, "-1"),
        (lambda: TABLE.run(Bags([0, 1, 2], [0, 3, 1])), ValueError, "offsets[2] is 1"),
        (lambda: TABLE.run(Bags([0.5])), TypeError, "float64"),
        (lambda: TABLE.run(Bags(np.array([2**63], np.uint64))), ValueError, str(2**63)),
        (lambda: TABLE.run(Bags([0], padding_idx=-1)), IndexError, "-1"),
        (lambda: TABLE.run([0]), TypeError, "list"),
        (lambda: TABLE.row(-1), IndexError, "-1"),
        (lambda: EmbeddingBag(A, bits=3), ValueError, "3"),
        (lambda: EmbeddingBag.from_bytes(layer().to_bytes()), ValueError, "abft-linear"),
        (lambda: Linear.load("no-such-file"), FileNotFoundError, "no-such-file"),
        (lambda: abft.set_num_threads(0), ValueError, "0"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=re.escape(words)):
        call()


def test_a_bad_weight_is_reported_found_and_repaired():
    op, cursor = layer(), abft.ScrubCursor()
    abft.inject.flip_weight(op, 3, 5, 4)
    with pytest.raises(SoftError) as caught:
        op.run_i32(A)
    fault = pickle.loads(pickle.dumps(caught.value))
    assert (fault.operator, fault.cause) == ("Linear", "product")
    assert fault.rows == list(np.flatnonzero(A[:, 5]))
    with pytest.raises(SoftError) as caught:
        while not cursor.passes:
            op.scrub(cursor, 100)
    assert (caught.value.stored_rows, caught.value.cpus) == ([5], [])
    assert op.repair() == [abft.Repair(3, 5, B[5, 3] ^ 4, B[5, 3])]
    assert np.array_equal(op.run_i32(A), PRODUCT)
    assert op.stats == Stats(checks=2, faults=1, recoveries=0)


def test_checksums_carry_activations_to_the_next_layer():
    sums, quant = np.zeros(7, np.int64), Quant(900.0, 128)
    codes = layer().run_u8(A, Quant(1.0), quant, out_checksums=sums)
    second = Linear(B[:3])
    second.run_f32(codes, quant, checksums=sums)
    codes[4, 2] ^= 1
    with pytest.raises(SoftError, match=r"activations.*\[4\]"):
        second.run_f32(codes, quant, checksums=sums)


def test_the_options_of_a_table():
    values = np.array([[0, 15], [1, 16], [2, 32]], np.float32)
    table = EmbeddingBag.quantize(values, bits=4, layout="tbe", pruning_map=[2, -1, 0, 1])
    assert table.run(Bags([0, 1, 2], lengths=[3, 0], weights=[1, 9, 2])).tolist() == [
        [2, 62],
        [0, 0],
    ]
    assert table.run(Bags([0, 2, 3], [0], mode="mean", padding_idx=3)).tolist() == [[1, 23.5]]
    assert table.run(Bags([[3]]), dtype="float16").tolist() == [[[1, 16]]]
    assert table.run(Bags([3]), dtype="bfloat16").tolist() == [[0x3F80, 0x4180]]
    table.set_row_f32(1, [5, 20])
    both = EmbeddingBag.run_many([(table, Bags([3])), (table, Bags([2]))])
    assert both.tolist() == [[5, 20, 0, 15]]


def test_faults_in_many_tables_are_named_and_counted():
    tables = [EmbeddingBag.quantize(VALUES) for _ in range(3)]
    tables[2].name = "ads"
    good = tables[2].row(4)
    abft.inject.flip_row(tables[2], 4)
    with pytest.raises(SoftError, match="^ads: ") as caught:
        EmbeddingBag.run_many([(table, Bags([1, 4])) for table in tables])
    assert (caught.value.table, caught.value.rows, caught.value.stored_rows) == (2, [1], [4])
    assert [table.stats.faults for table in tables] == [0, 0, 1]
    tables[2].set_row(4, good)
    tables[2].verify()


def test_a_borrowed_table_reads_the_mapped_file(tmp_path):
    rows = np.stack([TABLE.row(row) for row in range(20)])
    rows.tofile(tmp_path / "rows")
    table = EmbeddingBag(np.memmap(tmp_path / "rows", mode="r", shape=rows.shape), borrow=True)
    assert table.size_bytes == 8 * 20
    assert np.array_equal(table.run(Bags([3])), TABLE.run(Bags([3])))
    with open(tmp_path / "rows", "r+b") as file:
        file.write(bytes([rows[0, 0] ^ 1]))
    with pytest.raises(SoftError):
        table.run(Bags([0]))


def test_saving_copying_and_pickling(tmp_path):
    op, path = layer(check="strict"), tmp_path / "layer.safetensors"
    op.save(path)
    for twin in [Linear.load(path), copy.deepcopy(op), pickle.loads(pickle.dumps(op))]:
        assert np.array_equal(twin.run_i32(A), PRODUCT)
    assert twin.options.check == "strict"
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(ValueError, match="truncated"):
        Linear.load(path)


def test_numpy_is_all_that_it_imports():
    check = "import abft, sys; assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", check], check=True)


CONTENTION = """
import os, numpy as np, abft
from concurrent.futures import ThreadPoolExecutor
abft.set_num_threads(2)
table, bags = abft.EmbeddingBag.quantize(np.ones((999, 64))), abft.Bags([5] * 200_000, range(99))
pool = ThreadPoolExecutor(5)
def repeat(call, times):
    return pool.submit(lambda: [call() for _ in range(times)])
tasks = [repeat(lambda: table.run(bags), 150) for _ in range(4)]
tasks.append(repeat(lambda: table.set_row_f32(0, np.ones(64)), 500))
for _ in range(10):
    if os.fork() == 0:
        table.set_row_f32(5, np.zeros(64))
        os._exit(int(table.run(bags).any()))
    assert os.wait()[1] == 0
for task in tasks:
    task.result()  # Raises what the thread raised.
"""


def test_readers_a_writer_and_forks_do_not_block_one_another():
    subprocess.run([sys.executable, "-c", CONTENTION], check=True, timeout=120)


def test_float_weights_take_any_bias_as_real():
    quantized = Linear.quantize([[0.5, -1.0]], bias=np.array([10]))
    assert quantized.run_dynamic([4.0, 1.0]) == pytest.approx([11], abs=0.02)
