import inspect
import io
import json
import re

import numpy as np
import pytest

import relayd
from relayd import Terminal
from relayd.cli.options.problem_flags import RELAY_FLAGS, TERMINAL_FLAGS
from relayd.model.arguments import Options
from tests.support import physics
from tests.support.commands import run_relayd

H1, H2 = np.array([1 + 2j, -1j, 3]), np.array([-2 + 1j, 1, 1 + 1j])
CHANNELS = ["--h1", "1+2i, -i, 3", "--h2", "-2+1j,1,1+1j"]
VALUES = "--tx-power-watts 30dBm --noise-watts -10dBW --relay-noise-watts 50mW --sinr-target-db 10"
FLAGS = [*CHANNELS, *VALUES.split()]
SCENARIO = Terminal(H1, 1, 0.1, 10), Terminal(H2, 1, 0.1, 10), 0.05
SHARED = {"tx_power_watts": "30dBm", "noise_watts": 0.1, "sinr_target_db": 10}
PROBLEM = {
    "terminal1": {"channel": ["1+2i", [0, -1], 3], **SHARED},
    "terminal2": {"channel": "-2+1j 1 1+1j", **SHARED},
    "relay_noise_watts": 0.05,
}


def solved(*words, code=0):
    outcome = run_relayd("solve", *words, "--json")
    assert (outcome.code, outcome.err) == (code, "")
    return json.loads(outcome.out, parse_constant=pytest.fail)


def joined(pairs):
    return np.array(pairs) @ [1, 1j]


def test_the_printed_matrix_has_the_printed_power_and_meets_each_target():
    result = solved(*FLAGS, "--terminal2-sinr-target-db", "-3dB", "--terminal1-noise-watts", "0.2")
    keys = "status detail matrix power_watts gap_db sinr1_db sinr2_db is_time_limited"
    assert " ".join(result) == keys
    scenario = Terminal(H1, 1, 0.2, 10), Terminal(H2, 1, 0.1, -3), 0.05
    matrix = joined(result["matrix"])
    assert physics.sinrs_db(matrix, *scenario) == pytest.approx([10, -3], abs=1e-6)
    assert physics.power_watts(matrix, *scenario) == pytest.approx(result["power_watts"])


@pytest.mark.parametrize(("seconds", "is_cut_short"), [(1e-9, True), (60, False)])
def test_a_result_says_whether_the_time_limit_cut_it_short(daemon, seconds, is_cut_short):
    limits = "--max-antenna-power-watts", 0.1, "--slot-policy", "maximize"
    words = *FLAGS, *limits, "--time-limit-seconds", seconds
    for place in ((), ("--daemon", daemon.address)):
        result = json.loads(run_relayd("solve", *words, *place, "--json").out)
        assert result["is_time_limited"] is is_cut_short
        assert 0 < physics.antenna_watts(joined(result["matrix"]), *SCENARIO).max() <= 0.1
        assert ("cut short" in run_relayd("solve", *words, *place).out) == is_cut_short


def test_the_readable_matrix_is_good_enough_to_copy():
    code, out, _ = run_relayd("solve", *FLAGS)
    assert (code, out.splitlines()[0]) == (0, "status  OK")
    matrix = np.array([complex(cell) for cell in re.findall(r"\S+j", out)]).reshape(3, 3)
    assert physics.sinrs_db(matrix, *SCENARIO) == pytest.approx([10, 10], abs=1e-3)


def test_fixed_point_in_and_out():
    flags = [*FLAGS, "--channel-scale", 0.5, "--matrix-format", "q15", "--return-gains"]
    result = solved(*flags)
    matrix = joined(result["matrix"]) * result["matrix_scale"] / 32768
    h = np.array([H1, H2]) / 2
    scenario = Terminal(h[0], 1, 0.1, 10), Terminal(h[1], 1, 0.1, 10), 0.05
    assert physics.sinrs_db(matrix, *scenario) == pytest.approx([10, 10], abs=0.01)
    np.testing.assert_allclose(joined(result["gains"]), h @ matrix @ h.T, atol=1e-9)
    assert "{}{:+}j".format(*result["matrix"][0][0]) in run_relayd("solve", *flags).out


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_json_from_a_file_or_a_pipe_equals_flags(tmp_path, monkeypatch, encoding):
    data = json.dumps(PROBLEM).encode(encoding)
    (tmp_path / "p.json").write_bytes(data)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(data)))
    assert solved(tmp_path / "p.json") == solved("-") == solved(*FLAGS)


def test_gains_may_be_written_as_for_the_rpc(tmp_path):
    first = {"channel": [{"re": 1, "im": 2}, {"im": -1}, {"re": 3}], **SHARED}
    (tmp_path / "p.json").write_text(json.dumps({**PROBLEM, "terminal1": first}))
    assert solved(tmp_path / "p.json") == solved(*FLAGS)


def test_a_missing_file_is_named_plainly():
    outcome = run_relayd("solve", "absent.json")
    assert outcome.err == "relayd solve: absent.json: No such file or directory\n"


def test_flags_override_the_file(tmp_path):
    (tmp_path / "p.json").write_text(json.dumps({**PROBLEM, "max_power_watts": "1nW"}))
    assert solved(tmp_path / "p.json", code=3)["status"] == "OVER_POWER_LIMIT"
    result = solved(tmp_path / "p.json", "--max-power-watts", "1kW", "--sinr-target-db", 7)
    assert [result["sinr1_db"], result["sinr2_db"]] == pytest.approx([7, 7], abs=1e-6)


def test_a_daemon_gives_the_same_answer(daemon):
    def requests():
        return sum(n for name, n in daemon.scrape().items() if name.startswith("relayd_rows_total"))

    before = requests()
    remote, local = solved(*FLAGS, "--daemon", daemon.address), solved(*FLAGS)
    assert requests() == before + 1
    np.testing.assert_allclose(remote["matrix"], local["matrix"], atol=1e-12)
    assert remote["power_watts"] == pytest.approx(local["power_watts"], rel=1e-6)


def test_a_daemon_that_is_not_there(tmp_path):
    address = f"unix:{tmp_path}/none"
    code, out, err = run_relayd("solve", *FLAGS, "--daemon", address, "--timeout-seconds", 0.2)
    assert (code, out) == (1, "")
    assert address in err


def test_an_infeasible_problem_names_the_terminal_and_a_target_that_works():
    flag = "--terminal2-sinr-target-db"
    code, out, _ = run_relayd("solve", *FLAGS, flag, 40)
    assert code == 3
    highest = float(re.search(r"terminal 2 cannot reach 40 dB.*below (\S+) dB", out)[1])
    assert solved(*FLAGS, flag, highest)["status"] == "OK"
    beyond = solved(*FLAGS, flag, highest + 0.02, code=3)
    assert (beyond["status"], beyond["sinr1_db"]) == ("INFEASIBLE", None)


def test_best_effort_prints_its_matrix_but_is_not_success():
    code, out, _ = run_relayd("solve", *FLAGS, "--max-power-watts", "1mW", "--best-effort")
    assert code == 3
    assert re.search(r"BEST_EFFORT.*power   \S+ W \(-?0.00 dBm\).*matrix", out, re.DOTALL)


def test_every_argument_of_the_library_has_a_flag():
    assert {*RELAY_FLAGS, "active"} == {*Options.__annotations__, "relay_noise_watts"}
    assert {*TERMINAL_FLAGS, "channel", "downlink"} == set(inspect.signature(Terminal).parameters)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "missing --h1"),
        ([*CHANNELS, "--terminal1-noise-watts", 1], "--tx-power-watts, --terminal2-noise-watts"),
        ([*FLAGS, "--noise-watts", -90], "for decibels write -90dBm"),
        ([*FLAGS, "--noise-watts", 0], "noise_watts must be positive"),
        ([*FLAGS, "--h1", "1,2"], "2 antennas but"),
        ([*FLAGS, "--tls-ca", "ca.pem"], "need --daemon"),
        ([*FLAGS, "--best-effort"], "needs max_power_watts"),
        ([*FLAGS, "--iterations", 1.5], "not a whole number"),
        ([*FLAGS, "--channel-scale", 1, "--h1", "1,2,0.5"], "16-bit integers, not 0.5"),
        ([*FLAGS, "--channel-scale", 1, "--h1", "1,2,32768"], "16-bit integers, not 32768"),
    ],
)
def test_bad_flags(words, message):
    code, out, err = run_relayd("solve", *words)
    assert (code, out) == (2, "")
    assert message in err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{,}", "not valid JSON"),
        ("// run 3\n{}", "where it has '// run 3'"),
        ('{"method": ', "where it ends"),
        ("[" * 100_000, "not valid JSON"),
        (" " * 2**21, "over 1 MiB"),
        ("[]", "must be an object"),
        ('{"max_power": 1}', "unknown key 'max_power'"),
        ('{"method": "cg", "method": "exact"}', "'method' appears twice"),
        ('{"best_effort": "false"}', "best_effort: 'false' is not true or false"),
        ('{"terminal1": {"noise_watts": true}}', "terminal1.noise_watts: 'true' is not a power"),
        ('{"terminal2": {"channel": [[1, 2, 3]]}}', "terminal2.channel: [1, 2, 3] is not a gain"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_json(tmp_path, text, message):
    (tmp_path / "p.json").write_text(text)
    code, out, err = run_relayd("solve", tmp_path / "p.json")
    assert (code, out) == (2, "")
    assert err.startswith(f"relayd solve: {tmp_path / 'p.json'}: ")
    assert message in err


def test_a_real_radio_from_flags_and_from_json(tmp_path):
    covariance = [[0.1, 0.02j, 0], [-0.02j, 0.2, 0], [0, 0, 0.05]]
    limits = [0.05, 1, 1]
    first = Terminal(H1, 1, 0.1, 10, downlink=[1j, 2, 0])
    expected = relayd.solve(
        first, SCENARIO[1], relay_noise_covariance=covariance, max_antenna_power_watts=limits
    )
    flags = ["--g1", "1j,2,0", "--max-antenna-power-watts", "50mW,1,1"]
    flags += ["--relay-noise-covariance", "0.1, 0.02j, 0; -0.02j, 0.2, 0; 0, 0, 0.05"]
    problem = PROBLEM | {"terminal1": PROBLEM["terminal1"] | {"downlink": ["1j", 2, 0]}}
    (tmp_path / "plain.json").write_text(json.dumps(PROBLEM))
    problem |= {"relay_noise_watts": None, "max_antenna_power_watts": ["50mW", 1, 1]}
    problem["relay_noise_covariance"] = [[0.1, [0, 0.02], 0], ["-0.02j", 0.2, 0], [0, 0, 0.05]]
    (tmp_path / "real.json").write_text(json.dumps(problem))
    for result in (solved(tmp_path / "plain.json", *flags), solved(tmp_path / "real.json")):
        np.testing.assert_allclose(joined(result["matrix"]), expected.matrix, 1e-9)
        np.testing.assert_allclose(result["antenna_power_watts"], expected.antenna_power_watts)
    assert "not both" in run_relayd("solve", *FLAGS, *flags).err
    assert "square matrix" in run_relayd("solve", *FLAGS, "--relay-noise-covariance", "1,2").err
