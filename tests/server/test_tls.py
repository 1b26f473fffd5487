"""TLS and mutual TLS, with renewal at both ends."""

import codecs
import subprocess
import time
from datetime import timedelta

import pytest
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from grpc import StatusCode

import relayd
from relayd.cli import main
from relayd.server.process.spawn import spawn_daemon
from relayd.server.rpc.tls import ServerCertificate
from relayd.study.channels import family
from relayd.wire.certificates import TlsFiles
from tests.support.daemon import PATIENCE, wait_for_metric, wait_until
from tests.support.daemon_tls import SERVER_NAME, Authority, in_days, write_files
from tests.support.needs import need_tool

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
        wait_until(lambda: is_served(client), "the new authority is trusted")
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


@pytest.mark.parametrize(
    "key",
    [None, ec.generate_private_key(ec.SECP384R1()), rsa.generate_private_key(65537, 2048)],
    ids=["P-256", "P-384", "RSA"],
)
def test_files_as_windows_saves_them_are_read(tmp_path, key):
    expiry = in_days(5)
    files = (*OURS.issue(expiry, key=key), OURS.pem)
    saved = (codecs.BOM_UTF8 + data.replace(b"\n", b"\r\n") for data in files)
    assert ServerCertificate(TlsFiles(*write_files(tmp_path, *saved))).expiry == expiry.timestamp()


def pair_that_only_openssl_serves(kind, folder):
    if kind == "RSA-PSS":
        paths = folder / "pss.pem", folder / "pss.key"
        request = "req", "-x509", "-newkey", "rsa-pss", "-nodes", "-subj", f"/CN={SERVER_NAME}"
        command = [need_tool("openssl"), *request, "-out", paths[0], "-keyout", paths[1]]
        subprocess.run(command, check=True, capture_output=True)
        return [path.read_bytes() for path in paths]
    curve = {"P-521": ec.SECP521R1(), "brainpool": ec.BrainpoolP256R1()}.get(kind)
    key = ec.generate_private_key(curve) if curve else ed25519.Ed25519PrivateKey.generate()
    return OURS.issue(key=key)


def test_only_files_that_pass_a_grpc_handshake_are_taken(tmp_path, capsys):
    expiry = in_days(3)
    cert, key, ca = write_files(tmp_path, *OURS.issue(expiry), OURS.pem)
    flags = "--tls-cert", str(cert), "--tls-key", str(key)
    with spawn_daemon(*flags) as daemon:
        for count, kind in enumerate(("Ed25519", "P-521", "RSA-PSS", "brainpool"), 1):
            write_files(tmp_path, *pair_that_only_openssl_serves(kind, tmp_path), OURS.pem)
            wait_until(lambda n=count: daemon.log().count("fails a gRPC handshake") == n, kind)
            assert is_served(connect(daemon.address, ca))
            assert daemon.scrape()[EXPIRY] == expiry.timestamp()
            assert main(["serve", "--check", *flags]) == 2
            assert "fails a gRPC handshake" in capsys.readouterr().err
        assert "renewed" not in daemon.log()
        with pytest.raises(OSError, match=r"status 2: .*fails a gRPC"), spawn_daemon(*flags):
            pass


def test_a_renewal_with_a_byte_order_mark_is_served_once_it_is_valid(tmp_path):
    cert, key, ca = write_files(tmp_path, *OURS.issue(), OURS.pem)
    flags = "--tls-cert", str(cert), "--tls-key", str(key)
    with spawn_daemon(*flags) as daemon:
        start, expiry = in_days(0) + timedelta(seconds=5), in_days(20)
        files = *NEXT.issue(expiry, start=start), NEXT.pem
        write_files(tmp_path, *(codecs.BOM_UTF8 + data for data in files))
        assert main(["serve", "--check", *flags]) == 1
        daemon.wait_for_log("is not valid until", PATIENCE)
        wait_for_metric(daemon, EXPIRY, expiry.timestamp())
        assert time.time() >= start.timestamp()
        assert is_served(connect(daemon.address, ca))
