"""Metrics for Prometheus. This needs ``prometheus_client``."""

import os
from collections.abc import Iterator, Mapping
from typing import Any

from . import _native
from ._extras import needs
from ._faults import SoftError, Stats
from ._model import Model
from ._operator import LISTENERS
from ._provider import Link, link_of

with needs("prometheus"):
    from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
    from prometheus_client.registry import Collector as _Collector

    from ._multiprocess import SharedMetrics

__all__ = ["Collector"]

# Each has a series from the start. Prometheus cannot see a counter rise from nothing.
_CAUSES = """parameters weights table-row activations product requantization pooling quantization
    bookkeeping arguments interaction checksums output plan""".split()


Labels = dict[_native.Counts | None, str]


def _survey_module(name: str, model: Any, quick: bool, labels: Labels) -> dict[str, Stats]:
    """The counts of a PyTorch model by label. It notes the label of all that can have a fault."""
    from .torch._core.walk import modules
    from .torch._inspect.holders import holders_of, own_holders, stats_of

    found = {}
    for path, module in modules(model, quick):
        path = ".".join(filter(None, (name, path)))
        label = path or type(model).__name__
        for holder in own_holders(module):
            labels.setdefault(holder.counts, label)
        for holder in holders_of(module):  # The operators of a graph have their own names.
            labels.setdefault(holder.counts, ".".join(filter(None, (path, holder.name))))
        if counts := stats_of(module):
            found[label] = counts
    return found


class Collector(_Collector):
    """The checks, faults and recoveries of ``model``, and the progress of ``scrubber``.

    A model is a PyTorch module, an `abft.Model`, or a session of `abft.onnxruntime`, which brings
    its own scrubber. Pass the collector to ``prometheus_client.REGISTRY.register``. Several models
    share one, as a dictionary by their names. It also counts the faults from now on that no
    collector's model has.

    With ``PROMETHEUS_MULTIPROC_DIR``, it writes to that folder for as long as the process lives,
    and a scrape of any worker gives the sums of all.
    """

    def __init__(self, model: Any, scrubber: Any = None) -> None:
        self._models = dict(model) if isinstance(model, Mapping) else {"": model}
        self._scrubber, self._labels = scrubber, Labels()
        links = ((name, link_of(it)) for name, it in self._models.items())
        self._sessions: dict[str, Link] = {name or it.name: it for name, it in links if it}
        self._faults: dict[tuple[str, str], _native.Counts] = {}
        self._survey(quick=False)
        is_shared = "PROMETHEUS_MULTIPROC_DIR" in os.environ
        self._shared = SharedMetrics(self._families) if is_shared else None
        LISTENERS.add(self)

    def _survey(self, quick: bool = True) -> dict[str, Stats]:
        """The counts by label. It also notes the label of all that can have a fault."""
        found = {label: link.stats for label, link in self._sessions.items()}
        labels: Labels = {link.counts: label for label, link in self._sessions.items()}
        for name, model in self._models.items():
            if isinstance(model, Model):
                labels[model._counts] = label = name or model.name or "Model"
                found[label] = model.stats
            elif not link_of(model):
                found |= _survey_module(name, model, quick, labels)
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
        if label not in self._sessions:  # Their providers count all their faults.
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
        for label, counts in self._survey().items():
            checks.add_metric([label], counts.checks)
            recoveries.add_metric([label], counts.recoveries)
        faults = CounterMetricFamily(
            "abft_faults", "Failed checks, in calls and in scrubs.", labels=["module", "cause"]
        )
        zeros = {(label, cause): 0 for label in self._labels.values() for cause in _CAUSES}
        found = {key: it.read()[1] for key, it in self._faults.copy().items()}
        scrubs = list[tuple[int, int, float]]()
        if (own := self._scrubber) is not None:
            scrubs.append((own.bytes_scrubbed, own.passes, own.progress))
        for label, link in self._sessions.items():
            counted = link.ask("counts")
            found |= {(label, cause): count for cause, count in counted["faults"].items()}
            if it := counted["scrub"]:
                scrubs.append((it["bytes"], it["passes"], it["done"] / max(it["total"], 1)))
        for key, count in {**zeros, **found}.items():
            faults.add_metric(key, count)
        yield from (checks, faults, recoveries)
        if scrubs:
            size = sum(it[0] for it in scrubs)
            passes, progress = min(it[1:] for it in scrubs)  # Those of the slowest scrubber.
            yield CounterMetricFamily(
                "abft_scrubbed_bytes", "Bytes of weights that were scrubbed.", size
            )
            yield CounterMetricFamily("abft_scrub_passes", "Scrubs of the whole model.", passes)
            yield GaugeMetricFamily(
                "abft_scrub_progress_ratio",
                "The share of the current scrub that is done.",
                progress,
            )

    def collect(self) -> Iterator[Metric]:
        """One scrape."""
        return self._families() if self._shared is None else self._shared.of_all_processes()
