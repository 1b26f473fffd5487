"""The daemon's certificate, renewed from its files without a restart."""

import re
import secrets
import ssl
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from typing import Any

import grpc

from relayd.server.telemetry.logs import log
from relayd.wire.certificates import Pem, TlsFiles

_FIRST_CERTIFICATE = re.compile(f"{ssl.PEM_HEADER}.*?{ssl.PEM_FOOTER}", re.DOTALL)
_DER_VERSION = 0xA0
_DER_UTC_TIME = 0x17
# From this value on, a length byte counts the bytes that hold the length.
_DER_LONG_FORM = 0x80
_RETRY_SECONDS = 5.0
_HANDSHAKE_SECONDS = 5.0
# The trial asks for no real name. gRPC compares names only once the handshake has succeeded.
_ONLY_THE_NAME_IS_WRONG = re.compile("hostname verification|peer name", re.IGNORECASE)


class ServerCertificate:
    """The last set of files that gRPC could serve. Open connections keep their own.

    Raises ValueError for files that are unusable, and OSError if time may mend the fault.
    """

    def __init__(self, files: TlsFiles) -> None:
        self._files = files
        self._stamp = files.stamp()
        self._pem = files.load()
        self.expiry = self._validate(self._pem)
        self._last_error = ""
        self._last_attempt = 0.0

    def credentials(self) -> grpc.ServerCredentials:
        """Credentials for one port. Each port must be told of a renewal separately."""
        in_use = self._pem

        def before_handshake() -> grpc.ServerCertificateConfiguration | None:
            nonlocal in_use
            if in_use is self._pem:
                return None
            in_use = self._pem
            return _configuration(in_use)

        return grpc.dynamic_ssl_server_credentials(
            _configuration(in_use),
            before_handshake,  # type: ignore[arg-type]
            require_client_authentication=in_use.ca is not None,
        )

    def refresh(self) -> None:
        """Never call this on a thread of gRPC's, which the trial handshake may need."""
        stamp = self._files.stamp()
        now = time.monotonic()
        if stamp != self._stamp:
            self._stamp = stamp
            self._last_error = ""
        elif not self._last_error or now < self._last_attempt + _RETRY_SECONDS:
            return
        self._last_attempt = now
        try:
            pem = self._files.load()
            if pem != self._pem:
                self.expiry = self._validate(pem)
                self._pem = pem
                log.info("renewed the TLS files; the certificate expires %s", _date(self.expiry))
            self._last_error = ""
        except (ValueError, OSError, RuntimeError) as error:
            if not self._last_error:
                log.warning("keeping the old TLS files: %s", error)
            self._last_error = str(error)

    def _validate(self, pem: Pem) -> float:
        """Return the certificate's expiry."""
        path = self._files.cert
        match = _FIRST_CERTIFICATE.search((pem.cert or b"").decode("latin-1"))
        if not match:
            raise ValueError(f"{path} holds no {ssl.PEM_HEADER} block")
        start, expiry = _validity(ssl.PEM_cert_to_DER_cert(match[0]))
        if expiry < time.time():
            raise ValueError(f"{path} expired {_date(expiry)}")
        if start > time.time():
            raise OSError(f"{path} is not valid until {_date(start)}")
        if failure := _handshake_failure(pem):
            raise ValueError(
                f"{path} fails a gRPC handshake, which needs a server's certificate with an RSA, "
                f"P-256 or P-384 key: {failure}"
            )
        return expiry


def _handshake_failure(pem: Pem) -> str | None:
    """Python's OpenSSL accepts more than gRPC's BoringSSL, so try a server that has no methods."""
    address = f"unix-abstract:relayd-trial-{secrets.token_hex(8)}"
    server = grpc.server(ThreadPoolExecutor(1))
    try:
        pairs = [(pem.key or b"", pem.cert or b"")]
        server.add_secure_port(address, grpc.ssl_server_credentials(pairs, pem.ca))
    except RuntimeError:
        return "gRPC cannot load the files"
    server.start()
    options = [("grpc.ssl_target_name_override", "trial.invalid"), ("grpc.enable_http_proxy", 0)]
    try:
        with grpc.secure_channel(address, grpc.ssl_channel_credentials(pem.cert), options) as trial:
            method: Any = trial.unary_unary("/trial/Trial")
            method(b"", _HANDSHAKE_SECONDS)
    except grpc.RpcError as error:
        if error.code() is grpc.StatusCode.DEADLINE_EXCEEDED:
            raise TimeoutError("a trial of the TLS files took too long") from None
        details = (error.details() or "").rpartition(f"{address}: ")[2]
        if error.code() is grpc.StatusCode.UNAVAILABLE:
            return None if _ONLY_THE_NAME_IS_WRONG.search(details) else details
    finally:
        server.stop(None)
    return None


def _date(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat()


def _configuration(pem: Pem) -> grpc.ServerCertificateConfiguration:
    return grpc.ssl_server_certificate_configuration([(pem.key or b"", pem.cert or b"")], pem.ca)


def _validity(der: bytes) -> list[float]:
    """The start and expiry of a certificate that OpenSSL has accepted, which `ssl` keeps hidden."""
    certificate = _elements(_elements(der)[0][1])
    signed = [body for tag, body in _elements(certificate[0][1]) if tag != _DER_VERSION]
    # RFC 5280, 4.1: the serial number, the algorithm and the issuer precede the validity.
    return [_seconds(*element) for element in _elements(signed[3])]


def _seconds(tag: int, digits: bytes) -> float:
    text = digits.decode("ascii")
    if tag == _DER_UTC_TIME:
        # RFC 5280, 4.1.2.5.1: two-digit years run from 1950 to 2049.
        text = ("19" if text >= "50" else "20") + text
    return datetime.strptime(text, "%Y%m%d%H%M%S%z").timestamp()


def _elements(der: bytes) -> list[tuple[int, bytes]]:
    """The tag and the body of each element in a run of DER."""
    elements = []
    while der:
        tag = der[0]
        size = der[1]
        start = 2
        if size >= _DER_LONG_FORM:
            start += size - _DER_LONG_FORM
            size = int.from_bytes(der[2:start])
        elements.append((tag, der[start : start + size]))
        der = der[start + size :]
    return elements
