"""Certificates for the tests of security."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from connectors.opcua.certificates import der, key_as_pem, make_client_certificate

YESTERDAY = datetime.now(UTC) - timedelta(days=1)


def client_files(folder, days=1000):
    """The [connector] keys of a new self-signed certificate."""
    certificate, key = make_client_certificate("client", "urn:test:client", "localhost", timedelta(days=days))
    Path(folder).mkdir(exist_ok=True)
    Path(folder, "client.der").write_bytes(der(certificate))
    Path(folder, "client.key").write_bytes(key_as_pem(key))
    Path(folder, "client.key").chmod(0o600)
    return {"certificate": f"{folder}/client.der", "private_key": f"{folder}/client.key"}


class Authority:
    """A plant's own. They all have one name, so that only the signature tells them apart."""

    name = x509.Name.from_rfc4514_string("CN=Plant authority")

    def __init__(self):
        self._key = rsa.generate_private_key(65537, 2048)
        self.certificate = self._sign(self.name, self._key, x509.BasicConstraints(True, None), days=1000)

    def issue(self, uri, days=1000):
        key = rsa.generate_private_key(65537, 2048)
        names = x509.SubjectAlternativeName([x509.UniformResourceIdentifier(uri)])
        return self._sign(x509.Name.from_rfc4514_string("CN=Server"), key, names, days), key

    def revocation_of(self, certificate):
        entry = x509.RevokedCertificateBuilder(certificate.serial_number, YESTERDAY).build()
        builder = x509.CertificateRevocationListBuilder(self.name).add_revoked_certificate(entry)
        builder = builder.last_update(YESTERDAY).next_update(YESTERDAY + timedelta(days=30))
        return builder.sign(self._key, hashes.SHA256()).public_bytes(serialization.Encoding.DER)

    def _sign(self, subject, key, extension, days):
        return (
            x509.CertificateBuilder(self.name, subject, key.public_key(), x509.random_serial_number())
            .not_valid_before(YESTERDAY)
            .not_valid_after(YESTERDAY + timedelta(days=days))
            .add_extension(extension, critical=False)
            .sign(self._key, hashes.SHA256())
        )
