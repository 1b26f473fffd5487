"""A real Prometheus on loopback, with the shipped configuration and other targets."""

import json
import re
import subprocess
import urllib.error
import urllib.parse
import urllib.request
from contextlib import contextmanager

import yaml

from tests.deploy.files import DEPLOY, read_yaml
from tests.support.daemon import PATIENCE, wait_until
from tests.support.needs import need_tool


def write_configuration(folder, name, static_configs):
    """The shipped file, but quicker, and scraping only `static_configs`."""
    configuration = read_yaml(f"prometheus/{name}")
    configuration["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    rules = configuration["rule_files"]
    configuration["rule_files"] = [str(DEPLOY / "prometheus" / file) for file in rules]
    (job,) = configuration["scrape_configs"]
    job.pop("kubernetes_sd_configs", None)
    job["static_configs"] = static_configs
    (folder / name).write_text(yaml.safe_dump(configuration))
    return folder / name


class Prometheus:
    def __init__(self, address):
        self._address = address
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def get(self, path, **parameters):
        url = f"http://{self._address}/api/v1/{path}?{urllib.parse.urlencode(parameters)}"
        try:
            with self._opener.open(url, timeout=PATIENCE) as response:
                return json.load(response)["data"]
        except urllib.error.HTTPError as error:
            raise AssertionError(f"{parameters}: {error.read().decode()}") from None

    def query(self, expression):
        """Each series' labels and its present value."""
        result = self.get("query", query=expression)["result"]
        return [(series["metric"], float(series["value"][1])) for series in result]


@contextmanager
def run_prometheus(folder, name, static_configs):
    configuration = write_configuration(folder, name, static_configs)
    command = [
        need_tool("prometheus"),
        f"--config.file={configuration}",
        f"--storage.tsdb.path={folder / 'data'}",
        "--web.listen-address=127.0.0.1:0",
    ]
    log = folder / "log"
    with log.open("wb") as output, subprocess.Popen(command, stderr=output) as process:

        def ready_address():
            text = log.read_text()
            assert process.poll() is None, text
            return "Server is ready" in text and re.search(r'"Listening on" address=(\S+)', text)

        try:
            wait_until(ready_address, "Prometheus is ready")
            yield Prometheus(ready_address()[1])
        finally:
            process.kill()
