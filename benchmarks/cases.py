"""The requests that are timed: one fading carrier, with the options that controllers turn on."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import relayd
from relayd.study.channels import fading_slots
from tests.support.radios import in_16_bits, interference, miscalibrated
from tests.support.scenarios import edited

ROWS, CSI_ERROR = 3276, 0.05
# What release 1.0.0 can solve too, and what it cannot.
IDEAL = (
    "plain",
    "16-bit in, Q15 out",
    "best effort",
    "robust",
    "all of those, with gains and a slot limit",
)
REAL = (
    "a downlink and a covariance for each row",
    "a binding antenna limit",
    "everything",
    "plain, with 16 antennas",
    "a shared slot limit",
)


class Case(NamedTuple):
    scenario: tuple
    options: dict[str, Any]


def cases(rows: int = ROWS) -> dict[str, Case]:
    slot, rng = next(fading_slots(rows)), np.random.default_rng(0)
    uncertain = edited(slot, csi_error=lambda _: CSI_ERROR)
    plain = relayd.solve(*slot, max_antenna_power_watts=1e300)
    cheapest = plain.power_watts[plain.status == relayd.Status.OK].min()
    real = (
        *(replace(t, downlink=t.downlink.astype("F")) for t in miscalibrated(slot, rng)[:2]),
        None,
    )
    noise = {"relay_noise_covariance": interference(rng, rows, 4, 10.0)}

    # The row limit leaves about half of the rows to best effort, and the slot's takes a fifth.
    options = {"matrix_format": "q15", "return_gains": True, "best_effort": True}
    limited = options | {"max_power_watts": float(np.median(relayd.solve(*uncertain).power_watts))}
    total = relayd.solve(*uncertain, **limited).power_watts.sum()
    everything = in_16_bits(edited(real, csi_error=lambda _: CSI_ERROR))
    loads = relayd.solve(*everything, **limited, **noise, max_antenna_power_watts=1e300)
    shared = {
        "max_antenna_power_watts": np.full(4, 0.8 * loads.antenna_power_watts.mean()),
        "slot_policy": "share",
    }
    # Halfway, in dB, from the hottest antenna to an even share.
    antenna_limit = np.sqrt(plain.antenna_power_watts.max() * plain.antenna_power_watts.mean())
    every = (
        Case(slot, {}),
        Case(in_16_bits(slot), {"matrix_format": "q15"}),
        Case(slot, {"best_effort": True, "max_power_watts": 0.9 * float(cheapest)}),
        Case(uncertain, {}),
        Case(in_16_bits(uncertain), limited | {"max_slot_power_watts": 0.8 * float(total)}),
        Case(real, noise),
        Case(slot, {"max_antenna_power_watts": antenna_limit}),
        Case(everything, limited | noise | shared),
        Case(next(fading_slots(rows, 16)), {}),
        Case(
            slot,
            {"max_slot_power_watts": 0.8 * plain.antenna_power_watts.sum(), "slot_policy": "share"},
        ),
    )
    return dict(zip((*IDEAL, *REAL), every, strict=True))
