"""Estimated covariances and raw samples give the right answer, or say why not."""

import re
import warnings
from tempfile import TemporaryDirectory

import grpc
import numpy as np
import pytest

import relayd
from relayd import Status, Terminal
from relayd.model.covariance import covariance_fault, in_double_precision
from relayd.model.explain import explain, explain_invalid
from relayd.server.process.spawn import spawn_daemon
from relayd.study.channels import family, rayleigh
from relayd.study.sinr import COMPLEX64_TOLERANCE_DB
from relayd.v1 import beamforming_pb2 as pb
from relayd.v1.beamforming_pb2_grpc import BeamformingServiceStub
from tests.support import physics
from tests.support.daemon import refusal
from tests.support.needs import ROOT
from tests.support.radios import interference

PAGE = (ROOT / "docs" / "integration.md").read_text(encoding="utf-8")
FAULTS = {
    "holds a value that is not finite": [[1, np.nan], [0, 1]],
    "is all zeros": [[0, 0], [0, 0]],
    r"is not Hermitian: entry \[0, 1\]": [[2, 1j], [1j, 2]],
    r"is not Hermitian: entry \[1, 1\]": [[2, 0], [0, 2 + 0.1j]],
    r"is not positive definite: entry \[1, 1\] is a noise power": [[1, 0], [0, -1]],
    "is not positive definite: it has a negative eigenvalue": [[1, 2], [2, 1]],
    "is singular, as an estimate": [[1, 1], [1, 1]],
    "is too ill-conditioned": [[1, 1], [1, 1 + 1e-10]],
    "is singular at the precision of complex64": np.complex64([[1, 1], [1, 1 + 2e-7]]),
    "is singular at the precision of float32": np.float32([[1, 1], [1, 1 + 2e-7]]),
    "has entries too large or too small": [[1e-300, 0], [0, 1e300]],
}
PAIR = Terminal([1, 2j], 10, 1, 0), Terminal([1j, 1], 10, 1, 0)


@pytest.fixture(scope="module")
def solvers():
    with (
        TemporaryDirectory() as folder,
        spawn_daemon("--lane-directory", folder) as daemon,
        relayd.Client(daemon.address, timeout_seconds=60) as client,
        client.lane(max_rows=2000, max_antennas=4) as lane,
    ):
        yield relayd.solve, client.solve, lane.solve


def estimate(snapshots):
    """In the precision of the snapshots, whose shape is (..., antennas, count)."""
    return snapshots @ snapshots.conj().swapaxes(-1, -2) / snapshots.shape[-1]


@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_has_its_own_message(solvers, fault):
    for solve in solvers:
        with pytest.raises(ValueError, match=f"^relay_noise_covariance {fault}"):
            solve(*PAIR, relay_noise_covariance=FAULTS[fault])


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_a_slot_of_no_rows_needs_no_covariances(dtype):
    terminal = Terminal(np.zeros((0, 4), dtype), 10, 1, 0)
    solution = relayd.solve(terminal, terminal, relay_noise_covariance=np.zeros((0, 4, 4), dtype))
    assert solution.matrix.shape == (0, 4, 4)


def test_the_rpc_for_one_pair_names_the_fault(daemon):
    terminal = {"channel": [{"re": 1}, {"im": 1}], "noise_watts": 1}
    terminal |= {"tx_power_watts": 1, "sinr_target_db": 0}
    covariance = [{"re": 1}, {"re": 2}, {"re": 2}, {"re": 1}]
    request = pb.SolveRequest(
        terminal1=terminal, terminal2=terminal, relay_noise_covariance=covariance
    )
    with grpc.insecure_channel(daemon.address) as channel:
        assert "negative eigenvalue" in refusal(BeamformingServiceStub(channel).Solve, request)[1]


def test_a_fault_is_found_just_where_the_kernel_finds_one():
    rng = np.random.default_rng(0)
    covariances = np.concatenate([interference(rng, 20, 4, db) for db in range(60, 100, 2)])
    skewed = interference(rng, 400, 4, 0)
    skewed[:, 2, 0] += np.geomspace(1e-5, 1e-2, 400)
    for each in (covariances, skewed):
        status = relayd.solve(*family("paper", 400)[:2], relay_noise_covariance=each).status
        faulty = [bool(covariance_fault(matrix)) for matrix in each]
        assert 100 < sum(faulty) < 300
        np.testing.assert_array_equal(faulty, status == Status.INVALID)


def test_too_few_snapshots_in_single_precision_are_never_ok(solvers):
    terminals = family("paper", 2000)[:2]
    covariance = estimate(rayleigh(np.random.default_rng(0), 2000, 4, 3).astype(np.complex64))
    covariance[7] += np.eye(4, dtype=np.float32)
    before = covariance.copy()
    expected = np.where(np.arange(2000) == 7, Status.OK, Status.INVALID)
    expected[8] = Status.SKIPPED
    for solve in solvers:
        solution = solve(*terminals, relay_noise_covariance=covariance, active=np.arange(2000) != 8)
        np.testing.assert_array_equal(solution.status, expected)
    np.testing.assert_array_equal(covariance, before)


@pytest.mark.parametrize("antennas", [2, 3, 8, 32])
@pytest.mark.parametrize("snapshots", [1, 168])
def test_interferers_without_noise_are_singular_at_any_size_and_gain(antennas, snapshots):
    rng = np.random.default_rng(1)
    rows = 600 // antennas
    signals = rayleigh(rng, rows, antennas - 1, snapshots * (antennas - 1))
    received = np.geomspace(1e-8, 1e-3, antennas)[:, None] * (
        rayleigh(rng, rows, antennas, antennas - 1) @ signals
    )
    assert np.isnan(in_double_precision(estimate(received.astype(np.complex64)))).all()


@pytest.mark.parametrize("above_db", [30, 40, 50, 55, 60, 70])
def test_the_documented_range_of_single_precision(above_db):
    rng = np.random.default_rng(above_db)
    terminals = family("paper", 2000)[:2]
    root = np.linalg.cholesky(interference(rng, 2000, 4, above_db))
    snapshots = (root @ rayleigh(rng, 2000, 4, 168)).astype(np.complex64)
    solution = relayd.solve(*terminals, relay_noise_covariance=estimate(snapshots))
    ok = solution.status == Status.OK
    sinrs = physics.sinrs_db(solution.matrix, *terminals, estimate(snapshots.astype(complex)))
    invalid = 100 * np.mean(solution.status == Status.INVALID)
    shortfall = np.max(10 - sinrs[:, ok], initial=0)
    print(f"{above_db} dB: {invalid:.2f}% INVALID, at worst {shortfall:.4f} dB short")
    documented = re.search(rf"^\| {above_db} dB \| (\S+)% \| (?:under (\S+) dB)?", PAGE, re.M)
    assert invalid == pytest.approx(float(documented[1]), abs=1)
    assert shortfall < float(documented[2]) if documented[2] else not ok.any()


@pytest.mark.parametrize("snapshots", [8, 32, 168])
def test_the_documented_effect_of_diagonal_loading(snapshots):
    rng = np.random.default_rng(snapshots)
    terminals = family("paper", 2000)[:2]
    true = interference(rng, 2000, 4, 20)
    estimated = estimate(np.linalg.cholesky(true) @ rayleigh(rng, 2000, 4, snapshots))
    lowest_db = []
    for covariance in (estimated, estimated + np.eye(4)):
        solution = relayd.solve(*terminals, relay_noise_covariance=covariance)
        sinrs = physics.sinrs_db(solution.matrix, *terminals, true).min(axis=0)
        lowest_db.append(np.percentile(sinrs[solution.status == Status.OK], 1))
    print(f"{snapshots} snapshots: {np.round(lowest_db, 2)} dB")
    documented = re.search(rf"^\| {snapshots} \| (\S+) dB \| (\S+) dB \|$", PAGE, re.M)
    assert lowest_db == pytest.approx([float(db) for db in documented.groups()], abs=0.01)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("dead", [0, 2])
def test_a_dead_antenna_is_no_fault_and_hides_none(dtype, dead):
    live = np.arange(3) != dead
    good, singular = np.zeros((2, 3, 3), dtype)
    good[np.ix_(live, live)] = [[2, 1j], [-1j, 3]]
    singular[np.ix_(live, live)] = 1
    np.testing.assert_array_equal(in_double_precision(good), good)
    assert covariance_fault(good, np.array([live, live])) == ""
    assert "singular" in covariance_fault(singular, np.array([live, live]))

    heard = Terminal(np.ones(3), 10, 1, 0)
    silent = Terminal(1.0 * live, 10, 1, 30)
    assert f"antenna {dead} (counted from 0) no noise" in explain_invalid(silent, heard, None, good)
    # p·hᴴR⁻¹h over the live antennas is 10·(3 + 2) / 5, which is 10 dB.
    infeasible = relayd.solve(silent, silent, 1)
    reason = explain(silent, silent, None, infeasible, good)
    assert float(re.search(r"below (\S+) dB", reason)[1]) == pytest.approx(10, abs=0.011)


@pytest.mark.parametrize(
    ("shape", "dtype"), [((273, 4, 2), "i2"), ((4, 2), ">i2"), ((5, 4, 2), "i4"), ((5, 4, 2), "f4")]
)
def test_pairs_without_a_scale_get_a_warning(solvers, shape, dtype):
    terminal = Terminal(np.ones(shape, dtype), 10, 1, 0)
    for solve in solvers:
        with pytest.warns(UserWarning, match="has no channel_scale") as caught:
            solve(terminal, terminal, 1)
        assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("channel", "scale"),
    [(np.ones((5, 4, 2), "i2"), 1.0), (np.ones((5, 4, 2), complex), None), ([[1, 0]] * 3, None)],
)
def test_other_channels_get_no_warning(channel, scale):
    terminal = Terminal(channel, 10, 1, 0, channel_scale=scale)
    with warnings.catch_warnings(action="error"):
        assert np.all(relayd.solve(terminal, terminal, 1).status == Status.OK)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("dead", [0, 2])
@pytest.mark.parametrize("matrices", [slice(None), 0], ids=["for each row", "for the slot"])
def test_a_row_is_solved_without_its_dead_antenna(solvers, dtype, dead, matrices):
    rng = np.random.default_rng(3)
    live = np.arange(4) != dead
    channels = (rayleigh(rng, 2, 40, 4) * live).astype(dtype)
    covariance = (interference(rng, 40, 4, 10) * np.outer(live, live)).astype(dtype)[matrices]
    without = relayd.solve(
        *(Terminal(h[:, live], 100, 1, 10) for h in channels),
        relay_noise_covariance=covariance[..., live, :][..., live],
    )
    assert np.all(without.status == Status.OK)
    channels[1, 7, dead] = 1
    terminals = [Terminal(h, 100, 1, 10) for h in channels]
    others = np.arange(40) != 7
    for solve in solvers:
        solution = solve(*terminals, relay_noise_covariance=covariance)
        np.testing.assert_array_equal(solution.status, np.where(others, Status.OK, Status.INVALID))
        np.testing.assert_allclose(solution.power_watts[others], without.power_watts[others], 1e-5)
        assert not solution.matrix[:, dead].any()
        assert not solution.matrix[:, :, dead].any()
        sinrs = physics.sinrs_db(solution.matrix, *terminals, covariance)
        assert sinrs[:, others].min() > 10 - COMPLEX64_TOLERANCE_DB
