"""The rankers of three libraries that have no attention, recurrence or convolution."""

import sys
import types
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import recommenders
import torch
from torch import Tensor, nn

# On import, DeepCTR-Torch would ask a server for its newest version.
sys.modules["deepctr_torch.utils"] = types.SimpleNamespace(check_version=lambda _: None)  # type: ignore[assignment]

from deepctr_torch import models as deepctr  # noqa: E402
from deepctr_torch.inputs import DenseFeat, SparseFeat, VarLenSparseFeat  # noqa: E402
from torch_rechub.basic.features import DenseFeature, SequenceFeature, SparseFeature  # noqa: E402
from torch_rechub.models import matching, multi_task, ranking  # noqa: E402
from torch_rechub.models.matching import dssm_senet  # noqa: E402

ROWS, DIM, HISTORY = 10_000, 16, 20


class Size(NamedTuple):
    """That of the Criteo data, unless a test needs less."""

    sparse: int = 26
    dense: int = 13


class Ranker(NamedTuple):
    model: nn.Module
    requests: Callable[[int], tuple[Any, ...]]


def _history(count: int, padding: int = 0) -> Tensor:
    lengths = torch.randint(HISTORY + 1, (count, 1))
    ids = torch.randint(1, ROWS, (count, HISTORY))
    return ids.masked_fill(torch.arange(HISTORY) >= lengths, padding)


def _rechub(name: str, size: Size) -> Ranker:
    sparse = [SparseFeature(f"c{at}", ROWS, DIM) for at in range(size.sparse)]
    dense = [DenseFeature(f"i{at}") for at in range(size.dense)]
    # Models that work on each pair of features get as many as such models usually have.
    few, user, item = sparse[:10], sparse[1 : size.sparse // 2], sparse[:1]
    seen = [SequenceFeature("seen", ROWS, DIM, "mean", "c0", padding_idx=0)]
    listed = [SequenceFeature("seen", ROWS, DIM, "concat", "c0")]
    others = [SequenceFeature("others", ROWS, DIM, "concat", "c0")]
    negative, items = [SparseFeature("negative", ROWS, DIM, "c0")], sparse[size.sparse // 2 :]
    linear = [SparseFeature(it.name, ROWS, 1) for it in few]
    crossed = [SparseFeature(it.name, ROWS * len(few), DIM) for it in few]
    mlp, tower, every = {"dims": [256, 128]}, {"dims": [256, 128, DIM]}, dense + sparse
    tasks, heads = ["classification"] * 2, [{"dims": [64]}] * 2
    kinds: dict[str, Callable[[], nn.Module]] = {
        "WideDeep": lambda: ranking.WideDeep(dense, sparse, mlp),
        "DeepFM": lambda: ranking.DeepFM(every, sparse, mlp),
        "DCN": lambda: ranking.DCN(every, 3, mlp),
        "DCNv2": lambda: ranking.DCNv2(every, 3, mlp),
        "EDCN": lambda: ranking.EDCN(every, 3, mlp),
        "FiBiNet": lambda: ranking.FiBiNet(few, mlp),
        "DeepFFM": lambda: ranking.DeepFFM(linear, crossed, DIM, mlp),
        "FatDeepFFM": lambda: ranking.FatDeepFFM(linear, crossed, DIM, 2, mlp),
        "DSSM": lambda: matching.DSSM(user + seen, item + items, tower, tower),
        "DSSM with SENet": lambda: dssm_senet.DSSM(user, items, tower, tower),
        "FaceBookDSSM": lambda: matching.FaceBookDSSM(user + seen, item, negative, tower, tower),
        "YoutubeDNN": lambda: matching.YoutubeDNN(user + seen, item, others, tower),
        "YoutubeSBC": lambda: matching.YoutubeSBC(user + seen, item, dense[:1], tower, tower, 512),
        "MIND": lambda: matching.MIND(user, listed, item, others, HISTORY),
        "ComirecDR": lambda: matching.ComirecDR(user, listed, item, others, HISTORY),
        "SharedBottom": lambda: multi_task.SharedBottom(every, tasks, mlp, heads),
        "ESMM": lambda: multi_task.ESMM(user, items, mlp, mlp),
        "MMOE": lambda: multi_task.MMOE(every, tasks, 4, mlp, heads),
        "PLE": lambda: multi_task.PLE(every, tasks, 2, 2, 1, mlp, heads),
    }

    def requests(count: int) -> tuple[Any, ...]:
        x = {it.name: torch.randint(ROWS, (count,)) for it in sparse + negative}
        x |= {it.name: torch.rand(count) for it in dense}
        return (x | {"seen": _history(count), "others": torch.randint(ROWS, (count, 3))},)

    return Ranker(kinds[name](), requests)


def _deepctr(name: str, size: Size) -> Ranker:
    count = min(size.sparse, 10) if name in ("PNN", "FiBiNET", "ONN") else size.sparse
    columns = [SparseFeat(f"c{at}", ROWS, DIM) for at in range(count)]
    columns += [DenseFeat(f"i{at}") for at in range(size.dense)]
    has_history = name not in ("ONN", "FiBiNET")
    columns += [VarLenSparseFeat(SparseFeat("seen", ROWS, DIM), HISTORY)] * has_history
    takes_one = name in ("PNN", "MLR", "SharedBottom", "ESMM", "MMOE", "PLE")
    model = getattr(deepctr, name)(*[columns] * (2 - takes_one))

    def requests(rows: int) -> tuple[Any, ...]:
        parts = [torch.randint(ROWS, (rows, count)), torch.rand(rows, size.dense)]
        return (torch.cat(parts + [_history(rows)] * has_history, 1),)

    return Ranker(model, requests)


_RECHUB = """WideDeep, DeepFM, DCN, DCNv2, EDCN, FiBiNet, DeepFFM, FatDeepFFM, DSSM,
    DSSM with SENet, FaceBookDSSM, YoutubeDNN, YoutubeSBC, MIND, ComirecDR, SharedBottom, ESMM,
    MMOE, PLE"""
_DEEPCTR = "WDL DeepFM DCN DCNMix NFM PNN FiBiNET ONN IFM AFN MLR SharedBottom ESMM MMOE PLE"
NAMES = [
    *(f"TorchRec {it}{int8}" for it in ("DLRM", "DLRM_DCN", "DeepFM") for int8 in ("", ", int8")),
    *(f"torch-rechub {it.strip()}" for it in _RECHUB.split(",")),
    *(f"DeepCTR-Torch {it}" for it in _DEEPCTR.split()),
]


def build(name: str, size: Size = Size()) -> Ranker:  # noqa: B008
    """With Kaiming weights. Under the libraries' own the signal dies out, and hides most errors."""
    library, _, kind = name.partition(" ")
    if library == "TorchRec":
        is_int8 = kind.endswith("int8")
        return Ranker(
            recommenders.build(kind) if is_int8 else recommenders.floats(kind),
            recommenders.requests,
        )
    torch.manual_seed(0)
    model, requests = (_rechub if library == "torch-rechub" else _deepctr)(kind, size)
    for path, parameter in model.named_parameters():
        owner = model.get_submodule(path.rpartition(".")[0])
        if isinstance(owner, nn.Linear) and parameter.ndim == 2:
            nn.init.kaiming_normal_(parameter)
        elif not isinstance(owner, nn.BatchNorm1d):
            nn.init.normal_(parameter, std=0.1)
    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for _ in range(20):  # The batch norms learn their statistics.
            model.train()(*requests(512))
    return Ranker(model.eval(), requests)
