"""Scores two requests without PyTorch. Then it flips a bit, gets the fault, and repairs it."""

import sys

import abft

model = abft.Model.load(sys.argv[1] if sys.argv[1:] else "ranker.safetensors")
requests = {
    "dense": [[0.5, -1, 0.25], [1.5, 0, -0.75]],
    "user": [4, 1],
    "history": [[7, 3, 0, 0], [2, 9, 5, 0]],
}


def score() -> None:
    print("scores [{:08x}, {:08x}]".format(*model.run(requests)["output"].view("u4")))


score()
abft.inject.flip_row(model, 1, name="users")
try:
    score()
except abft.SoftError as fault:
    print(f"{fault.step} failed for request {fault.requests[0]}")
    model.repair()
score()
