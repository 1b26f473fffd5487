"""The closed-loop example on the link of `make link`, with Jakes fading in place of Sionna's."""

from dataclasses import replace

import numpy as np
import pytest

import relayd
from benchmarks import link_relays as relays
from benchmarks import link_simulator as link
from examples.python.closed_loop import Controller, predict
from relayd.study.channels import rayleigh

DROPS = 12
BITS = np.random.default_rng(0).integers(0, 2, (DROPS, *link.BITS_SHAPE))


def jakes_fading(rng, speed, slots, taps=12):
    """Taps that decay exponentially. Rays reach each from all sides, unlike CDL-C's."""
    delays = np.arange(taps) * link.DELAY_SPREAD_SECONDS / 2
    profile = np.exp(-delays / link.DELAY_SPREAD_SECONDS)
    rays = rayleigh(rng, taps, link.ANTENNAS, 16)
    doppler_hertz = speed / 3e8 * link.CARRIER_HERTZ * np.cos(rng.uniform(0, np.pi, rays.shape))
    turns = np.multiply.outer(np.arange(slots) * link.SLOT_SECONDS, doppler_hertz)
    gains = np.sum(rays * np.exp(2j * np.pi * turns), axis=-1)
    return gains * np.sqrt(profile / profile.sum() / rays.shape[-1])[:, None], delays


def drops_of(scene, fading=jakes_fading):
    rng = np.random.default_rng(1)
    return [link.draw(scene, fading, rng) for _ in range(DROPS)]


@pytest.fixture(scope="module")
def moving():
    return drops_of(link.Scene(speed_kmh=30))


@pytest.fixture(scope="module")
def outcome(moving):
    return link.simulate(moving, BITS, Controller)


def test_a_link_with_no_impairment_delivers_what_relayd_reports():
    drops = drops_of(link.Scene(0), lambda *motion: jakes_fading(*motion, taps=1))
    for n, drop in enumerate(drops):
        calibration = drop.downlinks[0, 0] / drop.uplinks[0, 0]
        drops[n] = drop._replace(
            radio=replace(drop.radio, calibration=calibration),
            observations=[(drop.uplinks, noise) for _, noise in drop.observations],
        )
    ideal = link.simulate(drops, BITS, Controller, back_off_db=np.inf, has_true_gains=True)
    reported, delivered = ideal.sinrs_db()
    assert delivered == pytest.approx(reported, abs=0.2)
    assert ideal.hottest_antenna_db() == pytest.approx(0, abs=0.2)


def test_at_30_kmh_the_controller_keeps_to_its_limit_and_near_its_report(moving, outcome):
    assert np.median(outcome.hottest_antenna_db()) == pytest.approx(0, abs=0.3)
    reported, delivered = outcome.sinrs_db()
    assert delivered == pytest.approx(reported, abs=1)


def test_csi_error_corrects_the_report_and_costs_the_link_little(moving, outcome):
    reported, delivered = link.simulate(moving, BITS, relays.Trusting).sinrs_db()
    assert reported > delivered + 2
    assert outcome.sinrs_db()[1] > delivered - 0.3


@pytest.mark.parametrize(
    "rival", [relays.simple_recipe, relays.Unpredicted, relays.matched_filter, relays.told_gains]
)
def test_at_30_kmh_the_controller_beats_its_rivals(moving, outcome, rival):
    assert outcome.sinrs_db()[1] > link.simulate(moving, BITS, rival).sinrs_db()[1] + 2


def test_paths_with_steady_dopplers_are_predicted_exactly():
    paths = rayleigh(np.random.default_rng(2), 3, 48 * 4)
    turns = np.outer(np.arange(44), [0.05, -0.02, 0.11])
    channel = (np.exp(2j * np.pi * turns) @ paths).reshape(44, 48, 4)
    np.testing.assert_allclose(predict(channel[:40], 4)[0], channel[43], atol=1e-3)


def test_what_cannot_be_predicted_is_reported_as_error():
    noise = rayleigh(np.random.default_rng(3), 40, 48, 4)
    predicted, error = predict(noise, 4)
    assert error == pytest.approx(noise[0].size, rel=0.1)
    assert np.linalg.norm(predicted) ** 2 < 0.1 * error


def test_it_serves_from_the_first_slot_with_a_short_last_group_and_a_daemon(moving, daemon):
    radio = moving[0].radio
    with relayd.Client(daemon.address) as client, client.stream() as stream:
        local, remote = Controller(radio), Controller(radio, stream.solve)
        for estimates, noise in moving[0].observations[:8]:
            for controller in (local, remote):
                controller.observe(estimates[:, :60], noise[:60])
            solution = remote.solve()
            np.testing.assert_array_equal(solution.matrix, local.solve().matrix)
            assert remote.forward(solution, np.ones((60, 4, 1))).any(axis=1).all()


def test_a_silent_terminal_mutes_the_relay(moving):
    controller = Controller(moving[0].radio)
    for estimates, noise in moving[0].observations:
        controller.observe(estimates * [[[1]], [[0]]], noise)
    assert not controller.solve().matrix.any()


@pytest.mark.parametrize("fill", [0, np.nan])
def test_null_tones_take_no_power_and_mute_no_other(moving, fill):
    drop = moving[0]
    tones = np.arange(link.SUBCARRIERS)[:, None]
    is_null = (tones < 36) | (tones == 144)
    controller = Controller(drop.radio)
    for observation in drop.observations:
        controller.observe(*(np.where(is_null, fill, each) for each in observation))
    solution = controller.solve()
    assert solution.status[0] == relayd.Status.SKIPPED
    assert solution.matrix[1:].any(axis=(1, 2, 3)).all()
    signals = np.sqrt(drop.radio.tx_power_watts) * drop.uplinks.transpose(1, 2, 0)
    noise = drop.relay_noise / np.sqrt(drop.relay_noise.shape[-1])
    sent = controller.forward(solution, np.concatenate([signals, noise], axis=-1))
    assert not sent[is_null[:, 0]].any()
    watts = np.sum(np.abs(sent[~is_null[:, 0]]) ** 2, axis=-1)
    # The half-empty group spends a row's power on the tones that it has.
    assert 10 * np.log10(watts[:12].sum() / solution.power_watts[1]) == pytest.approx(0, abs=1.5)


def test_a_slot_with_no_pilots_costs_little(moving, outcome):
    def with_a_gap(drop):
        observations = list(drop.observations)
        observations[20] = tuple(np.full_like(each, np.nan) for each in observations[20])
        return drop._replace(observations=observations)

    gapped = link.simulate([with_a_gap(drop) for drop in moving], BITS, Controller)
    assert gapped.sinrs_db()[1] > outcome.sinrs_db()[1] - 0.5
    assert gapped.hottest_antenna_db().max() < outcome.hottest_antenna_db().max() + 0.5
