import re

import numpy as np

from relayd import Terminal
from relayd.cli import main
from relayd.study.channels import fading_slots
from tests.support import physics


def test_the_demo_shows_a_matrix_that_works_and_metrics_that_agree(capsys):
    assert main(["demo", "--slots", "20"]) == 0
    text = capsys.readouterr().out
    row = int(re.search(r"resource block (\d+) of the first slot", text)[1])
    matrix = np.array([complex(z) for z in re.findall(r"[+-][\d.]+[+-][\d.]+j", text)])
    terminals = (Terminal(t.channel[row], 10, 1, 10) for t in next(fading_slots(273))[:2])
    # The matrix is printed to four decimals.
    assert physics.sinrs_db(matrix.reshape(4, 4), *terminals, 1).min() > 10 - 0.01
    served = re.search(r"(\d+) OK", text)[1]
    assert f'relayd_rows_total{{status="ok"}} {served}\n' in text
    assert 'relayd_requests_total{code="OK",rpc="StreamSlots"} 20\n' in text


def test_it_needs_at_least_one_slot(capsys):
    assert main(["demo", "--slots", "0"]) == 2
    assert "--slots must be at least 1" in capsys.readouterr().err
