import socket

from relayd.cli import main


def test_a_serving_daemon_gives_status_0(daemon, capsys):
    assert main(["health", "--daemon", daemon.address, "--timeout-seconds", "60"]) == 0
    assert capsys.readouterr().out == "SERVING\n"


def test_it_finds_the_daemon_from_the_daemons_own_variables(daemon, monkeypatch):
    monkeypatch.setenv("RELAYD_LISTEN", daemon.address.replace("127.0.0.1", "0.0.0.0"))
    assert main(["health", "--timeout-seconds", "60"]) == 0


def test_an_absent_daemon_gives_status_1_and_one_line(tmp_path, capsys):
    assert main(["health", "--daemon", f"unix:{tmp_path}/s", "--timeout-seconds", "60"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith(f"relayd health: the daemon at unix:{tmp_path}/s: UNAVAILABLE")


def test_a_daemon_that_hangs_gives_status_1(capsys):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        assert main(["health", "--daemon", address, "--timeout-seconds", "0.2"]) == 1
    assert "DEADLINE_EXCEEDED" in capsys.readouterr().err


def test_the_ipv6_wildcard_is_probed_by_ipv4_which_loopback_always_has(daemon, monkeypatch):
    """The shared daemon cannot be reached at ::1, as on a host with IPv6 off on loopback."""
    monkeypatch.setattr(socket, "has_dualstack_ipv6", lambda: True)
    monkeypatch.setenv("RELAYD_LISTEN", daemon.address.replace("127.0.0.1", "[::]"))
    assert main(["health", "--timeout-seconds", "60"]) == 0
