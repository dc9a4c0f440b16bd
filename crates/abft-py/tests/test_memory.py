"""Large tables are not copied more than they must be."""

import io
import multiprocessing
import subprocess
import sys
from pathlib import Path

import abft
import pytest
import torch
from abft.torch import protect, quantize
from torch import nn


@pytest.mark.parametrize(("flags", "count"), [([], 15), (["--export"], 9), (["--freeze"], 9)])
def test_peaks(flags, count):
    script = Path(__file__).parents[3] / "benches/python/memory.py"
    done = subprocess.run(
        [sys.executable, script, "--megabytes", "200", *flags], capture_output=True
    )
    peaks = [float(word[:-1]) for word in done.stdout.decode().split() if word.endswith("×")]
    assert len(peaks) == count and max(peaks) <= 1.3, (done.stdout, done.stderr)


def saved(value):
    file = io.BytesIO()
    torch.save(value, file)
    return file.getvalue()


def test_tied_tables_are_stored_once():
    model = nn.ModuleList([nn.EmbeddingBag(2000, 64), nn.Embedding(2000, 64)])
    model[1].weight = model[0].weight
    twin = quantize(model.append(model[0]), embeddings=True)
    assert max(len(saved(twin)), len(saved(twin.state_dict()))) < 1.1 * twin[0].op.size_bytes
    loaded = torch.load(io.BytesIO(saved(twin)), weights_only=False)
    loaded.load_state_dict(twin.state_dict())
    assert loaded[0].op is loaded[1].op


def serve(pipe, model):
    while pipe.recv():
        pipe.send([table(torch.tensor([[1]])).flatten().tolist() for table in model])


def test_spawned_workers_share_one_copy():
    floats, context = nn.EmbeddingBag(9, 2), multiprocessing.get_context("spawn")
    model = nn.ModuleList([quantize(floats), protect(floats, float_tables=True)]).share_memory()
    model[0].op.set_row_f32(1, [5, 5])
    model[1].op.set_row_f32(1, [5, 5])
    ours, theirs = context.Pipe()
    worker = context.Process(target=serve, args=(theirs, model), daemon=True)
    worker.start()
    for value in (5, 7):
        model[0].op.set_row_f32(1, [value, value])
        ours.send(True)
        assert ours.poll(120) and ours.recv() == [[value, value], [5, 5]]
    abft.inject.flip_row(model[1].op, 1)
    ours.send(True)
    worker.join(120)
    assert worker.exitcode == 1  # Its call met the flipped bit.


def test_a_batch_follows_its_table_into_shared_memory():
    module = quantize(nn.EmbeddingBag(9, 2))
    batch = abft.TableBatch([module.op])
    module.share_memory()
    module.op.set_row_f32(1, [5, 5])
    assert batch.run(abft.Bags([1])).tolist() == [[5, 5]]


def test_an_altered_pickle_is_refused():
    twin = quantize(nn.EmbeddingBag(9, 8))
    file, row = bytearray(saved(twin)), twin.op.row(4).tobytes()
    file[file.index(row)] ^= 1
    with pytest.raises(ValueError, match="altered"):
        torch.load(io.BytesIO(file), weights_only=False)
