"""Read, describe and make X.509 certificates and their keys, and decide whether to trust a server's."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509 import verification
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from connectors.text import decode, printable

# The smallest key that the three policies allow, and the only size that every PLC takes.
KEY_BITS = 2048
# A PLC whose clock is behind must not find a new certificate to be from the future.
_BACKDATING = timedelta(days=2)
_DER_SEQUENCE = b"\x30\x82"  # followed by a length of two bytes
_FETCH = "fetch it with `rto certificate --server URL`"
_MALFORMED = (ValueError, UnsupportedAlgorithm, x509.InvalidVersion, x509.DuplicateExtension)


def parse_certificates(data: bytes) -> list[x509.Certificate]:
    """A certificate and any issuers that follow it, from PEM or DER. Raises ValueError with the remedy."""
    try:
        pem = as_pem(data)
        chain = x509.load_pem_x509_certificates(pem) if pem else _split_der(data)
        for certificate in chain:  # these are parsed lazily
            _ = certificate.subject, certificate.extensions, certificate.public_key()
    except _MALFORMED:
        chain = []
    if not chain:
        raise ValueError("is not a certificate. Give one in PEM or DER form.")
    return chain


def parse_private_key(data: bytes) -> rsa.RSAPrivateKey:
    """From PEM or DER. Raises ValueError with the remedy."""
    pem = as_pem(data)
    load = serialization.load_pem_private_key if pem else serialization.load_der_private_key
    try:
        key = load(pem or data, password=None)
    except TypeError:
        remedy = "Save it without one, readable by its owner alone."
        raise ValueError(f"is locked with a pass phrase. {remedy}") from None
    except _MALFORMED:
        raise ValueError("is not a private key. Give one in PEM or DER form.") from None
    if not isinstance(key, rsa.RSAPrivateKey) or key.key_size < KEY_BITS:
        raise ValueError(f"is not an RSA key of {KEY_BITS} bits or more. Make one with `rto certificate`.")
    return key


def as_pem(data: bytes) -> bytes | None:
    """Plain ASCII, however an editor saved it. None if it is not PEM."""
    text = decode(data) or ""
    return text.encode("ascii", "ignore") if "-----BEGIN " in text else None


def der(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(serialization.Encoding.DER)


def key_as_pem(key: rsa.RSAPrivateKey) -> bytes:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def thumbprint(certificate: x509.Certificate) -> str:
    """SHA-1, because that is what OPC UA servers and their tools display."""
    return hashlib.sha1(der(certificate), usedforsecurity=False).hexdigest().upper()


def subject(certificate: x509.Certificate) -> str:
    return printable(certificate.subject.rfc4514_string())


def application_uri(certificate: x509.Certificate) -> str | None:
    for extension in certificate.extensions:
        if isinstance(extension.value, x509.SubjectAlternativeName):
            return next(iter(extension.value.get_values_for_type(x509.UniformResourceIdentifier)), None)
    return None


def out_of_date(certificate: x509.Certificate) -> str | None:
    """The words for a certificate that is not valid now."""
    now = datetime.now(UTC)
    if now > certificate.not_valid_after_utc:
        return f"expired on {certificate.not_valid_after_utc:%Y-%m-%d}"
    if now < certificate.not_valid_before_utc:
        return f"is not valid before {certificate.not_valid_before_utc:%Y-%m-%d}"
    return None


def make_client_certificate(
    name: str, uri: str, host: str, lifetime: timedelta
) -> tuple[x509.Certificate, rsa.RSAPrivateKey]:
    """A self-signed application instance certificate, as OPC UA Part 6, 6.2.2 describes it."""
    key = rsa.generate_private_key(public_exponent=65537, key_size=KEY_BITS)
    attributes = {NameOID.COMMON_NAME: name, NameOID.ORGANIZATION_NAME: "plant-rto"}
    owner = x509.Name([x509.NameAttribute(kind, text) for kind, text in attributes.items()])
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=True,
        key_encipherment=True,
        data_encipherment=True,
        key_agreement=False,
        key_cert_sign=True,
        crl_sign=False,
        encipher_only=False,
        decipher_only=False,
    )
    names = x509.SubjectAlternativeName([x509.UniformResourceIdentifier(uri), x509.DNSName(host)])
    purposes = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH])
    now = datetime.now(UTC)
    certificate = (
        x509.CertificateBuilder()
        .subject_name(owner)
        .issuer_name(owner)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - _BACKDATING)
        .not_valid_after(now + lifetime)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(purposes, critical=False)
        .add_extension(names, critical=False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key()), critical=False)
        .sign(key, hashes.SHA256())
    )
    return certificate, key


def _split_der(data: bytes) -> list[x509.Certificate]:
    chain = []
    while data.startswith(_DER_SEQUENCE):
        length = 4 + int.from_bytes(data[2:4])
        chain.append(x509.load_der_x509_certificate(data[:length]))
        data = data[length:]
    return chain


@dataclass(frozen=True)
class PinnedCertificate:
    """This certificate and no other. Its dates are not judged: the pin names the server."""

    certificate: x509.Certificate

    def objection(self, chain: Sequence[x509.Certificate]) -> str | None:
        if chain[0] == self.certificate:
            return None
        return (
            f"the server's certificate is not the pinned one: its thumbprint is {thumbprint(chain[0])}, "
            f"and that of server_certificate is {thumbprint(self.certificate)}. "
            f"If the server has a new certificate, {_FETCH}. If not, check the url."
        )


@dataclass(frozen=True)
class TrustedCertificates:
    """These certificates, and those that they have issued to servers and not revoked."""

    certificates: Sequence[x509.Certificate]
    revocations: Sequence[x509.CertificateRevocationList]

    def objection(self, chain: Sequence[x509.Certificate]) -> str | None:
        own = chain[0]
        named = f"the server's certificate ({subject(own)}, thumbprint {thumbprint(own)})"
        if dates := out_of_date(own):
            return f"{named} {dates}. Renew it on the server, or check this machine's clock."
        path = [own] if own in self.certificates else self._path_to_issuer(chain)
        if not path:
            return (
                f"{named} is not in the trusted folder, nor issued to a server by a valid authority there. "
                f"If that is the right server, {_FETCH} and put it in the folder."
            )
        if any(self._revoked(certificate) for certificate in path):
            return f"{named} or its issuer has been revoked. Give the server a new one."
        return None

    def _path_to_issuer(self, chain: Sequence[x509.Certificate]) -> list[x509.Certificate]:
        if not _may_serve(chain[0]):
            return []
        # A plant's own authority rarely follows the web's rules for extensions. The library's verifier for
        # servers would also insist on the host name, which address translation changes.
        lenient = verification.ExtensionPolicy.permit_all()
        authority = lenient.require_present(
            x509.BasicConstraints, verification.Criticality.AGNOSTIC, _require_authority
        )
        verifier = (
            verification.PolicyBuilder()
            .store(verification.Store(list(self.certificates)))
            .extension_policies(ca_policy=authority, ee_policy=lenient)
            .build_client_verifier()
        )
        try:
            return verifier.verify(chain[0], list(chain[1:])).chain
        except verification.VerificationError:
            return []

    def _revoked(self, certificate: x509.Certificate) -> bool:
        return any(
            listed.issuer == certificate.issuer
            and listed.get_revoked_certificate_by_serial_number(certificate.serial_number) is not None
            for listed in self.revocations
        )


def _require_authority(_policy: object, _issuer: x509.Certificate, limits: x509.BasicConstraints) -> None:
    if not limits.ca:
        raise ValueError("the issuer is not an authority")


def _may_serve(certificate: x509.Certificate) -> bool:
    purposes = [e.value for e in certificate.extensions if isinstance(e.value, x509.ExtendedKeyUsage)]
    return all(ExtendedKeyUsageOID.SERVER_AUTH in listed for listed in purposes)
