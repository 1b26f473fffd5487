"""Processes that time the solver of this tree, or of a release from git history."""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict
from pathlib import Path

import numpy as np

from tests.support.needs import ROOT
from tests.support.option_sets import Case
from tests.support.scenarios import edited

RELEASES = {"1.0.0": "a365c92", "1.1.0": "3f951ef", "1.2.0": "9abbe9f"}


def as_release_can(case: Case) -> Case:
    """In place of `maximize`, release 1.2.0 is given `share` with targets that are out of reach."""
    if case.options.get("slot_policy") != "maximize":
        return case
    scenario = edited(case.scenario, sinr_target_db=lambda target: target + 60)
    return Case(scenario, case.options | {"slot_policy": "share"})


def _request(case: Case) -> tuple:
    """In plain types, which every release can read."""
    *terminals, relay_noise = case.scenario
    fields = [{k: v for k, v in asdict(t).items() if v is not None} for t in terminals]
    if np.iscomplexobj(relay_noise):
        return fields, None, case.options | {"relay_noise_covariance": relay_noise}
    return fields, relay_noise, case.options


class Timer:
    """A process that imports relayd from `folder`, and times what it is sent on one core."""

    def __init__(self, folder: Path, **environment: str) -> None:
        self._process = subprocess.Popen(
            [sys.executable, Path(__file__).with_name("timer.py")],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | environment | {"PYTHONPATH": str(folder), "PYTHONSAFEPATH": "1"},
        )
        # Compiling may use every core, but timing must not move between them.
        self._is_pinned = False

    def _call(self, name: str, *arguments: object):
        pickle.dump((name, arguments), self._process.stdin)
        self._process.stdin.flush()
        result = pickle.load(self._process.stdout)
        if not self._is_pinned:
            os.sched_setaffinity(self._process.pid, {max(os.sched_getaffinity(0))})
            self._is_pinned = True
        return result

    def seconds_a_row(self, case: Case, other_work: str = "") -> float:
        return self._call("seconds_a_row", _request(case), other_work)

    def figures_under(self, scenario: tuple, each_options: list[dict]) -> list[tuple]:
        return self._call("figures_under", _request(Case(scenario, {})), each_options)

    def keep_slots(self, key: int, cases: list[Case]) -> None:
        self._call("keep_slots", key, [_request(case) for case in cases])

    def seconds_each_slot(self, key: int, is_exhaustive: bool) -> list[float]:
        return self._call("seconds_each_slot", key, is_exhaustive)

    def solver_seconds_each_slot(self, key: int) -> list[float]:
        return self._call("solver_seconds_each_slot", key)

    def close(self) -> None:
        self._process.communicate()


@contextmanager
def release_timer(version: str) -> Iterator[Timer]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASES[version], "relayd"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        with closing(Timer(Path(folder))) as timer:
            yield timer
