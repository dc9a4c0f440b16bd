"""Refuses a PyTorch that is too old, before anything trips over a function that it lacks."""

import re

from .._extras import needs

with needs("torch"):
    import torch

OLDEST = (2, 14, 1)

if tuple(map(int, re.findall(r"\d+", torch.__version__)[:3])) < OLDEST:
    raise ImportError(
        f"abft.torch needs torch {'.'.join(map(str, OLDEST))} or later, not {torch.__version__}"
    )
