"""TLS and mutual TLS, with renewal at both ends."""

import pytest
from grpc import StatusCode

import relayd
from relayd.cli import main
from relayd.server.process.spawn import spawn_daemon
from relayd.server.rpc.tls import ServerCertificate
from relayd.study.channels import family
from relayd.wire.certificates import TlsFiles
from tests.support.daemon import PATIENCE, wait_for_metric
from tests.support.daemon_tls import SERVER_NAME, Authority, in_days, write_files

EXPIRY = "relayd_tls_certificate_expiry_timestamp_seconds"
PROBLEM = family("wide", 20)
OURS, NEXT, STRANGERS = Authority("ours"), Authority("next"), Authority("strangers")


def connect(address, ca, cert=None, key=None, name=SERVER_NAME):
    return relayd.Client(
        address,
        timeout_seconds=PATIENCE,
        tls_ca=ca,
        tls_cert=cert,
        tls_key=key,
        tls_server_name=name,
    )


def is_served(client):
    try:
        return client.solve(*PROBLEM).status.min() == relayd.Status.OK
    except relayd.DaemonError as error:
        if error.code is not StatusCode.UNAVAILABLE:
            raise
        return False


def test_tls_is_renewed_on_every_port_and_a_broken_renewal_keeps_the_old_files(tmp_path):
    first_expiry, second_expiry = in_days(3), in_days(40 * 365)
    cert, key, old_ca = write_files(tmp_path, *OURS.issue(first_expiry), OURS.pem)
    (new_ca := tmp_path / "next.pem").write_bytes(NEXT.pem)
    flags = "--tls-cert", cert, "--tls-key", key, "--listen", "127.0.0.1:0,127.0.0.1:0"
    with spawn_daemon(*flags) as daemon, connect(daemon.address, old_ca).stream() as stream:
        assert daemon.scrape()[EXPIRY] == first_expiry.timestamp()
        with pytest.raises(relayd.DaemonError, match="if it uses TLS"):
            relayd.Client(daemon.address, timeout_seconds=PATIENCE).solve(*PROBLEM)
        assert not is_served(connect(daemon.address, new_ca))
        assert not is_served(connect(daemon.address, old_ca, name="other.test"))

        new_cert, new_key = NEXT.issue(second_expiry)
        for broken, words in ((new_cert[:300], "whole PEM"), (new_cert, "not the PEM private key")):
            cert.write_bytes(broken)
            assert is_served(connect(daemon.address, old_ca))
            daemon.wait_for_log(words, PATIENCE)
        assert daemon.scrape()[EXPIRY] == first_expiry.timestamp()

        key.write_bytes(new_key)
        wait_for_metric(daemon, EXPIRY, second_expiry.timestamp())
        assert len(daemon.addresses) == 2
        for address in daemon.addresses:
            assert is_served(connect(address, new_ca))
            assert not is_served(connect(address, old_ca))
        assert is_served(stream)


def test_mutual_tls_admits_only_certified_clients_and_follows_their_renewal(tmp_path):
    cert, key, client_ca = write_files(tmp_path / "daemon", *OURS.issue(), OURS.pem)
    flags = "--tls-cert", cert, "--tls-key", key, "--tls-client-ca", client_ca
    with spawn_daemon(*flags, "--listen", f"127.0.0.1:0,unix:{tmp_path}/s") as daemon:
        own_cert, own_key, ca = write_files(tmp_path / "client", *STRANGERS.issue(), OURS.pem)
        client = connect(daemon.address, ca, own_cert, own_key)
        assert not is_served(client)
        assert not is_served(connect(daemon.address, ca))
        assert is_served(relayd.Client(daemon.addresses[1]))

        write_files(tmp_path / "client", *OURS.issue(), OURS.pem)
        assert is_served(client)
        probe = f"--tls-ca={ca}", f"--tls-cert={own_cert}", f"--tls-key={own_key}"
        probe += f"--tls-server-name={SERVER_NAME}", f"--timeout-seconds={PATIENCE}"
        assert main(["health", "--daemon", daemon.address, *probe]) == 0

        # Half a renewal changes nothing. A whole one replaces even a connection that works.
        stream, (next_cert, next_key) = client.stream(), NEXT.issue()
        own_cert.write_bytes(next_cert)
        assert is_served(client)
        own_key.write_bytes(next_key)
        assert not is_served(client)
        client_ca.write_bytes(NEXT.pem)
        assert is_served(client)
        assert is_served(stream)


@pytest.mark.parametrize(
    ("pair", "words"),
    [
        (OURS.issue(password=b"secret"), "key.pem is encrypted"),
        (OURS.issue(in_days(-1)), "cert.pem expired"),
        ((OURS.issue()[0], OURS.issue()[1]), "key.pem is not the PEM private key of"),
        (OURS.issue()[::-1], "cert.pem does not hold whole PEM certificates"),
        ((OURS.issue()[0] + OURS.pem[:200], b""), "cert.pem does not hold whole PEM certificates"),
        ((bytes(2**20 + 1), b""), "cert.pem is over 1 MiB"),
    ],
    ids=["encrypted", "expired", "mismatched", "swapped", "half a chain", "huge"],
)
def test_unusable_files_are_named(tmp_path, pair, words):
    with pytest.raises(ValueError, match=words):
        ServerCertificate(TlsFiles(*write_files(tmp_path, *pair, OURS.pem)))


def test_files_with_windows_line_ends_are_read(tmp_path):
    expiry = in_days(5)
    files = (data.replace(b"\n", b"\r\n") for data in (*OURS.issue(expiry), OURS.pem))
    assert ServerCertificate(TlsFiles(*write_files(tmp_path, *files))).expiry == expiry.timestamp()
