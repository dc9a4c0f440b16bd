"""One quick pass of a scrubber."""

import time
from unittest import mock

import abft.torch


def faults_of_a_pass(module):
    faults, end = [], time.monotonic() + 120
    with (
        mock.patch("abft.torch._inspect.scrubber._SECONDS_OF_A_STEP", 0.001),
        abft.torch.Scrubber(module, 1e9, faults.append) as scrubber,
    ):
        while not scrubber.passes:
            assert time.monotonic() < end, "a pass does not end"
            time.sleep(0.001)
    return faults
