"""What a server offers. Anyone may ask, so nothing here proves who answered."""

from dataclasses import dataclass
from typing import Any

from asyncua import ua
from asyncua.crypto import security_policies
from cryptography import x509

from connectors.opcua.certificates import parse_certificates
from connectors.opcua.channel import Channel
from connectors.opcua.text import printable
from connectors.port import ConnectorError

POLICIES: dict[str, Any] = {  # asyncua's base class does not declare their constructor
    "Basic256Sha256": security_policies.SecurityPolicyBasic256Sha256,
    "Aes128Sha256RsaOaep": security_policies.SecurityPolicyAes128Sha256RsaOaep,
    "Aes256Sha256RsaPss": security_policies.SecurityPolicyAes256Sha256RsaPss,
}
_SECURITY_NAMES = {
    (security_policies.SecurityPolicyNone.URI, ua.MessageSecurityMode.None_): "none",
    **{(policy.URI, ua.MessageSecurityMode.SignAndEncrypt): name for name, policy in POLICIES.items()},
}


@dataclass(frozen=True)
class ServerEndpoint:
    """One endpoint."""

    url: str
    certificate: bytes
    takes_anonymous: bool
    takes_password: bool

    def chain(self) -> list[x509.Certificate]:
        try:
            return parse_certificates(self.certificate)
        except ValueError:
            raise ConnectorError(
                "the server shows no readable certificate. Make a new one on the server."
            ) from None


async def discover(channel: Channel) -> dict[str, ServerEndpoint]:
    """The endpoints that this client can use, by their `security`. It takes a channel that has greeted."""
    await channel.secure()
    offers: dict[str, ServerEndpoint] = {}
    for endpoint in await channel.client.get_endpoints() or []:
        security = _SECURITY_NAMES.get((endpoint.SecurityPolicyUri, endpoint.SecurityMode))
        if security and (endpoint.EndpointUrl or "").startswith("opc.tcp"):
            logins = {policy.TokenType for policy in endpoint.UserIdentityTokens or []}
            offer = ServerEndpoint(
                url=printable(endpoint.EndpointUrl),
                certificate=endpoint.ServerCertificate or b"",
                takes_anonymous=not logins or ua.UserTokenType.Anonymous in logins,
                takes_password=ua.UserTokenType.UserName in logins,  # else asyncua would send it in clear
            )
            offers.setdefault(security, offer)
    return offers
