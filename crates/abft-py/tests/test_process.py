"""Forks, threads, users and limits. These belong to a whole process, so each test starts one."""

import os
import stat
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path

import abft
import numpy as np
import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
NOBODY = 65534


def run(script, *arguments):
    # The time limit only turns a deadlock into a failure.
    command = [sys.executable, "-c", textwrap.dedent(script), *map(str, arguments)]
    subprocess.run(command, check=True, timeout=120)


@pytest.mark.parametrize("caller", ["itself", "another thread"])
@pytest.mark.parametrize("when", ["before", "after_in_parent", "after_in_child"])
def test_a_fork_hook_older_than_the_import_may_call_an_operator(when, caller):
    script = """
        import os, signal, sys, threading
        when, caller = sys.argv[1:]
        results = []
        def call():
            table.set_row_f32(0, [3.0])
            results.append(table.run(abft.Bags([0])).item())
        def hook():
            signal.alarm(100)  # Ends a child that hangs.
            if caller == "itself":
                return call()
            thread = threading.Thread(target=call)
            thread.start()
            thread.join()
        os.register_at_fork(**{when: hook})
        import abft
        table = abft.EmbeddingBag.quantize([[1.0]])
        if os.fork() == 0:
            os._exit(results != ([] if when == "after_in_parent" else [3.0]))
        assert os.wait()[1] == 0
        assert results == ([] if when == "after_in_child" else [3.0])
    """
    run(script, when, caller)


@pytest.mark.parametrize("workers", ["pool", "openmp"])
def test_flush_to_zero_does_not_depend_on_the_thread_count(workers):
    script = """
        import sys, numpy as np, torch, abft
        if sys.argv[1] == "openmp":
            import abft.torch
        torch.set_num_threads(2)
        # Every product of a weight and a row is subnormal.
        table = abft.EmbeddingBag.quantize(np.full((9, 64), 1e-20))
        count = 400_000
        bags = abft.Bags([5] * count, range(0, count, 10), weights=np.full(count, 1e-20))
        def bits(threads):
            abft.set_num_threads(threads)
            return table.run(bags).view(np.uint32)
        for flush in (False, True, False):
            assert torch.set_flush_denormal(flush)
            alone = bits(1)
            assert alone.any() != flush
            assert np.array_equal(alone, bits(2))
    """
    run(script, workers)


@pytest.mark.parametrize(("ours", "theirs"), [(2, 4), (4, 2)])
def test_no_threads_are_created_when_our_count_differs_from_that_of_pytorch(ours, theirs):
    script = """
        import os, sys, numpy as np, torch, abft, abft.torch
        abft.set_num_threads(int(sys.argv[1]))
        torch.set_num_threads(int(sys.argv[2]))
        table, x = abft.EmbeddingBag.quantize(np.ones((9, 64))), torch.ones(1 << 20)
        bags = abft.Bags([5] * 200_000, range(0, 200_000, 100))
        def threads_in_one_round():
            table.run(bags)
            seen = set(os.listdir("/proc/self/task"))
            x.add_(1)
            return seen | set(os.listdir("/proc/self/task"))
        first = threads_in_one_round()
        for _ in range(5):
            assert threads_in_one_round() <= first
    """
    run(script, ours, theirs)


def test_to_bytes_raises_when_memory_is_short():
    run("""
        import resource, numpy as np, abft
        table = abft.EmbeddingBag.quantize(np.ones((1 << 16, 1024), np.float32))
        layer = abft.Linear(np.ones((8192, 8192), np.int8))
        # The layer has room to unpack its 64 MiB of weights, but not to copy them once more.
        for operator, spare in ((table, 16 << 20), (layer, 96 << 20)):
            used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
            hard = resource.getrlimit(resource.RLIMIT_AS)[1]
            resource.setrlimit(resource.RLIMIT_AS, (used + spare, hard))
            try:
                operator.to_bytes()
            except (ValueError, MemoryError) as error:
                assert "cannot allocate" in str(error), error
            else:
                raise AssertionError("the limit had no effect")
            operator.verify()
    """)


def test_save_leaves_a_fifo_alone(tmp_path):
    fifo, link = tmp_path / "fifo", tmp_path / "link"
    os.mkfifo(fifo)
    link.symlink_to(fifo)
    for path in (fifo, link):
        with pytest.raises(OSError, match=f"{path.name}: not a regular file"):
            abft.EmbeddingBag.quantize(np.ones((1, 1))).save(path)
        assert path.is_fifo()


def save_without_privilege(path):
    script = f"""
        import os, sys, abft
        table = abft.EmbeddingBag.quantize([[1.0]])
        if os.geteuid() == 0:
            os.setgroups([])
            os.setgid({NOBODY})
            os.setuid({NOBODY})
        table.save(sys.argv[1])
    """
    run(script, path)
    assert abft.EmbeddingBag.load(path).rows == 1


@pytest.fixture
def folder():
    """Unlike `tmp_path`, it is not inside a private folder."""
    with tempfile.TemporaryDirectory() as name:
        yield Path(name)
        os.chmod(name, 0o700)


def test_save_succeeds_in_a_folder_that_it_cannot_open_to_sync(folder):
    (folder / "table").write_text("old")
    folder.chmod(0o333)
    save_without_privilege(folder / "table")


def test_a_group_that_cannot_be_kept_passes_no_access_to_the_new_one(folder):
    if os.geteuid() != 0:
        pytest.skip("only root can make a file of another user")
    path = folder / "table"
    path.write_text("old")
    path.chmod(0o664)
    folder.chmod(0o777)
    save_without_privilege(path)
    assert (path.stat().st_gid, stat.S_IMODE(path.stat().st_mode)) == (NOBODY, 0o644)
