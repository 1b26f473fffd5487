"""The tables of mistakes in docs/integration.md are true, and tell each from the right answer."""

import re
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from relayd import Status, Terminal
from tests.support.needs import ROOT
from tests.support.physics import sinrs_db

PAGE = (ROOT / "docs" / "integration.md").read_text(encoding="utf-8")


def same(*arrays):
    return arrays


# What each does to the channels that it sends, and to the matrix that it gets.
CONTROLLERS = {
    "Everything right": (same, lambda a: a),
    "Conjugates the channels": (lambda h1, h2: (h1.conj(), h2.conj()), lambda a: a),
    "Conjugates the matrix": (same, np.conj),
    "Conjugates only terminal 1's channel": (lambda h1, h2: (h1.conj(), h2), lambda a: a),
    "Conjugates only terminal 2's channel": (lambda h1, h2: (h1, h2.conj()), lambda a: a),
    "Transposes the channels (antennas first)": (lambda h1, h2: (h1.T, h2.T), lambda a: a),
    "Transposes the matrix (column by column)": (same, np.transpose),
    "Takes the matrix's conjugate transpose": (same, lambda a: a.conj().T),
    "Swaps the channels' I and Q": (lambda h1, h2: (1j * h1.conj(), 1j * h2.conj()), lambda a: a),
    "Swaps the two terminals' channels": (lambda h1, h2: (h2, h1), lambda a: a),
}
# What each sends in place of the two downlinks and the covariance.
REAL_RADIOS = {
    "Sends both correctly": same,
    "Conjugates or transposes R": lambda g1, g2, r: (g1, g2, r.conj()),
    "Sends only the diagonal of R": lambda g1, g2, r: (g1, g2, np.diag(r.diagonal())),
    "Sends the inverse of R": lambda g1, g2, r: (g1, g2, np.linalg.inv(r)),
    "Leaves out the downlinks": lambda g1, g2, r: (None, None, r),
    "Conjugates the downlinks": lambda g1, g2, r: (g1.conj(), g2.conj(), r),
    "Swaps the two downlinks": lambda g1, g2, r: (g2, g1, r),
}


def cells(heading):
    """The rest of the table row that starts with `heading`."""
    (row,) = re.findall(rf"^\| {re.escape(heading)} \| (.*) \|$", PAGE, re.MULTILINE)
    return row.replace("−", "-").split(" | ")


def documented(controller):
    return np.array([complex(cell) for cell in cells(controller)])


def scenario(h1, h2):
    values = [cells(heading) for heading in ("Transmit power", "Noise", "SINR target")]
    first, second = ([float(row[i].split()[0]) for row in values] for i in (0, 1))
    return Terminal(h1, *first), Terminal(h2, *second), 0.5


def vectors(heading):
    return np.array([cell.split(", ") for cell in cells(heading)]).astype(np.complex64)


def observe_real_radio(client, controller):
    terminals = scenario(*vectors("Channel, row 0"))[:2]
    downlinks = vectors("Downlink")
    covariance = np.array([documented(f"R, row {row}") for row in (0, 1)])

    def with_downlinks(*gains):
        return [replace(t, downlink=g) for t, g in zip(terminals, gains, strict=True)]

    g1, g2, sent = REAL_RADIOS[controller](*downlinks, covariance)
    solution = client.solve(*with_downlinks(g1, g2), relay_noise_covariance=sent)
    assert solution.status == Status.OK
    sinrs = sinrs_db(solution.matrix, *with_downlinks(*downlinks), covariance)
    return solution.matrix[0, 1], *sinrs


def observe(client, controller):
    if controller in REAL_RADIOS:
        return observe_real_radio(client, controller)
    h1, h2 = np.stack([vectors(f"Channel, row {row}") for row in (0, 1)], axis=1)
    pack, unpack = CONTROLLERS[controller]
    solution = client.solve(*scenario(*pack(h1, h2)))
    assert list(solution.status) == [Status.OK, Status.OK]
    matrix = unpack(solution.matrix[0])
    return matrix[0, 1], *sinrs_db(matrix, *scenario(h1[0], h2[0]))


@pytest.mark.parametrize("controller", CONTROLLERS | REAL_RADIOS)
def test_the_table_holds_what_the_daemon_gives(client, controller):
    entry, *sinrs = observe(client, controller)
    expected = documented(controller)
    assert entry == pytest.approx(expected[0], abs=1e-4)
    assert sinrs == pytest.approx(expected[1:].real, abs=0.005)


@pytest.mark.parametrize(
    ("right", "mistake"),
    [(right, mistake) for right, *mistakes in (CONTROLLERS, REAL_RADIOS) for mistake in mistakes],
)
def test_each_mistake_changes_the_matrix_and_misses_a_target(right, mistake):
    change = documented(mistake) - documented(right)
    assert abs(change[0]) > 0.01
    assert min(change[1:].real) < -1


def test_only_the_two_conjugations_look_alike():
    alike = [
        pair
        for pair in combinations(CONTROLLERS | REAL_RADIOS, 2)
        if np.allclose(*map(documented, pair), rtol=0, atol=0.02)
    ]
    assert alike == [("Conjugates the channels", "Conjugates the matrix")]
