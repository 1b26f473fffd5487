"""Read and check TLS files, for the client and the daemon alike."""

import codecs
import ssl
from pathlib import Path
from typing import NamedTuple, NoReturn

from relayd.wire.files import read_small_file


class Pem(NamedTuple):
    """The contents of a set of TLS files. Each is None if it was not asked for."""

    cert: bytes | None
    key: bytes | None
    ca: bytes | None


class TlsFiles(NamedTuple):
    cert: Path | None
    key: Path | None
    ca: Path | None

    def stamp(self) -> list[tuple[int, ...] | None]:
        """Something cheap that changes whenever a file is rewritten or replaced."""
        return [_stamp(path) for path in self if path]

    def load(self) -> Pem:
        """The files' contents, or a ValueError that says why they cannot be used.

        gRPC accepts any bytes and fails only at the handshake, so OpenSSL tries them first.
        """
        pem = self._read()
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        for path in (self.cert, self.ca):
            try:
                if path:
                    context.load_verify_locations(path)
            except OSError:
                raise ValueError(f"{path} does not hold whole PEM certificates") from None
        try:
            if self.cert:
                context.load_cert_chain(self.cert, self.key, password=self._refuse_password)
        except OSError:
            raise ValueError(f"{self.key} is not the PEM private key of {self.cert}") from None
        if self._read() != pem:
            raise ValueError("the TLS files changed while they were being read")
        return pem

    def _read(self) -> Pem:
        return Pem(*(_read(path) if path else None for path in self))

    def _refuse_password(self) -> NoReturn:
        raise ValueError(f"{self.key} is encrypted; gRPC needs a key with no passphrase")


def _stamp(path: Path) -> tuple[int, ...] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _read(path: Path) -> bytes:
    data = read_small_file(path, "a PEM file")
    # OpenSSL skips the mark and gRPC does not. Files that were joined may each bring one.
    return data.replace(codecs.BOM_UTF8, b"")
