"""Metrics for Prometheus. This needs ``prometheus_client`` and PyTorch."""

import os
from collections.abc import Iterator, Mapping

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector as _Collector
from torch import nn

from . import _native
from ._faults import SoftError
from ._multiprocess import SharedMetrics
from ._operator import LISTENERS
from .torch import Scrubber
from .torch._core.walk import modules
from .torch._inspect.holders import holders_of, own_holders, stats_of

__all__ = ["Collector"]

# Each has a series from the start. Prometheus cannot see a counter rise from nothing.
_CAUSES = """parameters weights table-row activations product requantization pooling quantization
    bookkeeping arguments interaction checksums output plan""".split()


class Collector(_Collector):
    """The checks, faults and recoveries of ``model``, and the progress of ``scrubber``.

    Pass it to ``prometheus_client.REGISTRY.register``. Several models share one collector, as a
    dictionary by their names. It also counts the faults from now on that no collector's model has.

    With ``PROMETHEUS_MULTIPROC_DIR``, it writes to that folder for as long as the process lives,
    and a scrape of any worker gives the sums of all.
    """

    def __init__(
        self, model: nn.Module | Mapping[str, nn.Module], scrubber: Scrubber | None = None
    ) -> None:
        self._models = dict(model) if isinstance(model, Mapping) else {"": model}
        self._scrubber, self._labels = scrubber, dict[_native.Counts | None, str]()
        self._faults: dict[tuple[str, str], _native.Counts] = {}
        self._survey(quick=False)
        is_shared = "PROMETHEUS_MULTIPROC_DIR" in os.environ
        self._shared = SharedMetrics(self._families) if is_shared else None
        LISTENERS.add(self)

    def _survey(self, quick: bool = True) -> dict[str, nn.Module]:
        """Each module by its label. It also notes the label of all that can have a fault."""
        found, labels = {}, dict[_native.Counts | None, str]()
        for name, model in self._models.items():
            for path, module in modules(model, quick):
                path = ".".join(filter(None, (name, path)))
                found[label := path or type(model).__name__] = module
                for holder in own_holders(module):
                    labels.setdefault(holder.counts, label)
                for holder in holders_of(module):  # The operators of a graph have their own names.
                    labels.setdefault(holder.counts, ".".join(filter(None, (path, holder.name))))
        self._labels = labels
        return found

    def _label(self, source: _native.Counts | None) -> str | None:
        if source is not None and source not in self._labels:
            self._survey()
        return self._labels.get(source)

    def _hear(self, fault: SoftError, source: _native.Counts | None) -> None:
        if (label := self._label(source)) is None:
            if any(it._label(source) is not None for it in list(LISTENERS) if it is not self):
                return
            label = fault.module or ""
            label += " (elsewhere)" * (label in self._labels.values())
        self._faults.setdefault((label, fault.cause), _native.Counts()).add_fault(False)
        if self._shared is not None:
            self._shared.publish()  # The process may end at this fault.

    def _families(self) -> Iterator[Metric]:
        checks = CounterMetricFamily("abft_checks", "Calls that were checked.", labels=["module"])
        recoveries = CounterMetricFamily(
            "abft_recoveries",
            "Calls that met a fault, and ended with the right result.",
            labels=["module"],
        )
        for label, module in self._survey().items():
            if counts := stats_of(module):
                checks.add_metric([label], counts.checks)
                recoveries.add_metric([label], counts.recoveries)
        faults = CounterMetricFamily(
            "abft_faults", "Failed checks, in calls and in scrubs.", labels=["module", "cause"]
        )
        zeros = {(label, cause): 0 for label in self._labels.values() for cause in _CAUSES}
        found = {key: it.read()[1] for key, it in self._faults.copy().items()}
        for key, count in {**zeros, **found}.items():
            faults.add_metric(key, count)
        yield from (checks, faults, recoveries)
        if (scrubber := self._scrubber) is not None:
            yield CounterMetricFamily(
                "abft_scrubbed_bytes",
                "Bytes of weights that were scrubbed.",
                scrubber.bytes_scrubbed,
            )
            yield CounterMetricFamily(
                "abft_scrub_passes", "Scrubs of the whole model.", scrubber.passes
            )
            yield GaugeMetricFamily(
                "abft_scrub_progress_ratio",
                "The share of the current scrub that is done.",
                scrubber.progress,
            )

    def collect(self) -> Iterator[Metric]:
        """One scrape."""
        return self._families() if self._shared is None else self._shared.of_all_processes()
