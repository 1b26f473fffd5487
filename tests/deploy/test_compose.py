"""The Compose file is valid, and its services agree on names, ports and paths."""

from pathlib import Path

import relayd
from relayd.server.config.sources import load_settings
from tests.deploy.files import DEPLOY, check, read_yaml

SERVICES = read_yaml("compose.yaml")["services"]


def mounts(service):
    """The source of each path in the container."""
    return {v.split(":")[1]: v.split(":")[0] for v in SERVICES[service]["volumes"]}


def container_ports(service):
    return [int(port.split(":")[-1]) for port in SERVICES[service]["ports"]]


def on_host(service, path):
    (target,) = (target for target in mounts(service) if Path(path).is_relative_to(target))
    return DEPLOY / mounts(service)[target] / Path(path).relative_to(target)


def test_it_follows_the_compose_specification():
    check("check-jsonschema", "--builtin-schema", "compose-spec", DEPLOY / "compose.yaml")


def test_every_service_is_confined_and_published_on_loopback_only():
    assert SERVICES.keys() == {"relayd", "prometheus", "grafana"}
    for service in SERVICES.values():
        assert all(port.startswith("127.0.0.1:") for port in service["ports"])
        assert "network_mode" not in service
        assert (service["read_only"], service["cap_drop"]) == (True, ["ALL"])


def test_the_daemon_accepts_its_settings_and_needs_no_volume():
    service = SERVICES["relayd"]
    settings = load_settings({}, service["environment"])
    assert container_ports("relayd") == [settings.listen[0].port, settings.metrics_listen.port]
    assert int(service["stop_grace_period"].removesuffix("s")) > settings.shutdown_grace_seconds + 2
    assert "volumes" not in service
    assert (DEPLOY / service["build"] / "Dockerfile").is_file()
    assert service["image"] == f"relayd:{relayd.__version__}"


def test_prometheus_finds_the_daemon():
    configuration = read_yaml(on_host("prometheus", "/etc/prometheus/prometheus.yml"))
    port = load_settings({}, SERVICES["relayd"]["environment"]).metrics_listen.port
    assert configuration["scrape_configs"][0]["static_configs"] == [{"targets": [f"relayd:{port}"]}]


def test_grafana_finds_prometheus_and_the_dashboard():
    provisioning = on_host("grafana", "/etc/grafana/provisioning")
    (source,) = read_yaml(provisioning / "datasources/prometheus.yml")["datasources"]
    assert source["url"] == f"http://prometheus:{container_ports('prometheus')[0]}"
    scrape_interval = read_yaml("prometheus/prometheus.yml")["global"]["scrape_interval"]
    assert source["jsonData"]["timeInterval"] == scrape_interval
    (provider,) = read_yaml(provisioning / "dashboards/relayd.yml")["providers"]
    home = SERVICES["grafana"]["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
    provided = on_host("grafana", provider["options"]["path"]).glob("*.json")
    assert list(provided) == [on_host("grafana", home)]
