"""The time limit and the policy `maximize`, on the lane and on every other way to a daemon.

No test depends on the clock: one limit has always passed, and the other is never reached.
"""

from contextlib import ExitStack
from typing import NamedTuple

import grpc
import numpy as np
import pytest

import relayd
from relayd.server.process.spawn import spawn_daemon
from relayd.v1 import beamforming_pb2 as pb
from tests.lane.test_c_client import build, offer, output
from tests.support import physics
from tests.support.daemon import (
    PATIENCE,
    complex_array,
    metric_changes,
    open_stub,
    pair_request,
    wait_for_metric,
)

PASSED, AMPLE = 1e-9, 60.0
CHANNELS = np.array([[1, 2j, -1, 0.5], [1j, 1, 2, -1]])
SCENARIO = (*(relayd.Terminal(h, 10, 1, 10) for h in CHANNELS), 1)
WAYS = ("Solve", "SolveSlot", "stream", "lane", "C")

# Its arguments are the socket, the policy, each antenna's limit, and a time limit or 0.
MAXIMIZING_CLIENT = """
#include <stdlib.h>
int main(int argc, char **argv) {
    static const double h[2][8] = {{1, 0, 0, 2, -1, 0, 0.5, 0}, {0, 1, 1, 0, 2, 0, -1, 0}};
    relayd_lane lane;
    if (argc != 5 || relayd_lane_open(&lane, argv[1])) return 1;
    lane.slot->rows = 1;
    lane.slot->antennas = 4;
    lane.slot->channel_format = RELAYD_CF64;
    double *values = lane.slot->values;
    values[RELAYD_TX_POWER1_WATTS] = values[RELAYD_TX_POWER2_WATTS] = 10;
    values[RELAYD_SINR_TARGET1_DB] = values[RELAYD_SINR_TARGET2_DB] = 10;
    values[RELAYD_NOISE1_WATTS] = values[RELAYD_NOISE2_WATTS] = 1;
    values[RELAYD_RELAY_NOISE_WATTS] = 1;
    memcpy(lane.channel1, h[0], sizeof h[0]);
    memcpy(lane.channel2, h[1], sizeof h[1]);
    if (!strcmp(argv[2], "maximize")) lane.slot->flags |= RELAYD_FLAG_SLOT_POLICY_MAXIMIZE;
    if (lane.max_antenna_power_watts) { /* Release 1.0.0 has no such buffer. */
        lane.slot->flags |= RELAYD_FLAG_HAS_MAX_ANTENNA_POWER_WATTS;
        for (int i = 0; i < 4; i++) lane.max_antenna_power_watts[i] = atof(argv[3]);
    }
    *lane.time_limit_seconds = atof(argv[4]);
    if (*lane.time_limit_seconds) lane.slot->flags |= RELAYD_FLAG_HAS_TIME_LIMIT_SECONDS;
    relayd_lane_submit(&lane);
    const int error = relayd_lane_wait(&lane, 60);
    if (error) return printf("refused: %s", relayd_lane_strerror(error)) < 0;
    printf("%d", (int)*lane.is_time_limited);
    for (int i = 0; i < 32; i++) printf(" %.17g", ((const double *)lane.matrices)[i]);
    relayd_lane_close(&lane);
}
"""


class Answer(NamedTuple):
    is_time_limited: bool
    matrix: list


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    return build(tmp_path_factory.mktemp("maximize"), MAXIMIZING_CLIENT)


@pytest.fixture(scope="module")
def daemons(directory, lane_daemon):
    """By their own time limit. Those that have one also maximize by default."""
    flags = "--lane-directory", directory, "--slot-policy", "maximize", "--time-limit-seconds"
    with spawn_daemon(*flags, PASSED) as hurried, spawn_daemon(*flags, AMPLE) as patient:
        yield {None: lane_daemon, PASSED: hurried, AMPLE: patient}


def by_python(caller, policy, watts, seconds):
    options = {"slot_policy": policy, "time_limit_seconds": seconds}
    given = {name: value for name, value in options.items() if value}
    solution = caller.solve(*SCENARIO, max_antenna_power_watts=watts, **given)
    return Answer(solution.is_time_limited, solution.matrix.tolist())


def by_solve(daemon, policy, watts, seconds):
    options = {"slot_policy": policy and pb.SLOT_POLICY_MAXIMIZE, "time_limit_seconds": seconds}
    request = pair_request(*CHANNELS, max_antenna_power_watts=[watts], options=options)
    with open_stub(daemon.address) as stub:
        try:
            response = stub.Solve(request, timeout=PATIENCE)
        except grpc.RpcError as error:
            if error.code() != grpc.StatusCode.INVALID_ARGUMENT:
                raise
            raise ValueError(error.details()) from None
    return Answer(response.is_time_limited, complex_array(response.matrix).reshape(4, 4).tolist())


def by_c(program, daemon, policy, watts, seconds):
    printed = output(program, offer(daemon), policy or "default", str(watts), str(seconds or 0))
    if printed.startswith("refused"):
        raise ValueError(printed)
    numbers = np.array(printed.split(), float)
    return Answer(bool(numbers[0]), numbers[1:].view(complex).reshape(4, 4).tolist())


@pytest.fixture(params=WAYS)
def ask(request):
    """Solve SCENARIO in one way. Every refusal is a ValueError."""
    way = request.param

    def solve(daemon, policy="maximize", watts=2.0, seconds=None):
        wait_for_metric(daemon, "relayd_open_lanes", 0)
        if way == "Solve":
            return by_solve(daemon, policy, watts, seconds)
        if way == "C":
            return by_c(request.getfixturevalue("program"), daemon, policy, watts, seconds)
        with ExitStack() as stack:
            caller = stack.enter_context(relayd.Client(daemon.address, timeout_seconds=PATIENCE))
            if way == "stream":
                caller = stack.enter_context(caller.stream())
            if way == "lane":
                caller = stack.enter_context(caller.lane(max_rows=1, max_antennas=4))
            return by_python(caller, policy, watts, seconds)

    return solve


@pytest.mark.parametrize("setting", [None, PASSED, AMPLE])
def test_the_lower_time_limit_applies_and_is_counted(ask, daemons, setting):
    floor, full = (by_python(relayd, "maximize", 2.0, seconds) for seconds in (PASSED, None))
    assert (floor.is_time_limited, full.is_time_limited) == (True, False)
    assert floor.matrix != full.matrix
    for seconds in (PASSED, None, AMPLE, np.inf):
        expected = floor if PASSED in (setting, seconds) else full
        with metric_changes(daemons[setting]) as rose:
            assert ask(daemons[setting], seconds=seconds) == expected
        assert rose["relayd_time_limited_slots_total"] == expected.is_time_limited


def test_a_time_limit_must_be_positive(ask, daemons):
    for seconds in (-1.0, np.nan):
        with pytest.raises(ValueError, match="time_limit_seconds must be positive"):
            ask(daemons[PASSED], seconds=seconds)


def test_maximize_spends_the_limit_whether_the_request_or_the_daemon_chooses_it(ask, daemons):
    answer = ask(daemons[None])
    assert 0.99 * 2 <= physics.antenna_watts(answer.matrix, *SCENARIO).max() <= 2
    assert physics.sinrs_db(answer.matrix, *SCENARIO).min() > 11
    assert ask(daemons[AMPLE], policy=None) == answer
    assert ask(daemons[None], policy=None) != answer


def test_maximize_refuses_power_that_has_no_bound(ask, daemons):
    for setting, policy in ((None, "maximize"), (AMPLE, None)):
        with pytest.raises(ValueError, match=r"maximize .* every antenna"):
            ask(daemons[setting], policy, watts=np.inf)
