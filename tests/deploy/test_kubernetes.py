"""The manifest follows the API's schemas, and fits the image and the daemon."""

import pytest
import yaml

import relayd
from relayd.server.config.sources import load_settings
from tests.deploy.files import DEPLOY, check, instruction

MANIFEST = DEPLOY / "kubernetes" / "relayd.yaml"
OBJECTS = {item["kind"]: item for item in yaml.safe_load_all(MANIFEST.read_text())}
SPECS = {kind: item.get("spec") for kind, item in OBJECTS.items()}
POD = SPECS["DaemonSet"]["template"]["spec"]
(CONTAINER,) = POD["containers"]


@pytest.mark.parametrize("version", ["1.28", "1.37"])
def test_it_follows_the_schemas(version):
    printed = check("kubernetes-validate", "--strict", "--kubernetes-version", version, MANIFEST)
    assert printed.count("passed for resource") == len(SPECS), printed


def test_every_selector_finds_the_pods():
    labels = SPECS["DaemonSet"]["template"]["metadata"]["labels"]
    assert SPECS["DaemonSet"]["selector"]["matchLabels"] == labels
    assert SPECS["Service"]["selector"] == labels
    assert SPECS["NetworkPolicy"]["podSelector"]["matchLabels"] == labels


def test_the_pods_outrank_ordinary_ones_by_a_class_that_is_made_first():
    priority = next(iter(OBJECTS.values()))
    assert priority["kind"] == "PriorityClass"
    assert POD["priorityClassName"] == priority["metadata"]["name"]
    # The API refuses a higher value, which its schema does not show.
    assert 0 < priority["value"] <= 10**9


def test_ports_and_probes_lead_to_where_the_daemon_listens():
    settings = load_settings({}, {item["name"]: item["value"] for item in CONTAINER["env"]})
    tcp, unix = settings.listen
    ports = {port["name"]: port["containerPort"] for port in CONTAINER["ports"]}
    assert ports == {"grpc": tcp.port, "metrics": settings.metrics_listen.port}
    assert not tcp.is_loopback
    for probe in ("startupProbe", "readinessProbe", "livenessProbe"):
        assert CONTAINER[probe]["grpc"] == {"port": tcp.port}
    assert [port["targetPort"] for port in SPECS["Service"]["ports"]] == ["grpc"]
    admitted = {
        port["port"] for rule in SPECS["NetworkPolicy"]["ingress"] for port in rule["ports"]
    }
    assert admitted == ports.keys()
    assert str(unix.path.parent) in [mount["mountPath"] for mount in CONTAINER["volumeMounts"]]
    assert POD["terminationGracePeriodSeconds"] > settings.shutdown_grace_seconds + 2


def test_the_images_user_owns_the_sockets_and_needs_no_other_volume():
    user, (setup,) = instruction(r"USER (\S+)"), POD["initContainers"]
    assert "{runAsUser}:{runAsGroup}".format(**POD["securityContext"]) == user
    mounts = {mount["mountPath"]: mount["name"] for mount in CONTAINER["volumeMounts"]}
    assert setup["command"] == ["chown", user, *mounts]
    assert setup["volumeMounts"] == CONTAINER["volumeMounts"]
    (volume,) = POD["volumes"]
    assert mounts == {"/run/relayd": volume["name"]}
    assert "hostPath" in volume
    assert setup["image"] == CONTAINER["image"] == f"relayd:{relayd.__version__}"
