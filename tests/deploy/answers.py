"""Check a running daemon's answers against known optima and the signal model, by every way in.

scripts/test-image and scripts/test-arm64 run this where only relayd's own dependencies exist.
Usage: python -m tests.deploy.answers ADDRESS
"""

import sys
from pathlib import Path

import numpy as np

import relayd
from relayd import Status
from tests.support.physics import antenna_watts, power_watts, sinrs_db

TOLERANCE_DB = 0.001
SHARED_ROWS = 273
REPEATS = 20


def problem(data, rows):
    values = (data[name][rows].T for name in ("tx_power_watts", "noise_watts", "sinr_target_db"))
    terminals = map(relayd.Terminal, (data["h1"][rows], data["h2"][rows]), *values)
    return (*terminals, data["relay_noise_watts"][rows])


def check(way, solve, data, batches):
    served, excess, shortfall = 0, 0.0, 0.0
    for rows in batches:
        scenario, optimum = problem(data, rows), data["optimal_power_watts"][rows]
        solution, ok = solve(*scenario, method="exact"), np.isfinite(optimum)
        expected = np.where(ok, Status.OK, Status.INFEASIBLE)
        np.testing.assert_array_equal(solution.status, expected, way)
        errors = 10 * np.log10(power_watts(solution.matrix, *scenario)[ok] / optimum[ok])
        misses = (data["sinr_target_db"][rows].T - sinrs_db(solution.matrix, *scenario))[..., ok]
        served += ok.sum()
        excess = np.max(np.abs(errors), initial=excess)
        shortfall = np.max(misses, initial=shortfall)
    print(f"{way}: {served} rows within {excess:.1e} dB of least power, {shortfall:.1e} dB of SINR")
    assert served
    assert excess < TOLERANCE_DB
    assert shortfall < TOLERANCE_DB


def check_plain_slot(way, solve):
    """One value for all rows, complex64 and the default method: what a controller sends."""
    pairs = np.random.default_rng(0).normal(size=(2, 273, 8)).astype(np.float32)
    scenario = (*(relayd.Terminal(h, 10.0, 1.0, 3.0) for h in pairs.view(np.complex64)), 0.1)
    solution = solve(*scenario)
    np.testing.assert_array_equal(solution.status, Status.OK, way)
    np.testing.assert_array_less(3.0 - TOLERANCE_DB, sinrs_db(solution.matrix, *scenario), way)
    least = solve(*scenario, method="exact").power_watts
    np.testing.assert_allclose(power_watts(solution.matrix, *scenario), least, 1e-4, err_msg=way)


def check_shared_limits(lane, client):
    """A lane with threads splits this slot, and must give the bits of a call, which has one."""
    pairs = np.random.default_rng(1).normal(size=(2, SHARED_ROWS, 8))
    scenario = (*(relayd.Terminal(h, 10.0, 1.0, 3.0) for h in pairs.view(complex)), 0.1)
    needs = antenna_watts(client.solve(*scenario).matrix, *scenario).sum(axis=0)
    limits = needs.astype(float) * [0.9, 0.8, 0.7, 0.4]
    for policy, short in (("share", Status.BEST_EFFORT), ("mute", Status.OVER_SLOT_LIMIT)):
        options = {"max_antenna_power_watts": limits, "slot_policy": policy}
        expected = client.solve(*scenario, **options)
        usage = antenna_watts(expected.matrix, *scenario).sum(axis=0) / limits
        ok = expected.status == Status.OK
        print(f"{policy}: {ok.sum()} rows OK, with {float(usage.max()):.2%} of a limit")
        assert set(expected.status) == {Status.OK, short}
        assert 0.99 < usage.max() <= 1
        assert np.all(sinrs_db(expected.matrix, *scenario)[:, ok] > 3.0 - TOLERANCE_DB)
        for _ in range(REPEATS):
            solution = lane.solve(*scenario, **options)
            for name in ("status", "matrix", "antenna_power_watts"):
                np.testing.assert_array_equal(
                    getattr(solution, name), getattr(expected, name), name
                )


def main(address):
    with np.load(Path(__file__).parents[1] / "data" / "optima.npz") as file:
        data = dict(file)
    rows = len(data["h1"])
    with (
        relayd.Client(address, timeout_seconds=120) as client,
        client.stream() as stream,
        client.lane(max_rows=rows, max_antennas=4) as lane,
    ):
        check("gRPC, pairs", client.solve, data, range(0, rows, 20))
        for way, server in {"gRPC, slot": client, "gRPC, stream": stream, "lane": lane}.items():
            check(way, server.solve, data, [slice(None)])
            check_plain_slot(way, server.solve)
        check_shared_limits(lane, client)


if __name__ == "__main__":
    main(sys.argv[1])
