"""A certificate authority for tests."""

from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

SERVER_NAME = "relay.test"
_PEM = serialization.Encoding.PEM


class Authority:
    def __init__(self, name):
        self._key, self._name = ec.generate_private_key(ec.SECP256R1()), _name(name)
        constraints = x509.BasicConstraints(ca=True, path_length=None)
        self.pem = self._sign(self._name, self._key, constraints, in_days(30))

    def issue(self, expiry=None, password=None, key=None, start=None):
        """A PEM certificate for SERVER_NAME, and its key."""
        key = key or ec.generate_private_key(ec.SECP256R1())
        names = x509.SubjectAlternativeName([x509.DNSName(SERVER_NAME)])
        encryption = (
            serialization.BestAvailableEncryption(password)
            if password
            else serialization.NoEncryption()
        )
        return (
            self._sign(_name(SERVER_NAME), key, names, expiry or in_days(10), start),
            key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, encryption),
        )

    def _sign(self, subject, key, extension, expiry, start=None):
        start = start or in_days(-9)
        builder = x509.CertificateBuilder(
            self._name, subject, key.public_key(), x509.random_serial_number(), start, expiry
        )
        signed = builder.add_extension(extension, critical=False).sign(self._key, hashes.SHA256())
        return signed.public_bytes(_PEM)


def in_days(days):
    return datetime.now(UTC).replace(microsecond=0) + timedelta(days=days)


def write_files(folder, cert, key, ca):
    """Return the three paths."""
    folder.mkdir(exist_ok=True)
    paths = [folder / name for name in ("cert.pem", "key.pem", "ca.pem")]
    for path, data in zip(paths, (cert, key, ca), strict=True):
        path.write_bytes(data)
    return paths


def _name(common_name):
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, common_name)])
