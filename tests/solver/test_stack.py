"""The solver runs on a thread with a small stack, as a controller's threads often have."""

import subprocess
import sys

from tests.support.needs import ROOT

SCRIPT = """
import threading
import numpy as np
import relayd
from tests.support.radios import solve
from tests.support.slots import hard_slot

def solve_every_way():
    for antennas, real_radio in ((4, False), (4, True), (64, True)):
        for csi_error in (0.0, 0.05):
            slot = hard_slot("side by side", 9, antennas, 0, csi_error, real_radio)
            limits = {"max_antenna_power_watts": slot.limits(-2), "matrix_format": "q15"}
            for options in (
                {"method": "exact"},
                limits | {"slot_policy": "share", "robust_method": "free_sign"},
                limits | {"best_effort": True, "max_power_watts": 5.0},
            ):
                assert solve(slot.scenario, **options).power_watts.any()
    print("solved")

relayd.solve
threading.stack_size(128 * 1024)
threading.Thread(target=solve_every_way).start()
"""


def test_every_option_and_64_antennas_fit_a_stack_of_128_kib():
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=ROOT, capture_output=True, text=True, check=False
    )
    assert (done.returncode, done.stdout) == (0, "solved\n"), done.stderr
