"""The steps from a socket to an active session, and what a failure at each one means."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from asyncua import ua
from asyncua.crypto import security_policies
from cryptography import x509

from connectors.opcua import certificates
from connectors.opcua.access import Access, Credentials, Encryption
from connectors.opcua.channel import Channel
from connectors.opcua.explain import NOT_TRUSTED, sentence, status_of
from connectors.port import ConnectorError
from connectors.text import printable

POLICIES: dict[str, Any] = {  # asyncua's base class does not declare their constructor
    "Basic256Sha256": security_policies.SecurityPolicyBasic256Sha256,
    "Aes128Sha256RsaOaep": security_policies.SecurityPolicyAes128Sha256RsaOaep,
    "Aes256Sha256RsaPss": security_policies.SecurityPolicyAes256Sha256RsaPss,
}
_SECURITY_NAMES = {
    (security_policies.SecurityPolicyNone.URI, ua.MessageSecurityMode.None_): "none",
    **{(policy.URI, ua.MessageSecurityMode.SignAndEncrypt): name for name, policy in POLICIES.items()},
}
_NO_ANONYMOUS = (
    "the server does not allow anonymous clients",
    "Add user, with password_env or password_file.",
)
_REFUSED_LOGIN = ("BadIdentityTokenInvalid", "BadIdentityTokenRejected", "BadUserAccessDenied")
# What a server answers when it does not like a client's certificate, if it answers at all.
_DISTRUST = (None, "BadSecurityChecksFailed", "BadCertificateUntrusted")


@dataclass(frozen=True)
class ServerEndpoint:
    """Anyone may ask for a server's endpoints, so nothing here proves who answered."""

    url: str
    certificate: bytes
    takes_anonymous: bool
    takes_password: bool

    def chain(self) -> list[x509.Certificate]:
        with suppress(ValueError):
            return certificates.parse_certificates(self.certificate)
        raise ConnectorError("the server shows no readable certificate. Make a new one on the server.")


async def discover(channel: Channel) -> dict[str, ServerEndpoint]:
    """The endpoints that this client can use, by their `security`. It takes a connected channel."""
    await channel.secure()
    endpoints: dict[str, ServerEndpoint] = {}
    for listed in await channel.client.get_endpoints() or []:
        security = _SECURITY_NAMES.get((listed.SecurityPolicyUri, listed.SecurityMode))
        if security and (listed.EndpointUrl or "").startswith("opc.tcp"):
            logins = {policy.TokenType for policy in listed.UserIdentityTokens or []}
            endpoint = ServerEndpoint(
                url=printable(listed.EndpointUrl),
                certificate=listed.ServerCertificate or b"",
                takes_anonymous=not logins or ua.UserTokenType.Anonymous in logins,
                takes_password=ua.UserTokenType.UserName in logins,  # else asyncua would send it in clear
            )
            endpoints.setdefault(security, endpoint)
    return endpoints


async def log_in(discovery: Channel, channel: Channel, access: Access, credentials: Credentials) -> None:
    """`discovery` only asks what the server offers. The security in `access` is used, or nothing is."""
    endpoint = await _find_endpoint(discovery, access)
    encryption = credentials.encryption
    if encryption:
        _encrypt(channel, access.security, encryption, _server_certificate(encryption, endpoint))
    try:
        await channel.connect()
        await _secure(channel, encryption)
        await channel.client.create_session()
        await channel.client.activate_session(access.user, credentials.password)
    except ua.UaStatusCodeError as error:
        status = status_of(error)
        if status == "BadTcpEndpointUrlInvalid" and endpoint:
            words = (f"the server does not accept this url, and calls itself {endpoint.url}", "Use that url.")
        elif not access.user and status in _REFUSED_LOGIN:
            words = _NO_ANONYMOUS
        else:
            raise
        raise ConnectorError(sentence(*words, error)) from None
    channel.keep_alive()


async def _find_endpoint(discovery: Channel, access: Access) -> ServerEndpoint | None:
    """None if the server will not list its endpoints; it may let this client in all the same."""
    await discovery.connect()
    try:
        endpoints = await discover(discovery)
    except TimeoutError:
        raise
    except Exception:
        return None
    finally:
        await discovery.close(patience=0.1)
    endpoint = endpoints.get(access.security)
    if endpoint is None:
        kind = "unsecured" if access.security == "none" else f"{access.security} SignAndEncrypt"
        choices = " or ".join(f'"{name}"' for name in endpoints)
        remedy = f"Set security to {choices}" if endpoints else f"Enable one of {', '.join(POLICIES)} there"
        raise ConnectorError(f"the server has no {kind} endpoint. {remedy}.")
    if access.user and not endpoint.takes_password:
        raise ConnectorError("the server takes no user and password here. Remove them, or enable them there.")
    if not access.user and not endpoint.takes_anonymous:
        raise ConnectorError(". ".join(_NO_ANONYMOUS))
    return endpoint


def _server_certificate(encryption: Encryption, endpoint: ServerEndpoint | None) -> x509.Certificate:
    """Only the holder of this certificate's key can read what is sent, which is the proof of identity."""
    if endpoint is not None:
        chain = endpoint.chain()
        if objection := encryption.server.objection(chain):
            raise ConnectorError(objection)
        return chain[0]
    if isinstance(encryption.server, certificates.PinnedCertificate):
        return encryption.server.certificate
    remedy = "Export it there, and give it as server_certificate."
    raise ConnectorError(f"the server will not show its certificate. {remedy}")


def _encrypt(channel: Channel, security: str, encryption: Encryption, server: x509.Certificate) -> None:
    own, *issuers = encryption.chain
    client = channel.client
    client.application_uri = certificates.application_uri(own) or client.application_uri
    client.security_policy = POLICIES[security](
        server, own, encryption.private_key, ua.MessageSecurityMode.SignAndEncrypt, host_cert_chain=issuers
    )
    client.uaclient.set_security(client.security_policy)


async def _secure(channel: Channel, encryption: Encryption | None) -> None:
    try:
        await channel.secure()
    except Exception as error:
        if encryption is None or isinstance(error, TimeoutError):
            raise
        own, status = encryption.chain[0], status_of(error)
        if status == "BadTcpInternalError":
            cause = (
                "the server could not read the request, so server_certificate is probably not its certificate"
            )
            remedy = "Pin the one that the server has now."
        elif status not in _DISTRUST:
            raise
        elif dates := certificates.out_of_date(own):
            cause, remedy = f"this client's certificate {dates}", "Make a new one with `rto certificate`."
        else:
            cause, remedy = NOT_TRUSTED
            remedy += f" Its thumbprint is {certificates.thumbprint(own)}."
        raise ConnectorError(sentence(cause, remedy, error)) from None
