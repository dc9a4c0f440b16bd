"""Copies a collector's metrics into the files of ``prometheus_client``'s multiprocess mode.

In that mode a scrape reaches one worker, which reads the files of all and no other's collector.
"""

import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from prometheus_client import Counter, Gauge
from prometheus_client.core import Metric
from prometheus_client.multiprocess import MultiProcessCollector

from ._operator import LOG

_SECONDS = 1.0


class SharedMetrics:
    """Publishes ``families`` once a second, here and in each forked child."""

    def __init__(self, families: Callable[[], Iterable[Metric]]) -> None:
        self._families, self._lock = families, threading.Lock()
        self._metrics: dict[str, Any] = {}
        self._sent: dict[tuple[str, ...], float] = {}
        self.publish()
        self._start()
        # A fork must not copy the lock of the files while our thread holds it.
        release = self._lock.release
        os.register_at_fork(
            before=self._lock.acquire, after_in_parent=release, after_in_child=release
        )
        os.register_at_fork(after_in_child=self._start)

    def _start(self) -> None:
        threading.Thread(target=self._run, name="abft-metrics", daemon=True).start()

    def _run(self) -> None:
        while True:
            time.sleep(_SECONDS)
            try:
                self.publish()
            except Exception:
                LOG.exception("the metrics were not published")

    def publish(self) -> None:
        """Adds to each counter what it has gained since the last time."""
        samples = [(family, it) for family in self._families() for it in family.samples]
        with self._lock:
            for family, sample in samples:
                key = family.name, *sample.labels.values()
                if family.type == "gauge":
                    self._series(family, sample.labels).set(sample.value)
                elif sample.value > self._sent.get(key, -1):
                    self._series(family, sample.labels).inc(sample.value - self._sent.get(key, 0))
                    self._sent[key] = sample.value

    def _series(self, family: Metric, labels: dict[str, str]) -> Any:
        if (metric := self._metrics.get(family.name)) is None:
            described = family.name, family.documentation, list(labels)
            self._metrics[family.name] = metric = (
                Gauge(*described, registry=None, multiprocess_mode="livemax")
                if family.type == "gauge"
                else Counter(*described, registry=None)
            )
        return metric.labels(**labels) if labels else metric

    def of_all_processes(self) -> Iterator[Metric]:
        self.publish()
        families = MultiProcessCollector(None).collect()  # type: ignore[no-untyped-call]
        return (it for it in families if it.name in self._metrics)
