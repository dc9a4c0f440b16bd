"""Int8 GEMM and EmbeddingBag with checksums that catch wrong numbers from a faulty CPU or memory.

This level takes NumPy arrays, and `Model` runs a whole saved model on them.
``abft.torch`` checks a PyTorch model, and ``abft.onnxruntime`` an ONNX model.
"""

from . import inject
from ._bag import EmbeddingBag
from ._bags import Bags
from ._batch import TableBatch
from ._faults import SoftError, Stats
from ._interaction import interact
from ._linear import Linear, Repair, matmul
from ._model import Model, Profile, TensorInfo
from ._native import Quant, ScrubCursor, backend, backends
from ._operator import Options, get_num_threads, set_num_threads

__all__ = [
    "Bags",
    "EmbeddingBag",
    "Linear",
    "Model",
    "Options",
    "Profile",
    "Quant",
    "Repair",
    "ScrubCursor",
    "SoftError",
    "Stats",
    "TableBatch",
    "TensorInfo",
    "backend",
    "backends",
    "get_num_threads",
    "inject",
    "interact",
    "matmul",
    "set_num_threads",
]
