"""The sets of options that the tests, the benchmarks and docs/performance.md call by name."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from relayd.model.arguments import make_slot

from .radios import in_16_bits
from .slots import CSI_ERROR, HOSTILE_KINDS, KINDS, hard_slot

_RADIO = ("downlinks", "covariances", "16 bits")
_ROBUST = (*_RADIO, "errors")
OPTION_SETS = {
    "plain": (),
    "fixed point": ("16 bits",),
    "errors": ("errors",),
    "best effort": ("row limit", "best effort"),
    "slot share": ("slot limit", "share"),
    "antenna mute": ("antenna limits",),
    "radio": _RADIO,
    "radio share": (*_RADIO, "antenna limits", "row limit", "share"),
    "radio maximize": (*_RADIO, "antenna limits", "maximize"),
    "robust": _ROBUST,
    "robust best effort": (*_ROBUST, "row limit", "best effort"),
    "robust slot share": (*_ROBUST, "slot limit", "share"),
    "full share": (*_ROBUST, "antenna limits", "share"),
    "full maximize": (*_ROBUST, "antenna limits", "maximize"),
    "full mute": (*_ROBUST, "antenna limits"),
    "full mute, row limit": (*_ROBUST, "antenna limits", "row limit"),
    "full mute, free sign": (*_ROBUST, "antenna limits", "row limit", "best effort", "free sign"),
}
EVERY_KIND = (*KINDS, *HOSTILE_KINDS)


class Case(NamedTuple):
    scenario: tuple
    options: dict[str, Any]

    def flattened(self, **more_options):
        *terminals, noise = self.scenario
        options = self.options | more_options
        if np.iscomplexobj(noise):
            return make_slot(*terminals, None, relay_noise_covariance=noise, **options)[0]
        return make_slot(*terminals, noise, **options)[0]


def case(name, kind="ordinary", rows=273, seed=0, antennas=4, over_db=-1.0):
    """The shared limits are `over_db` above what the slot needs."""
    parts = OPTION_SETS[name]
    csi_error = CSI_ERROR if "errors" in parts else 0.0
    slot = hard_slot(kind, rows, antennas, seed, csi_error, "covariances" in parts)
    scenario = slot.scenario
    if "16 bits" in parts:
        scenario = in_16_bits(scenario)
    else:
        scenario = (*(replace(t, channel=t.channel.astype("F")) for t in scenario[:2]), scenario[2])
    limits = slot.limits(over_db)
    if "maximize" in parts:
        limits = np.minimum(limits, slot.total_watts)
    options = {
        "16 bits": {"matrix_format": "q15", "return_gains": True},
        "row limit": {"max_power_watts": slot.median_watts * (1 if "best effort" in parts else 2)},
        "slot limit": {"max_slot_power_watts": slot.total_watts * 10 ** (over_db / 10)},
        "antenna limits": {"max_antenna_power_watts": limits},
        "best effort": {"best_effort": True},
        "free sign": {"robust_method": "free_sign"},
        "share": {"slot_policy": "share"},
        "maximize": {"slot_policy": "maximize"},
    }
    return Case(scenario, {k: v for part in parts for k, v in options.get(part, {}).items()})


def mixed_cases(name, count, rows=273, seed=0):
    """Slots of every kind in turn, with limits from 3 dB under the need to 5 dB over."""
    rng = np.random.default_rng(seed)
    return [
        case(name, EVERY_KIND[number % len(EVERY_KIND)], rows, seed + number, over_db=over_db)
        for number, over_db in enumerate(rng.uniform(-3, 5, count))
    ]
