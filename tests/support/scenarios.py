"""Small edits to a scenario, which is the tuple (terminal1, terminal2, relay noise)."""

from dataclasses import fields, replace

import numpy as np

import relayd
from relayd.study.channels import rayleigh

from .physics import sinrs_db

TOLERANCE_DB = {"complex128": 1e-6, "complex64": 1e-3, "q15": 1e-9}


def paper_scenario(rows, seed=0, antennas=4, csi_error=0.0):
    channels = rayleigh(np.random.default_rng(seed), 2, rows, antennas)
    return (*(relayd.Terminal(h, 10.0, 1.0, 10.0, csi_error) for h in channels), 1.0)


def edited(scenario, **edits):
    """Apply each function in `edits` to that field of both terminals."""
    *terminals, relay_noise = scenario
    return (
        *(
            replace(
                terminal, **{name: edit(getattr(terminal, name)) for name, edit in edits.items()}
            )
            for terminal in terminals
        ),
        relay_noise,
    )


def as_complex64(scenario):
    return edited(scenario, channel=lambda h: h.astype(np.complex64))


def select(scenario, index):
    def pick(value):
        return value[index] if np.ndim(value) else value

    terminals = edited(scenario, **{field.name: pick for field in fields(relayd.Terminal)})[:2]
    return (*terminals, pick(scenario[2]))


def margins_db(solution, scenario):
    """The smaller of the two SINRs over its target, recomputed from the delivered matrix."""
    first, second = sinrs_db(solution.complex_matrix(), *scenario)
    return np.minimum(first - scenario[0].sinr_target_db, second - scenario[1].sinr_target_db)


def db(ratio):
    return 10 * np.log10(ratio)


def assert_same_solution(actual, expected, index=...):
    for field in fields(relayd.Solution):
        wanted = getattr(expected, field.name)
        if wanted is None or isinstance(wanted, bool):
            assert getattr(actual, field.name) is wanted
        else:
            np.testing.assert_array_equal(
                getattr(actual, field.name), np.asarray(wanted)[index], field.name
            )
