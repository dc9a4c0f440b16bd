"""Random sequences of loads, updates, copies, casts and flips. ``ABFT_SEQUENCES`` sets how many."""

import os

import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis.stateful import run_state_machine_as_test
from machines.batched import Batched
from machines.floats import Floats
from machines.graphs import Graphs
from machines.layers import Layers
from machines.owned import Owned


@pytest.mark.parametrize(
    ("machine", "count"), [(Floats, 120), (Layers, 80), (Batched, 40), (Owned, 40), (Graphs, 24)]
)
def test_a_protected_model_equals_its_twin_or_raises(machine, count):
    how = settings(
        max_examples=int(os.environ.get("ABFT_SEQUENCES", count)),
        stateful_step_count=25,
        derandomize="ABFT_SEQUENCES" not in os.environ,
        # Shrinking a failure takes minutes, so only a long run does it.
        phases=list(Phase) if "ABFT_SEQUENCES" in os.environ else [Phase.generate],
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(machine, settings=how)
