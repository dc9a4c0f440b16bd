"""Scores an ONNX model with checks, and runs a fault drill.

It exports a small ranker to the path that it is given, unless a model is there already.
"""

import os
import sys
from pathlib import Path

os.environ["ORT_DISABLE_TELEMETRY"] = "1"

import abft.onnxruntime  # noqa: E402
import numpy as np  # noqa: E402


def export(path: Path) -> None:
    import torch

    class Ranker(torch.nn.Module):
        def __init__(self) -> None:
            super().__init__()
            self.items, self.top = torch.nn.EmbeddingBag(100, 8), torch.nn.Linear(11, 1)

        def forward(self, dense: torch.Tensor, history: torch.Tensor) -> torch.Tensor:
            return self.top(torch.cat([dense, self.items(history)], 1)).sigmoid()

    example, any_batch = (
        (torch.rand(4, 3), torch.randint(100, (4, 5))),
        {0: torch.export.Dim("batch")},
    )
    torch.onnx.export(
        Ranker().eval(),
        example,
        path,
        output_names=["score"],
        dynamic_shapes=[any_batch] * 2,
        verbose=False,
    )


def main() -> None:
    if not (path := Path(sys.argv[1] if len(sys.argv) > 1 else "ranker.onnx")).exists():
        export(path)
    session = abft.onnxruntime.InferenceSession(path, require_all=True)
    print(session.coverage)
    requests = {
        "dense": np.array([[0.5, 0.25, 1], [0, 1, 2]], np.float32),
        "history": np.arange(10).reshape(2, 5),
    }
    print("scores:", *(f"{it:.6f}" for it in session.run(["score"], requests)[0].flat))

    abft.inject.corrupt_next(session)
    try:
        session.run(["score"], requests)
    except abft.SoftError as fault:
        print("caught:", fault)
    else:
        sys.exit("the drill's fault was missed")


if __name__ == "__main__":
    main()
