"""relayd.Client gives what the library gives."""

import pickle
import socket
from dataclasses import replace

import grpc
import numpy as np
import pytest

import relayd
from relayd import Status, Terminal
from relayd.study.channels import fading_slots, family
from tests.support.daemon import channels

PAPER = family("paper", 60)
H1, H2 = channels(6)
PAIRS = np.random.default_rng(0).integers(-3000, 3000, (2, 5, 4, 2))
ROBUST = (replace(PAPER[0], csi_error=0.05), replace(PAPER[1], csi_error=np.linspace(0, 1, 60)), 1)


def plain(h1, h2, **values):
    return Terminal(h1, 10, 1, 10, **values), Terminal(h2, 10, 1, 10, **values), 1


CALLS = {
    "one pair": (plain([1, 2j], [2, -1]), {}),
    "one infeasible pair": (plain([0, 0], [2, -1]), {}),
    "one masked pair": (plain([1, 2j], [2, -1]), {"active": False}),
    "complex64": (next(fading_slots(273)), {}),
    "values for each row": (family("physical", 100), {"method": "exact"}),
    "a grid that broadcasts": (plain(H1.reshape(2, 3, 4), H2[0]), {"active": [True, False, True]}),
    "big-endian and strided": (plain(H1.astype(">c16")[::2], H2[::-2]), {}),
    "a bad row": (plain(np.where(np.eye(6, 4), np.nan, H1), H2), {}),
    "no rows": (plain(H1[:0], H2[:0]), {"return_gains": True}),
    "mrr_mrt": (PAPER, {"method": "mrr_mrt"}),
    "no iterations": (PAPER, {"iterations": 0}),
    "robust": (ROBUST, {}),
    "robust by scaling": (ROBUST, {"robust_method": "scale", "ignore_echo": True}),
    "limits": (PAPER, {"max_power_watts": np.linspace(5, 50, 60), "max_slot_power_watts": 200}),
    "best effort": (PAPER, {"max_power_watts": 10, "best_effort": True}),
    "16-bit in": (plain(*PAIRS, channel_scale=np.linspace(1e-3, 2e-3, 5)), {}),
    "a scale of one": (plain(*PAIRS, channel_scale=1), {"matrix_format": "complex64"}),
    "Q15 and gains": (PAPER, {"matrix_format": "q15", "return_gains": True}),
    "one pair as Q15": (plain([1, 2j], [2, -1]), {"matrix_format": "q15", "return_gains": True}),
}


@pytest.fixture(params=["call", "stream"])
def remote(request, client):
    if request.param == "call":
        yield client
    else:
        with client.stream() as stream:
            yield stream


@pytest.mark.parametrize("name", CALLS)
def test_the_solution_is_the_librarys(remote, name):
    problem, options = CALLS[name]
    got, expected = remote.solve(*problem, **options), relayd.solve(*problem, **options)
    assert type(got.status) is type(expected.status)
    for field in ("status", "matrix", "matrix_scale", "gains"):
        np.testing.assert_array_equal(getattr(got, field), getattr(expected, field), strict=True)
    for field in ("power_watts", "gap_db", "sinr1_db", "sinr2_db"):
        values = getattr(got, field), getattr(expected, field)
        assert len({(np.shape(value), np.asarray(value).dtype) for value in values}) == 1
        np.testing.assert_allclose(*values, rtol=2**-23, atol=2**-149)
    assert got.matrix.flags.writeable


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (plain([1, 2], [1, 2, 3]), {}),
        (PAPER, {"method": "newton"}),
        ((*PAPER[:2], -90), {}),
        (PAPER, {"best_effort": True}),
        (PAPER, {"max_slot_power_watts": np.nan}),
    ],
)
def test_a_bad_call_raises_the_librarys_error_and_the_next_works(remote, problem, options):
    with pytest.raises(ValueError, match=r"\w") as expected:
        relayd.solve(*problem, **options)
    with pytest.raises(ValueError, match=r"\w") as caught:
        remote.solve(*problem, **options)
    assert str(caught.value) == str(expected.value)
    assert Status.OK in remote.solve(*PAPER).status


@pytest.mark.parametrize(
    ("rows", "antennas", "options", "words"),
    [
        (65537, 1, {}, "the most in one request is 65536"),
        (512, 64, {}, "send at most 511 rows"),
        (65536, 9, {"matrix_format": "q15"}, "the limit is 16 MiB"),
    ],
)
def test_a_call_past_a_limit_says_so_and_the_next_works(remote, rows, antennas, options, words):
    h = np.ones((rows, antennas))
    with pytest.raises(ValueError, match=words):
        remote.solve(*plain(h, h), **options)
    assert Status.OK in remote.solve(*PAPER).status


def test_a_response_may_be_larger_than_grpcs_default_limit(remote):
    assert remote.solve(*family("paper", 3276, antennas=16)).matrix.shape == (3276, 16, 16)


def test_a_daemon_that_does_not_answer_is_a_daemon_error():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        client = relayd.Client(f"127.0.0.1:{silent.getsockname()[1]}", timeout_seconds=0.1)
        for call in (lambda: client.solve(*PAPER), client.stream, client.is_serving):
            with pytest.raises(OSError, match="DEADLINE_EXCEEDED") as caught:
                call()
            copy = pickle.loads(pickle.dumps(caught.value))
            assert (copy.code, str(copy)) == (grpc.StatusCode.DEADLINE_EXCEEDED, str(caught.value))
        client.close()


def test_an_infinite_timeout_waits(remote):
    assert Status.OK in remote.solve(*PAPER, timeout_seconds=np.inf).status


def test_closing_the_client_closes_its_streams(daemon):
    with relayd.Client(daemon.address) as client:
        stream = client.stream()
    with pytest.raises(ValueError, match="the client is closed"):
        client.solve(*PAPER)
    with pytest.raises(relayd.DaemonError, match="CANCELLED"):
        stream.solve(*PAPER)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"address": "localhost"}, "address must be HOST:PORT or unix:PATH"),
        ({"address": "http://localhost:50051"}, "address must be HOST:PORT or unix:PATH"),
        ({"timeout_seconds": 0}, "timeout_seconds must be a positive number"),
        ({"timeout_seconds": np.nan}, "timeout_seconds must be a positive number"),
        ({"tls_cert": "cert.pem"}, "tls_cert and tls_key must be given together"),
        ({"tls_ca": "absent.pem"}, "cannot read absent.pem"),
    ],
)
def test_a_bad_client_is_refused_at_once(arguments, words):
    with pytest.raises(ValueError, match=words):
        relayd.Client(**arguments)
