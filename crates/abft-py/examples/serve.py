"""Serves TorchRec's DLRM_DCN on 127.0.0.1, checked, scrubbed, and with metrics.

    curl -d '{"dense": [[0,0,0,0,0,0,0,0,0,0,0,0,0]], "sparse": {"feature_0": [[7, 8]]}}' \\
        127.0.0.1:8000/score
    curl 127.0.0.1:8000/metrics
    curl -X POST 127.0.0.1:8000/repair

``alerts.yml`` has rules for Prometheus.
"""

import argparse
import contextlib
import http.server
import json
import logging
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import abft.torch
import prometheus_client
import torch
from abft.prometheus import Collector
from torchrec import EmbeddingBagCollection, EmbeddingBagConfig, KeyedJaggedTensor
from torchrec.inference.modules import quantize_inference_model
from torchrec.models.dlrm import DLRM_DCN

FEATURES, DIM, DENSE = [f"feature_{number}" for number in range(16)], 64, 13
MOST_BYTES = 1 << 20


def ranker(rows: int) -> torch.nn.Module:
    """Stands in for a trained model. Its tables are quantized, and its layers are floats."""
    torch.manual_seed(0)
    tables = [EmbeddingBagConfig(rows, DIM, f"of_{it}", feature_names=[it]) for it in FEATURES]
    bottom, top = [512, 256, DIM], [512, 512, 256, 1]
    model = DLRM_DCN(EmbeddingBagCollection(tables), DENSE, bottom, top, 3, 256)
    return quantize_inference_model(model.eval())


class Service:
    """The model, and the checkpoint that repairs it."""

    def __init__(self, rows: int, checkpoint: Path) -> None:
        self.model = abft.torch.protect(ranker(rows), "recover", floats=True, inplace=True)
        self.checkpoint = checkpoint
        torch.save(self.model.state_dict(), checkpoint)
        # Weights must not change under a call. A scrub needs no lock.
        self.lock = threading.Lock()

    def score(self, request: Any) -> list[float]:
        dense = torch.tensor(request["dense"], dtype=torch.float32)
        if dense.ndim != 2 or dense.shape[1] != DENSE:
            raise ValueError(f"dense has shape {list(dense.shape)}, expected [requests, 13]")
        sparse = dict(request.get("sparse", {}))
        if unknown := sorted(sparse.keys() - {*FEATURES}):
            raise ValueError(f"there is no feature {unknown[0]!r}")
        bags = [bag for name in FEATURES for bag in sparse.get(name, [[]] * len(dense))]
        if any(len(each) != len(dense) for each in sparse.values()):
            raise ValueError(f"each feature needs {len(dense)} bags")
        indices = [index for bag in bags for index in bag]
        if wrong := [it for it in indices if type(it) is not int or not 0 <= it < 1 << 31]:
            raise ValueError(f"{wrong[0]!r} is no index")
        values, lengths = (
            torch.tensor(it, dtype=torch.int64) for it in (indices, [*map(len, bags)])
        )
        features = KeyedJaggedTensor(FEATURES, values, lengths=lengths)
        with self.lock, torch.inference_mode():
            return self.model(dense, features).flatten().tolist()  # type: ignore[no-any-return]

    def repair(self) -> None:
        with self.lock:
            self.model.load_state_dict(torch.load(self.checkpoint, mmap=True))
        abft.torch.verify(self.model)


class Server(http.server.ThreadingHTTPServer):
    service: Service
    registry: prometheus_client.CollectorRegistry


class Handler(http.server.BaseHTTPRequestHandler):
    server: Server

    def reply(self, status: int, body: Any, kind: str = "application/json") -> None:
        data = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)

    def do_GET(self) -> None:
        if self.path != "/metrics":
            return self.reply(404, {"error": f"there is no {self.path}"})
        metrics = prometheus_client.generate_latest(self.server.registry)
        return self.reply(200, metrics, "text/plain; version=0.0.4; charset=utf-8")

    def do_POST(self) -> None:
        service = self.server.service
        try:
            if not 0 <= (size := int(self.headers.get("Content-Length", 0))) <= MOST_BYTES:
                return self.reply(
                    413, {"error": f"the body has {size} bytes, not 0 to {MOST_BYTES}"}
                )
            body = self.rfile.read(size)
            if self.path == "/score":
                return self.reply(200, {"scores": service.score(json.loads(body))})
            if self.path == "/repair":
                service.repair()
                return self.reply(200, {})
            return self.reply(404, {"error": f"there is no {self.path}"})
        except abft.SoftError as fault:
            # The caller tries another host.
            return self.reply(503, {"error": str(fault)})
        except (
            ValueError,
            IndexError,
            KeyError,
            TypeError,
            AttributeError,
            RecursionError,
        ) as error:
            return self.reply(400, {"error": f"{type(error).__name__}: {error}"})

    def log_message(self, *_: Any) -> None:
        """Only faults are logged."""


@contextlib.contextmanager
def serving(port: int, rows: int, **scrubbing: Any) -> Iterator[Server]:
    with tempfile.TemporaryDirectory() as folder, Server(("127.0.0.1", port), Handler) as server:
        server.service = Service(rows, Path(folder, "checkpoint.pt"))
        server.registry = prometheus_client.CollectorRegistry()
        with abft.torch.Scrubber(server.service.model, **scrubbing) as scrubber:
            server.registry.register(Collector(server.service.model, scrubber))
            yield server


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--port", type=int, default=8000)
    parser.add_argument("--rows", type=int, default=100_000, help="in each table")
    args = parser.parse_args()
    if args.rows < 1:
        parser.error(f"--rows is {args.rows}, which is not positive")
    logging.basicConfig(level=logging.WARNING)
    with contextlib.suppress(KeyboardInterrupt), serving(args.port, args.rows) as server:
        print(f"serving on http://127.0.0.1:{server.server_port}", flush=True)
        server.serve_forever()


if __name__ == "__main__":
    main()
