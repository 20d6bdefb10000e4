"""Whether the certificate that a server shows is one to trust."""

from collections.abc import Sequence
from dataclasses import dataclass

from cryptography import x509
from cryptography.x509 import verification
from cryptography.x509.oid import ExtendedKeyUsageOID

from connectors.opcua.certificates import out_of_date, subject, thumbprint

_FETCH = "fetch it with `rto certificate --server URL`"


@dataclass(frozen=True)
class Pinned:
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
class Trusted:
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
