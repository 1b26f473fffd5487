"""`relayd bench`: paced load against a daemon, with every answer checked."""

import argparse
import itertools
import json
import math
import sys
from contextlib import closing
from typing import Any

import numpy as np
from grpc import StatusCode

from relayd.bench.pacing import Run, run_paced
from relayd.bench.transports import TRANSPORTS
from relayd.cli.options.connection import add_connection_arguments, connect
from relayd.client import Client, DaemonError
from relayd.model.arguments import check_antennas
from relayd.study.channels import fading_slots
from relayd.wire.limits import MAX_ROWS

_DISTINCT_SLOTS = 8
_WARM_UP_SLOTS, _WARM_UP_PERIOD_SECONDS = 16, 0.005
_MAX_SLOTS = 10**7
_NO_LANE = (StatusCode.FAILED_PRECONDITION, StatusCode.UNAVAILABLE, StatusCode.RESOURCE_EXHAUSTED)
_PERCENTILES = {"p50": 50, "p90": 90, "p99": 99, "p999": 99.9, "max": 100}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--transport",
        action="append",
        choices=TRANSPORTS,
        help="may be repeated (default: all that the daemon offers); solve sends one row",
    )
    for flag, default, text in (
        ("--rows", 273, "rows in a slot"),
        ("--antennas", 4, "the relay's antennas"),
        ("--slots", 2000, "slots for each transport"),
        ("--period-seconds", 0.002, "the time from one slot to the next"),
        ("--deadline-seconds", 0.0005, "an answer that takes longer is a miss"),
    ):
        kind, metavar = (int, "COUNT") if isinstance(default, int) else (float, "SECONDS")
        text = f"{text} (default: {default})"
        parser.add_argument(flag, type=kind, default=default, metavar=metavar, help=text)
    parser.add_argument("--json", action="store_true", help="print JSON in place of a table")
    add_connection_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    _check(arguments)
    results = []
    with connect(arguments) as client:
        if not client.is_serving():
            raise OSError(f"the daemon at {arguments.daemon} is not serving")
        for name in dict.fromkeys(arguments.transport or TRANSPORTS):
            try:
                results.append(_measure(client, name, arguments))
            except DaemonError as error:
                if arguments.transport or name != "lane" or error.code not in _NO_LANE:
                    raise
                print(f"relayd bench: skipping the lane: {error}", file=sys.stderr)
    if arguments.json:
        settings = ("antennas", "slots", "period_seconds", "deadline_seconds")
        report = {name: getattr(arguments, name) for name in settings} | {"results": results}
        print(json.dumps(report, indent=2))
    else:
        _print_table(arguments, results)
    return int(any(result["errors"] for result in results))


def _check(arguments: argparse.Namespace) -> None:
    check_antennas("--antennas", arguments.antennas)
    for name, highest in (
        ("rows", MAX_ROWS),
        ("slots", _MAX_SLOTS),
        ("period_seconds", 60),
        ("deadline_seconds", 60),
    ):
        if not 0 < (value := getattr(arguments, name)) <= highest:
            flag = "--" + name.replace("_", "-")
            raise ValueError(f"{flag} must be above 0 and at most {highest}, not {value}")


def _measure(client: Client, name: str, arguments: argparse.Namespace) -> dict[str, Any]:
    rows, timeout = 1 if name == "solve" else arguments.rows, arguments.timeout_seconds
    scenarios = list(itertools.islice(fading_slots(rows, arguments.antennas), _DISTINCT_SLOTS))
    with closing(TRANSPORTS[name](client, scenarios)) as transport:
        run_paced(transport, scenarios, _WARM_UP_SLOTS, _WARM_UP_PERIOD_SECONDS, timeout)
        run = run_paced(transport, scenarios, arguments.slots, arguments.period_seconds, timeout)
    return {"transport": name, "rows": rows} | _summary(run, arguments.deadline_seconds)


def _summary(run: Run, deadline_seconds: float) -> dict[str, Any]:
    answered = run.latencies[~np.isnan(run.latencies)]
    return {
        "latency_seconds": {
            name: float(np.percentile(answered, rank)) if len(answered) else None
            for name, rank in _PERCENTILES.items()
        },
        "deadline_misses": int(np.sum(~(run.latencies <= deadline_seconds))),
        "dropped": run.dropped,
        "errors": run.faults,
    }


def _print_table(arguments: argparse.Namespace, results: list[dict[str, Any]]) -> None:
    print(
        f"{arguments.slots} slots, one every {arguments.period_seconds * 1e6:g} us, with "
        f"{arguments.antennas} antennas. Latency in us; the deadline is "
        f"{arguments.deadline_seconds * 1e6:g}."
    )
    lines: list[list[Any]] = [["transport", "rows", *_PERCENTILES, "missed", "dropped", "errors"]]
    for result in results:
        latencies = (math.nan if s is None else s * 1e6 for s in result["latency_seconds"].values())
        missed = result["deadline_misses"] / arguments.slots
        losses = f"{missed:.2%}", result["dropped"], sum(result["errors"].values())
        lines.append(
            [result["transport"], result["rows"], *(f"{v:.0f}" for v in latencies), *losses]
        )
    for first, *rest in lines:
        print(f"{first:<9}" + "".join(f"{cell:>9}" for cell in rest))
    for result in results:
        for cause, count in result["errors"].items():
            print(f"{result['transport']}: {count} x {cause}")
