"""The daemon's certificate, renewed from its files without a restart."""

import re
import ssl
import threading
import time
from datetime import UTC, datetime

import grpc

from relayd.server.telemetry.logs import log
from relayd.wire.certificates import Pem, TlsFiles

_FIRST_CERTIFICATE = re.compile(f"{ssl.PEM_HEADER}.*?{ssl.PEM_FOOTER}", re.DOTALL)
_DER_VERSION, _DER_UTC_TIME = 0xA0, 0x17


class ServerCertificate:
    """The last set of files that was whole and matched. Open connections keep their own."""

    def __init__(self, files: TlsFiles) -> None:
        self._files, self._stamp, self._lock = files, files.stamp(), threading.Lock()
        self._pem = files.load()
        self.expiry = self._expiry_of(self._pem)

    def credentials(self) -> grpc.ServerCredentials:
        """Credentials for one port. Each port must be told of a renewal separately."""
        in_use = self._pem

        def before_handshake() -> grpc.ServerCertificateConfiguration | None:
            nonlocal in_use
            self.refresh()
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
        with self._lock:
            stamp = self._files.stamp()
            if stamp == self._stamp:
                return
            self._stamp = stamp
            try:
                pem = self._files.load()
                if pem != self._pem:
                    self._pem, self.expiry = pem, self._expiry_of(pem)
                    log.info("renewed the TLS files; the certificate expires %s", self._until())
            except ValueError as error:
                log.warning("keeping the old TLS files: %s", error)

    def _until(self) -> str:
        return datetime.fromtimestamp(self.expiry, UTC).isoformat()

    def _expiry_of(self, pem: Pem) -> float:
        match = _FIRST_CERTIFICATE.search((pem.cert or b"").decode("latin-1"))
        if not match:
            raise ValueError(f"{self._files.cert} holds no {ssl.PEM_HEADER} block")
        expiry = _not_after(ssl.PEM_cert_to_DER_cert(match[0]))
        if expiry < time.time():
            raise ValueError(f"{self._files.cert} expired {datetime.fromtimestamp(expiry, UTC)}")
        return expiry


def _configuration(pem: Pem) -> grpc.ServerCertificateConfiguration:
    return grpc.ssl_server_certificate_configuration([(pem.key or b"", pem.cert or b"")], pem.ca)


def _not_after(der: bytes) -> float:
    """The expiry of a certificate that OpenSSL has accepted. `ssl` has no public way to read it."""
    certificate = _elements(_elements(der)[0][1])
    signed = [body for tag, body in _elements(certificate[0][1]) if tag != _DER_VERSION]
    # RFC 5280, 4.1: the serial number, the algorithm and the issuer precede the validity.
    tag, digits = _elements(signed[3])[1]
    text = digits.decode("ascii")
    if tag == _DER_UTC_TIME:
        text = ("19" if text >= "50" else "20") + text
    return datetime.strptime(text, "%Y%m%d%H%M%S%z").timestamp()


def _elements(der: bytes) -> list[tuple[int, bytes]]:
    """The tag and the body of each element in a run of DER."""
    elements = []
    while der:
        tag, size, start = der[0], der[1], 2
        if size >= 0x80:
            start += size - 0x80
            size = int.from_bytes(der[2:start])
        elements.append((tag, der[start : start + size]))
        der = der[start + size :]
    return elements
