"""Prometheus scrapes a loaded daemon and an idle one, and answers the dashboard's queries."""

import json
import math
import re
from contextlib import ExitStack
from dataclasses import replace
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np
import pytest
import yaml

import relayd
from relayd.server.process.spawn import spawn_daemon
from relayd.study.channels import fading_slots
from tests.deploy.files import DEPLOY, check, read_yaml
from tests.deploy.prometheus import Prometheus, run_prometheus
from tests.support.daemon import PATIENCE, open_stub, refusal, slot_request, wait_until
from tests.support.daemon_tls import Authority, write_files
from tests.support.needs import ROOT, need_tool

DASHBOARD = json.loads((DEPLOY / "grafana/dashboards/relayd.json").read_text(encoding="utf-8"))
PANELS = {panel["title"]: panel for panel in DASHBOARD["panels"] if panel["type"] != "row"}
ALERTS = {
    rule["alert"]: rule["expr"]
    for group in read_yaml("prometheus/alerts.yml")["groups"]
    for rule in group["rules"]
}


class Site(NamedTuple):
    prometheus: Prometheus
    busy: str
    idle: str
    statuses: np.ndarray
    margins_db: np.ndarray
    is_time_limited: np.ndarray


def send_every_kind_of_row(solve):
    """Return the rows' statuses and margins, and whether each slot was cut short."""
    solutions = [solve(*slot) for slot in islice(fading_slots(273), 20)]
    first, second, noise = next(fading_slots(273))
    usual_watts = float(np.median(solutions[0].power_watts))
    damaged = first.channel.copy()
    damaged[0], damaged[1] = np.nan, 0
    solutions += [
        solve(replace(first, channel=damaged), second, noise, active=np.arange(273) < 200),
        solve(replace(first, csi_error=1.0), second, noise),
        solve(first, second, noise, max_power_watts=1.0),
        solve(first, second, noise, max_power_watts=1.0, best_effort=True),
        solve(first, second, noise, max_power_watts=usual_watts, best_effort=True),
        solve(first, second, noise, max_slot_power_watts=100.0),
        solve(first, second, noise, max_antenna_power_watts=25.0, slot_policy="share"),
        solve(first, second, noise, max_antenna_power_watts=25.0, time_limit_seconds=1e-9),
        solve(replace(first, noise_watts=1e100), second, noise),
    ]
    sinrs_db = np.concatenate([np.minimum(each.sinr1_db, each.sinr2_db) for each in solutions])
    statuses = np.concatenate([each.status for each in solutions])
    return statuses, sinrs_db - first.sinr_target_db, [each.is_time_limited for each in solutions]


def wait_for_scrapes(prometheus, targets, more):
    """Each target is scraped on its own schedule, so each is counted."""

    def counts():
        series = prometheus.query("count_over_time(relayd_ready[30m])")
        scraped = {labels["instance"]: count for labels, count in series}
        return np.array([scraped.get(target, 0) for target in targets])

    goal = counts() + more
    wait_until(lambda: np.all(counts() >= goal), "every target is scraped")


@pytest.fixture(scope="module")
def site(tmp_path_factory, daemon):
    need_tool("prometheus")
    folder, authority = tmp_path_factory.mktemp("site"), Authority("site")
    cert, key, _ = write_files(folder / "tls", *authority.issue(), authority.pem)
    address = f"unix:{folder}/socket"
    flags = ["--listen", address, "--lane-directory", folder, "--tls-cert", cert, "--tls-key", key]
    with ExitStack() as stack:
        # With this deadline, every answered request is late.
        busy = stack.enter_context(spawn_daemon(*flags, "--slot-deadline-seconds", 1e-6))
        targets = [running.metrics_url.split("/")[2] for running in (busy, daemon)]
        prometheus = stack.enter_context(
            run_prometheus(folder, "prometheus.yml", [{"targets": targets}])
        )
        # A rate needs a scrape from before the load.
        wait_for_scrapes(prometheus, targets, 1)
        client = stack.enter_context(relayd.Client(address, timeout_seconds=PATIENCE))
        stream = stack.enter_context(client.stream())
        lane = stack.enter_context(client.lane(max_rows=273, max_antennas=4))
        sent = [send_every_kind_of_row(caller.solve) for caller in (client, stream, lane)]
        with open_stub(address) as stub:
            refusal(stub.SolveSlot, slot_request(relay_noise_watts=[]))
        # The first scrape from here may have begun during the load.
        wait_for_scrapes(prometheus, targets, 2)
        yield Site(prometheus, *targets, *map(np.concatenate, zip(*sent, strict=True)))


def filled_in(target, relay):
    """A panel's query, as Grafana would send it."""
    return target["expr"].replace("$relay", relay).replace("$__rate_interval", "30m")


def draw(site, title, relay):
    """A panel's values by legend."""
    lines = {}
    for target in PANELS[title]["targets"]:
        series = site.prometheus.query(filled_in(target, relay))
        assert all(math.isfinite(value) for _, value in series), (title, series)
        legend = re.sub(r"{{(\w+)}}", r"{\1}", target["legendFormat"])
        lines[target["refId"]] = {legend.format(**labels): value for labels, value in series}
    return lines


@pytest.mark.parametrize("title", PANELS)
def test_every_query_has_data_for_one_relay_and_for_all(site, title):
    relay = next(v for v in DASHBOARD["templating"]["list"] if v["name"] == "relay")
    for selection in (site.busy, relay["allValue"]):
        lines = draw(site, title, selection)
        assert lines
        assert all(lines.values()), lines


@pytest.mark.parametrize("title", PANELS)
def test_no_query_ignores_the_choice_of_relay(site, title):
    assert not any(draw(site, title, "elsewhere").values())


@pytest.mark.parametrize("title", PANELS)
def test_an_idle_relay_shows_numbers_or_says_why_it_has_none(site, title):
    lines = draw(site, title, site.idle)
    if PANELS[title]["type"] == "stat" and not lines["A"]:
        defaults = PANELS[title]["fieldConfig"]["defaults"]
        assert defaults["noValue"]
        # Grafana gives that text the first step's colour.
        assert defaults["thresholds"]["steps"][0]["color"] == "text"


def check_history(folder, histories, expectations):
    """Have promtool evaluate queries after 10 minutes of series that have a value each minute."""
    case = {
        "interval": "1m",
        "input_series": [{"series": name, "values": text} for name, text in histories.items()],
        "promql_expr_test": [
            {
                "expr": query,
                "eval_time": "10m",
                "exp_samples": [{"labels": labels, "value": v} for labels, v in samples.items()],
            }
            for query, samples in expectations.items()
        ],
    }
    (folder / "history.yml").write_text(yaml.safe_dump({"tests": [case]}))
    check("promtool", "test", "rules", folder / "history.yml")


@pytest.mark.parametrize("end", ["stale", "_"], ids=["seen", "while Prometheus is down"])
def test_every_query_works_across_an_upgrade(site, tmp_path, end):
    """A real daemon's series start again at minute 9. A series that ends unseen lingers."""
    histories = {}
    for labels, value in site.prometheus.query(f'{{instance="{site.busy}"}}'):
        name = labels.pop("__name__")
        pairs = ",".join(f'{key}="{text}"' for key, text in labels.items())
        is_counter = name.endswith(("_total", "_bucket", "_count", "_sum"))
        step = abs(value)
        values = f"0+{step:f}x7 _ 0 {step:f}" if is_counter else f"{value:f}+0x7 _ {value:f}+0x1"
        if name == "relayd_build_info":
            histories[f"{name}{{{pairs.replace(relayd.__version__, 'old')}}}"] = f"1x7 {end}"
            values = "_x9 1 1"
        elif name == "process_start_time_seconds":
            values = "0x7 _ 500 500"
        histories[f"{name}{{{pairs}}}"] = values
    queries = [filled_in(target, ".+") for panel in PANELS.values() for target in panel["targets"]]
    # Each has values, and all of them are finite.
    expectations = {f"count(abs({q}) < Inf) / count({q})": {"{}": 1} for q in queries}
    uptime = filled_in(*PANELS["Uptime"]["targets"], ".+")
    expectations[uptime] = {f'{{instance="{site.busy}",version="{relayd.__version__}"}}': 100}
    expectations[filled_in(*PANELS["Serving"]["targets"], ".+")] = {"{}": 1}
    # Whether or not an alert fires, duplicate series would make its rule fail.
    expectations |= {f"count({rule}) * 0 > 0": {} for rule in ALERTS.values()}
    check_history(tmp_path, histories, expectations)


def test_a_relay_that_has_vanished_is_not_serving(tmp_path):
    histories = {
        f'{name}{{job="relayd",instance="{relay}"}}': values
        for name in ("up", "relayd_ready")
        for relay, values in (("evicted", "1 1 stale"), ("running", "1x10"))
    }
    (target,) = PANELS["Serving"]["targets"]
    shares = {".+": 0.5, "evicted": 0, "running": 1}
    expectations = {filled_in(target, relay): {"{}": share} for relay, share in shares.items()}
    check_history(tmp_path, histories, expectations)


def test_the_documented_query_on_the_margin_has_an_answer(site):
    page = (ROOT / "docs" / "monitoring.md").read_text(encoding="utf-8")
    ((_, share),) = site.prometheus.query(re.search(r"```promql\n(.*)", page)[1])
    assert 0 < share < 1


def test_the_relays_can_be_chosen(site):
    relay = next(v for v in DASHBOARD["templating"]["list"] if v["name"] == "relay")
    selector, label = re.fullmatch(r"label_values\((.*), (\w+)\)", relay["query"]).groups()
    assert {labels[label] for labels, _ in site.prometheus.query(selector)} == {
        site.busy,
        site.idle,
    }
    assert draw(site, "Requests", site.idle)["A"] == {"Requests": 0}


def test_the_panels_show_what_was_sent(site):
    sent = {status.name.lower(): np.sum(site.statuses == status) for status in relayd.Status}
    assert all(sent.values()), sent
    assert all(rate > 0 for rate in draw(site, "Rows by status", site.busy)["A"].values())
    valid = sum(sent.values()) - sent.pop("skipped") - sent.pop("invalid")
    best_effort = site.margins_db[site.statuses == relayd.Status.BEST_EFFORT]
    sent["best_effort"] = np.sum(best_effort <= -3)
    assert 0 < sent["best_effort"] < len(best_effort)
    shares = {status: count / valid for status, count in sent.items() if status != "ok"}
    assert draw(site, "Outage by cause", site.busy)["A"] == pytest.approx(shares)
    outage = draw(site, "In outage", site.busy)["A"]
    assert outage == pytest.approx({"In outage": sum(shares.values())})
    ((_, alerted),) = site.prometheus.query(ALERTS["RelaydOutage"].replace("> 0.2", "> 0"))
    assert alerted == pytest.approx(sum(shares.values()))
    assert draw(site, "Errors", site.busy)["A"].keys() == {"SolveSlot INVALID_ARGUMENT"}
    assert draw(site, "Deadline misses", site.busy)["A"][f"{site.busy} Lane"] == pytest.approx(1)
    latency = draw(site, "Request time against the deadline", site.busy)
    assert latency["B"].keys() == {"SolveSlot p99", "StreamSlots p99", "Lane p99"}
    assert latency["D"] == {"deadline": 1e-6}


def test_the_share_of_slots_that_were_cut_short(site):
    share = site.is_time_limited.mean()
    assert 0 < share < 1
    lines = draw(site, "Cut short by the time limit", ".+")
    assert lines["A"][site.busy] == pytest.approx(share)


def test_the_panels_lead_with_what_the_controller_saw(site):
    assert draw(site, "Late at the controller", site.busy)["A"] == pytest.approx({site.busy: 1})
    seen = draw(site, "Latency at the controller", site.busy)["A"]["p50"]
    assert seen > draw(site, "Solver time", site.busy)["A"]["p50"]
    assert (
        0.99
        < draw(site, "Hottest antenna against its limit", site.busy)["A"][f"{site.busy} mean"]
        <= 1
    )


def test_the_panels_fall_back_for_a_controller_that_reports_nothing(tmp_path):
    with spawn_daemon("--slot-deadline-seconds", 1e-6) as silent, open_stub(silent.address) as stub:
        target = silent.metrics_url.split("/")[2]
        with run_prometheus(tmp_path, "prometheus.yml", [{"targets": [target]}]) as prometheus:
            wait_for_scrapes(prometheus, [target], 1)
            stub.SolveSlot(slot_request())
            wait_for_scrapes(prometheus, [target], 2)
            site = Site(prometheus, target, "", *np.empty((3, 0)))
            assert draw(site, "Late", target)["A"] == {"Late": 1}
            assert draw(site, "Latency at the controller", target)["A"]["p50"] > 0


@pytest.mark.parametrize("alert", ALERTS)
def test_alerts_name_only_series_that_exist(site, alert):
    selectors = re.findall(r"(\w+){(.*?)}", ALERTS[alert], re.DOTALL)
    assert selectors
    for metric, matchers in selectors:
        for label, values in re.findall(r'(\w+)[=!][=~]?"(.*?)"', matchers):
            for value in values.split("|"):
                assert site.prometheus.query(f'{metric}{{{label}="{value}"}}'), (metric, value)


def test_panels_do_not_overlap():
    def cells(x, y, w, h):
        assert x + w <= 24
        return {(column, row) for column in range(x, x + w) for row in range(y, y + h)}

    for one, other in combinations(DASHBOARD["panels"], 2):
        assert one["id"] != other["id"]
        assert one["title"] != other["title"]
        assert not cells(**one["gridPos"]) & cells(**other["gridPos"])


def test_promtool_accepts_the_configuration_and_the_alert_cases():
    check("promtool", "check", "config", "--lint-fatal", DEPLOY / "prometheus/prometheus.yml")
    check("promtool", "test", "rules", DEPLOY / "prometheus/alerts.test.yml")


def test_every_alert_has_a_case_that_fires_and_advice():
    cases = [
        case
        for test in read_yaml("prometheus/alerts.test.yml")["tests"]
        for case in test["alert_rule_test"]
    ]
    assert {case["alertname"] for case in cases if case.get("exp_alerts")} == ALERTS.keys()
    page = (ROOT / "docs" / "monitoring.md").read_text(encoding="utf-8")
    advised = re.findall(r"^\| `(Relayd\w+)` \| \w.* \| \S.* \|$", page, re.MULTILINE)
    assert sorted(advised) == sorted(ALERTS)


def test_in_kubernetes_only_metrics_ports_are_scraped_and_named_after_their_node(tmp_path, daemon):
    """Debian's Prometheus has no Kubernetes discovery, so the pods' labels are given to it."""

    def pod(node, name, port, phase="Running"):
        labels = {
            "node_name": node,
            "label_app_kubernetes_io_name": name,
            "container_port_name": port,
            "phase": phase,
        }
        labels = {f"__meta_kubernetes_pod_{key}": value for key, value in labels.items()}
        return {"targets": [daemon.metrics_url.split("/")[2]], "labels": labels}

    pods = [pod("a", "relayd", "metrics"), pod("b", "relayd", "grpc"), pod("c", "other", "metrics")]
    pods.append(pod("d", "relayd", "metrics", "Failed"))
    with run_prometheus(tmp_path, "kubernetes.yml", pods) as prometheus:
        wait_until(lambda: prometheus.query("relayd_ready"), "a pod is scraped")
        scraped = [target["labels"] for target in prometheus.get("targets")["activeTargets"]]
    assert scraped == [{"job": "relayd", "instance": "a"}]
