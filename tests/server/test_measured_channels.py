"""Every frame of every capture goes through a running daemon, and is checked from its bytes."""

import numpy as np
import pytest

from relayd import Status
from relayd.v1 import beamforming_pb2 as pb
from tests.support import physics
from tests.support.daemon import metric_changes, requests_total
from tests.support.needs import CAPTURES, measured_channels


def frame_requests(scenario, occupied, tones, masked):
    *terminals, relay_noise = scenario
    for frame, start in enumerate(range(0, len(occupied), tones)):
        first, second = (
            pb.SlotTerminal(
                channel=terminal.channel[start : start + tones].astype("<c8").tobytes(),
                tx_power_watts=[terminal.tx_power_watts],
                noise_watts=[terminal.noise_watts],
                sinr_target_db=[terminal.sinr_target_db],
            )
            for terminal in terminals
        )
        yield pb.SolveSlotRequest(
            sequence=frame,
            antennas=terminals[0].channel.shape[1],
            format=pb.SAMPLE_FORMAT_CF32,
            terminal1=first,
            terminal2=second,
            relay_noise_watts=[relay_noise],
            active=occupied[start : start + tones].tobytes() if masked else b"",
        )


def expected_statuses(scenario, active):
    *terminals, relay_noise = scenario
    snrs = [
        t.tx_power_watts * physics.energy(physics.channel_of(t)) / relay_noise for t in terminals
    ]
    status = np.where(np.minimum(*snrs) > 10, Status.OK, Status.INFEASIBLE)
    status[~np.isfinite(snrs[0] + snrs[1])] = Status.INVALID
    return np.where(active, status, Status.SKIPPED)


@pytest.mark.parametrize("masked", [True, False], ids=["occupied", "junk too"])
@pytest.mark.parametrize("name", CAPTURES)
def test_every_frame_meets_its_targets_and_the_metrics_agree(daemon, stub, name, masked):
    scenario, occupied, tones = measured_channels(name)
    frames, antennas = len(occupied) // tones, scenario[0].channel.shape[1]
    with metric_changes(daemon) as rose:
        responses = list(stub.StreamSlots(frame_requests(scenario, occupied, tones, masked)))

    def joined(field, dtype):
        return np.frombuffer(b"".join(getattr(response, field) for response in responses), dtype)

    assert [(r.sequence, r.error) for r in responses] == [(frame, "") for frame in range(frames)]
    status, power = joined("status", np.uint8), joined("power_watts", "<f4")
    matrices = joined("matrices", "<c8").reshape(-1, antennas, antennas)
    np.testing.assert_array_equal(status, expected_statuses(scenario, occupied | (not masked)))
    ok = status == Status.OK
    assert ok[occupied].mean() > 0.9
    assert np.isfinite(matrices).all()
    assert not matrices[~ok].any()

    sinrs = physics.sinrs_db(matrices, *scenario)[:, ok]
    assert sinrs.min() >= 10 - 0.001
    reported = [joined("sinr1_db", "<f4")[ok], joined("sinr2_db", "<f4")[ok]]
    np.testing.assert_allclose(reported, sinrs, atol=0.001, rtol=0)
    np.testing.assert_allclose(power[ok], physics.power_watts(matrices, *scenario)[ok], rtol=1e-5)

    assert rose[requests_total("StreamSlots", "OK")] == frames
    assert rose['relayd_request_duration_seconds_count{rpc="StreamSlots"}'] == frames
    assert rose["relayd_solve_duration_seconds_count"] == frames
    for each in Status:
        assert rose[f'relayd_rows_total{{status="{each.name.lower()}"}}'] == np.sum(status == each)
    for histogram in ("transmit_power_watts", "sinr_margin_db", "gap_db"):
        assert rose[f"relayd_{histogram}_count"] == ok.sum()
    for watts in (0.01, 0.1, 1.0):
        below = rose[f'relayd_transmit_power_watts_bucket{{le="{watts}"}}']
        assert below == np.sum(power[ok].astype(float) <= watts)
    assert rose['relayd_sinr_margin_db_bucket{le="-0.001"}'] == 0
