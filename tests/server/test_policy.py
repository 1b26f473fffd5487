"""The operator's defaults apply unless a request chooses, and their limits apply regardless."""

import numpy as np
import pytest

import relayd
from relayd import Status
from relayd.server.process.spawn import spawn_daemon
from relayd.study.channels import family
from relayd.v1 import beamforming_pb2 as pb
from tests.support import physics
from tests.support.daemon import metric_changes, pair_request, slot_request

ROW_WATTS, SLOT_WATTS = 20.1, 500.1
PROBLEM = family("paper", 200)


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    config = tmp_path_factory.mktemp("policy") / "relayd.toml"
    config.write_text('method = "mrr_mrt"\nmax_power_watts = 1\nslot_deadline_seconds = 1e-9\n')
    environment = {"RELAYD_MAX_POWER_WATTS": str(ROW_WATTS), "RELAYD_ITERATIONS": "1"}
    flags = "--config", config, "--max-slot-power-watts", SLOT_WATTS, "--log-level", "error"
    with spawn_daemon(*flags, environment=environment) as running:
        yield running


@pytest.mark.parametrize("matrix_format", ["complex64", "complex128", "q15"])
@pytest.mark.parametrize(
    ("options", "row_watts", "slot_watts"),
    [
        ({}, ROW_WATTS, SLOT_WATTS),
        ({"max_power_watts": 1e9, "max_slot_power_watts": 1e9}, ROW_WATTS, SLOT_WATTS),
        ({"max_power_watts": np.linspace(1e3, np.float64(1e9), 200)}, ROW_WATTS, SLOT_WATTS),
        ({"max_power_watts": 15, "max_slot_power_watts": 100}, 15, 100),
    ],
)
def test_a_request_can_lower_the_limits_but_not_raise_them(
    client, options, row_watts, slot_watts, matrix_format
):
    solution = client.solve(*PROBLEM, matrix_format=matrix_format, **options)
    power = physics.power_watts(solution.complex_matrix(), *PROBLEM)
    assert power.max() <= row_watts
    assert slot_watts - row_watts < power.sum() <= slot_watts
    assert Status.OVER_SLOT_LIMIT in solution.status
    assert solution.power_watts[solution.status == Status.OVER_POWER_LIMIT].min() > row_watts


def test_best_effort_fills_the_operators_limit_and_never_reports_more(client):
    problem = family("paper", 20)
    solution = client.solve(*problem, best_effort=True)
    filled = solution.status == Status.BEST_EFFORT
    assert filled.any()
    assert physics.power_watts(solution.matrix, *problem).max() <= ROW_WATTS
    assert solution.power_watts.max() <= ROW_WATTS
    np.testing.assert_allclose(solution.power_watts[filled], ROW_WATTS, rtol=0.01)


def test_the_limit_holds_on_solve_and_on_a_stream(stub):
    noisy = {"noise_watts": 100}
    pair = stub.Solve(pair_request(terminal1=noisy, max_power_watts=np.inf))
    assert pair.status == pb.STATUS_OVER_POWER_LIMIT
    slot = slot_request(terminal1={"noise_watts": [1e4]}, max_power_watts=[np.inf])
    (response,) = stub.StreamSlots(iter([slot]))
    assert set(response.status) == {Status.OVER_POWER_LIMIT}


@pytest.mark.parametrize(
    ("asked", "used"),
    [
        ({}, {"method": "mrr_mrt"}),
        ({"method": "cg"}, {"method": "cg", "iterations": 1}),
        ({"method": "cg", "iterations": 5}, {"method": "cg", "iterations": 5}),
    ],
)
def test_the_operators_method_and_iterations_are_defaults(client, asked, used):
    limits = {"max_power_watts": ROW_WATTS, "max_slot_power_watts": SLOT_WATTS}
    expected = relayd.solve(*PROBLEM, **limits, **used)
    np.testing.assert_array_equal(client.solve(*PROBLEM, **asked).matrix, expected.matrix)


def test_a_request_slower_than_the_slot_deadline_is_a_miss(daemon, stub):
    with metric_changes(daemon) as rose:
        stub.Solve(pair_request())
        list(stub.StreamSlots(iter([slot_request(), slot_request(), pb.SolveSlotRequest()])))
    misses = [f'relayd_deadline_misses_total{{rpc="{r}"}}' for r in ("Solve", "StreamSlots")]
    assert [rose[name] for name in misses] == [1, 2]
    assert daemon.scrape()["relayd_slot_deadline_seconds"] == 1e-9
    assert "refused" not in daemon.log()
