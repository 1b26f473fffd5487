import subprocess
import sys
import tomllib

import pytest

from relayd.cli import main


def test_check_prints_the_settings_without_binding_them(daemon, capsys, monkeypatch):
    monkeypatch.setenv("RELAYD_METHOD", "exact")
    flags = "--listen", daemon.address, "--listen", "unix:/absent/s", "--max-power-watts", "25"
    assert main(["serve", "--check", *flags]) == 0
    printed = tomllib.loads(capsys.readouterr().out)
    assert printed["listen"] == [daemon.address, "unix:/absent/s"]
    assert (printed["method"], printed["max_power_watts"]) == ("exact", 25)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--iterations", "many"], "--iterations must be an integer from 0 to 64, not 'many'"),
        (["--tls-cert", "absent.pem", "--tls-key", "absent.key"], "cannot read absent.pem"),
        (["--config", "."], "cannot read .: Is a directory"),
    ],
)
def test_a_bad_setting_is_one_line_and_status_2(capsys, flags, words):
    assert main(["serve", "--check", *flags]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line


def test_checking_probing_and_calling_never_load_the_solver(daemon):
    script = f"""
import sys, relayd
from relayd.cli import main
assert main(["serve", "--check"]) == 0
assert main(["health", "--daemon", {daemon.address!r}, "--timeout-seconds", "60"]) == 0
terminal = relayd.Terminal([1, 2], 10, 1, 3)
assert relayd.Client({daemon.address!r}).solve(terminal, terminal, 1).status is relayd.Status.OK
print(sorted({{"numba", "llvmlite", "relayd.solver"}} & set(sys.modules)))
"""
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert output.splitlines()[-1] == "[]"
