"""`relayd bench`: paced load against a daemon, with every answer checked."""

import argparse
import itertools
import json
import math
import sys
from contextlib import closing, suppress
from typing import Any

import numpy as np
from grpc import StatusCode

from relayd.bench.pacing import Run, run_paced
from relayd.bench.simulation import Radio, simulated_slots
from relayd.bench.transports import TRANSPORTS
from relayd.cli.options.connection import add_connection_arguments, connect
from relayd.cli.options.problem_flags import (
    TERMINAL_FLAGS,
    TERMINALS,
    add_problem_flags,
    collect_parameters,
    flag,
    flag_type,
)
from relayd.cli.options.quantities import parse_decibels
from relayd.client import Client, DaemonError
from relayd.model.arguments import check_antennas
from relayd.model.fields import CF64
from relayd.model.slot import sample_bytes
from relayd.wire.limits import MAX_ROWS, MIB

# The paper's values, for channels of unit mean power.
_DEFAULTS = {"tx_power_watts": 10, "noise_watts": 1, "sinr_target_db": 10, "relay_noise_watts": 1}
_DISTINCT_SLOTS = 8
_WARM_UP_SLOTS = 16
_WARM_UP_PERIOD_SECONDS = 0.005
_MOST_FLOOR_SLOTS = 200
_NO_TIME_SECONDS = 1e-9
_MAX_SLOTS = 10**7
_MAX_SECONDS = 60
# With a peak of its fading and 64 antennas, this is still inside the solver's 80 dB.
_MAX_INTERFERENCE_DB = 50
# No transport carries more, and the simulation must not exhaust the memory before one says so.
_MAX_COVARIANCE_BYTES = 64 * MIB
_NO_LANE = (StatusCode.FAILED_PRECONDITION, StatusCode.UNAVAILABLE, StatusCode.RESOURCE_EXHAUSTED)
_PERCENTILES = {"p50": 50, "p90": 90, "p99": 99, "p999": 99.9, "max": 100}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--transport",
        action="append",
        choices=TRANSPORTS,
        help="may be repeated (default: all that the daemon offers); solve sends one row",
    )
    for name, default, text in (
        ("--rows", 273, "rows in a slot"),
        ("--antennas", 4, "the relay's antennas"),
        ("--slots", 2000, "slots for each transport"),
        ("--period-seconds", 0.002, "the time from one slot to the next"),
        ("--deadline-seconds", 0.0005, "an answer that takes longer is a miss"),
    ):
        kind, metavar = (int, "COUNT") if isinstance(default, int) else (float, "SECONDS")
        text = f"{text} (default: {default})"
        parser.add_argument(name, type=kind, default=default, metavar=metavar, help=text)
    parser.add_argument("--json", action="store_true", help="print JSON in place of a table")
    simulation = parser.add_argument_group("simulation")
    simulation.add_argument(
        "--downlinks",
        action="store_true",
        help="send each terminal's downlink too: its channel, times calibration factors",
    )
    simulation.add_argument(
        "--interference-db",
        type=flag_type(parse_decibels),
        metavar="DB",
        help="add an interferer this far above the relay's noise, as a covariance for each row",
    )
    add_problem_flags(parser, _DEFAULTS)
    add_connection_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    _check(arguments)
    radio = _radio(arguments)
    transports = _transports(arguments)
    results = []
    with connect(arguments) as client:
        if not client.is_serving():
            raise OSError(f"the daemon at {arguments.daemon} is not serving")
        _try_options(client, radio)
        for name in transports:
            try:
                results.append(_measure(client, name, radio, arguments))
            except DaemonError as error:
                if arguments.transport or name != "lane" or error.code not in _NO_LANE:
                    raise
                print(f"relayd bench: skipping the lane: {error}", file=sys.stderr)
        for result in results:
            is_sound = not result["errors"]
            result["floor_seconds"] = _floor(client, result, radio, arguments) if is_sound else None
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
        ("period_seconds", _MAX_SECONDS),
        ("deadline_seconds", _MAX_SECONDS),
    ):
        if not 0 < (value := getattr(arguments, name)) <= highest:
            raise ValueError(f"{flag(name)} must be above 0 and at most {highest}, not {value}")
    if (decibels := arguments.interference_db) is not None:
        if decibels > _MAX_INTERFERENCE_DB:
            raise ValueError(
                f"--interference-db must be at most {_MAX_INTERFERENCE_DB}, not {decibels:g}"
            )
        size = arguments.rows * arguments.antennas**2 * sample_bytes(CF64)
        if size > _MAX_COVARIANCE_BYTES:
            raise ValueError(
                f"--interference-db needs {size / MIB:.0f} MiB of covariances in each slot, which "
                "no transport carries; lower --rows or --antennas"
            )
    covariance = arguments.relay_noise_covariance
    if covariance is not None and np.shape(covariance) != (arguments.antennas,) * 2:
        raise ValueError(
            "--relay-noise-covariance must be a matrix such as '2, 1j; -1j, 3', with a row for "
            f"each of the {arguments.antennas} --antennas"
        )


def _radio(arguments: argparse.Namespace) -> Radio:
    defaults = _DEFAULTS | {
        f"{terminal}.{name}": value
        for terminal in TERMINALS
        for name, value in _DEFAULTS.items()
        if name in TERMINAL_FLAGS
    }
    parameters = collect_parameters(arguments, defaults)
    return Radio(
        antennas=arguments.antennas,
        terminals=parameters.terminals,
        relay_noise_watts=parameters.relay_noise_watts,
        options=parameters.options,
        has_downlinks=arguments.downlinks,
        interference_db=arguments.interference_db,
    )


def _transports(arguments: argparse.Namespace) -> list[str]:
    names = list(dict.fromkeys(arguments.transport or TRANSPORTS))
    if "solve" in names and arguments.max_slot_power_watts is not None:
        reason = "the Solve RPC takes one row, and has no --max-slot-power-watts"
        if arguments.transport:
            raise ValueError(reason)
        print(f"relayd bench: skipping solve: {reason}", file=sys.stderr)
        names.remove("solve")
    return names


def _try_options(client: Client, radio: Radio) -> None:
    """Raise ValueError if the daemon refuses them. Only it can tell, as its limits count too."""
    # An interferer would turn a refused noise into a covariance, and so into INVALID rows.
    scenario, options = next(simulated_slots(radio._replace(interference_db=None), rows=1))
    # Any other failure is for the run to count.
    with suppress(DaemonError):
        client.solve(*scenario, **options)


def _load(
    client: Client, name: str, radio: Radio, rows: int, count: int, arguments: argparse.Namespace
) -> Run:
    timeout = arguments.timeout_seconds
    slots = list(itertools.islice(simulated_slots(radio, rows), _DISTINCT_SLOTS))
    with closing(TRANSPORTS[name](client, [slot.flattened() for slot in slots])) as transport:
        run_paced(transport, slots, _WARM_UP_SLOTS, _WARM_UP_PERIOD_SECONDS, timeout)
        return run_paced(transport, slots, count, arguments.period_seconds, timeout)


def _measure(
    client: Client, name: str, radio: Radio, arguments: argparse.Namespace
) -> dict[str, Any]:
    rows = 1 if name == "solve" else arguments.rows
    run = _load(client, name, radio, rows, arguments.slots, arguments)
    return {"transport": name, "rows": rows} | _summary(run, arguments.deadline_seconds)


def _floor(
    client: Client, result: dict[str, Any], radio: Radio, arguments: argparse.Namespace
) -> dict[str, float | None] | None:
    """The latencies when the solver has no time at all, or None if the daemon cannot show them."""
    hurried = radio._replace(options=radio.options | {"time_limit_seconds": _NO_TIME_SECONDS})
    count = min(arguments.slots, _MOST_FLOOR_SLOTS)
    try:
        scenario, options = next(simulated_slots(hurried, rows=1))
        client.solve(*scenario, **options)
        run = _load(client, result["transport"], hurried, result["rows"], count, arguments)
    except DaemonError as error:
        print(f"relayd bench: skipping the floor: {error}", file=sys.stderr)
        return None
    result["errors"] |= {f"at the floor, {cause}": count for cause, count in run.faults.items()}
    return _percentiles(run)


def _percentiles(run: Run) -> dict[str, float | None]:
    answered = run.latencies[~np.isnan(run.latencies)]
    return {
        name: float(np.percentile(answered, rank)) if len(answered) else None
        for name, rank in _PERCENTILES.items()
    }


def _summary(run: Run, deadline_seconds: float) -> dict[str, Any]:
    return {
        "latency_seconds": _percentiles(run),
        "deadline_misses": int(np.sum(~(run.latencies <= deadline_seconds))),
        "dropped": run.dropped,
        "time_limited": run.time_limited,
        "errors": run.faults,
        "statuses": run.statuses,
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
        rows = sum(result["statuses"].values())
        shares = [f"{count / rows:.1%} {status}" for status, count in result["statuses"].items()]
        if shares:
            print(f"{result['transport']}: the rows were {', '.join(shares)}")
    for result in results:
        if count := result["time_limited"]:
            share = count / arguments.slots
            print(f"{result['transport']}: the time limit cut {share:.1%} of the slots short")
        if (floor := result["floor_seconds"]) and floor["p50"]:
            print(
                f"{result['transport']}: the floor, which no time limit shortens, is "
                f"{floor['p50'] * 1e6:.0f} us at p50 and {floor['p99'] * 1e6:.0f} us at p99"
            )
    for result in results:
        for cause, count in result["errors"].items():
            print(f"{result['transport']}: {count} x {cause}")
