"""A column vector is solved as rows of one antenna, which is seldom what its author meant."""

import warnings

import numpy as np
import pytest

import relayd
from tests.captures.files import channels, save_npz
from tests.cli.test_replay import FLAGS
from tests.support.commands import run_relayd


def problem(*shape, target_db=0.0):
    return *(relayd.Terminal(h, 1, 0.01, target_db) for h in channels(*shape)), 0.01


def test_the_result_is_the_same_and_the_warning_names_the_callers_line(client):
    expected = relayd.solve(*problem(4, 1, 1)).matrix[:, 0]
    for solver in (relayd, client):
        with pytest.warns(UserWarning, match="4 rows of 1 antenna.*column vectors") as caught:
            solution = solver.solve(*problem(4, 1))
        assert [warning.filename for warning in caught] == [__file__]
        np.testing.assert_array_equal(solution.matrix, expected)


@pytest.mark.parametrize("shape", [(2, 1), (64, 1), (3, 4, 1)])
def test_few_rows_of_one_antenna(shape):
    with pytest.warns(UserWarning, match="column vectors"):
        relayd.solve(*problem(*shape))


def test_a_column_of_integer_pairs():
    terminal = relayd.Terminal(np.ones((4, 1, 2), np.int16), 1, 0.01, 0, channel_scale=1)
    with pytest.warns(UserWarning, match="column vectors of 4 antennas"):
        relayd.solve(terminal, terminal, 0.01)


@pytest.mark.filterwarnings("error")
def test_other_shapes_get_no_warning():
    for shape in [(65, 1), (1, 1), (1,), (0, 1), (4, 1, 1), (1, 4), (4, 2)]:
        relayd.solve(*problem(*shape))
    relayd.solve(*problem(1, target_db=np.arange(4.0)))


def test_a_command_with_one_antenna_gets_no_warning(tmp_path):
    h1, h2 = channels(4, 1)
    path = save_npz(tmp_path, h1=h1, h2=h2)
    with warnings.catch_warnings(action="error"):
        assert run_relayd("replay", path, *FLAGS, "--axes", "rows,antennas").code == 0
