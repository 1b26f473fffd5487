"""Run a real daemon as a child process, for the demo, the tests and the benchmarks."""

import os
import re
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

# A first start compiles the kernels, perhaps on a busy machine.
_START_SECONDS = 280.0
_STOP_SECONDS = 30.0
_POLL_SECONDS = 0.02


@dataclass
class SpawnedDaemon:
    process: subprocess.Popen[bytes]
    log_path: Path
    addresses: list[str] = field(default_factory=list)
    metrics_url: str = ""

    @property
    def address(self) -> str:
        return self.addresses[0]

    def log(self) -> str:
        return self.log_path.read_text(encoding="utf-8", errors="replace")

    def wait_for_log(self, text: str, seconds: float = _START_SECONDS) -> None:
        deadline = time.monotonic() + seconds
        while True:
            status = self.process.poll()
            if text in self.log():
                return
            if status is not None:
                raise OSError(f"the daemon exited with status {status}: {self.log().strip()}")
            if time.monotonic() > deadline:
                raise TimeoutError(f"the daemon did not log {text!r}: {self.log().strip()}")
            time.sleep(_POLL_SECONDS)

    def scrape(self) -> dict[str, float]:
        """Every sample, under a name such as `relayd_requests_total{code="OK",rpc="Solve"}`."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(self.metrics_url, timeout=_STOP_SECONDS) as response:
            page = response.read().decode()
        samples = {}
        for family in text_string_to_metric_families(page):
            for sample in family.samples:
                labels = ",".join(f'{k}="{v}"' for k, v in sorted(sample.labels.items()))
                samples[f"{sample.name}{{{labels}}}" if labels else sample.name] = sample.value
        return samples


@contextmanager
def spawn_daemon(
    *flags: object, environment: Mapping[str, str] | None = None, wait_until_ready: bool = True
) -> Iterator[SpawnedDaemon]:
    """Run `relayd serve` with `flags`, on free loopback ports unless the flags name others.

    The caller's RELAYD_* settings are not passed on; `environment` adds variables.
    """
    words = [str(flag) for flag in flags]
    for flag in ("--listen", "--metrics-listen"):
        if not any(word.partition("=")[0] == flag for word in words):
            words += [flag, "127.0.0.1:0"]
    variables = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("RELAYD_") or name == "RELAYD_CACHE_DIR"
    }
    with tempfile.NamedTemporaryFile(prefix="relayd-", suffix=".log") as log:
        process = subprocess.Popen(
            [sys.executable, "-m", "relayd", "serve", *words],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            env=variables | dict(environment or {}),
        )
        try:
            daemon = SpawnedDaemon(process, Path(log.name))
            daemon.wait_for_log("ready to serve" if wait_until_ready else "loading the solver")
            daemon.addresses = re.findall(r"listening on (.+?) \((?:TLS|plain)", daemon.log())
            daemon.metrics_url = "".join(re.findall(r"metrics at (\S+/metrics)", daemon.log()))
            yield daemon
        finally:
            _stop(process)


def _stop(process: subprocess.Popen[bytes]) -> None:
    process.terminate()
    try:
        process.wait(_STOP_SECONDS)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
