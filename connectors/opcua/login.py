"""The steps from a socket to an active session, and what a failure at each one means."""

from asyncua import ua
from cryptography import x509

from connectors.opcua.access import Access, Credentials, Encryption
from connectors.opcua.certificates import application_uri, out_of_date, thumbprint
from connectors.opcua.channel import Channel
from connectors.opcua.discovery import POLICIES, ServerEndpoint, discover
from connectors.opcua.explain import NOT_TRUSTED, sentence, status_of
from connectors.opcua.trust import Pinned
from connectors.port import ConnectorError

_NO_ANONYMOUS = (
    "the server does not allow anonymous clients",
    "Add user, with password_env or password_file.",
)
_WRONG_PIN = (
    "the server could not read the request, so server_certificate is probably not its certificate",
    "Pin the one that the server has now.",
)
_REFUSED_LOGIN = ("BadIdentityTokenInvalid", "BadIdentityTokenRejected", "BadUserAccessDenied")
# What a server answers when it does not like a client's certificate, if it answers at all.
_DISTRUST = (None, "BadSecurityChecksFailed", "BadCertificateUntrusted")


async def log_in(scout: Channel, channel: Channel, access: Access, credentials: Credentials) -> None:
    """`scout` only asks what the server offers. The security in `access` is used, or nothing is."""
    offer = await _find_offer(scout, access)
    encryption = credentials.encryption
    if encryption:
        _encrypt(channel, access.security, encryption, _server_certificate(encryption, offer))
    try:
        await channel.greet()
        await _secure(channel, encryption)
        await channel.client.create_session()
        await channel.client.activate_session(access.user, credentials.password)
    except ua.UaStatusCodeError as error:
        status = status_of(error)
        if status == "BadTcpEndpointUrlInvalid" and offer:
            words = (f"the server does not accept this url, and calls itself {offer.url}", "Use that url.")
        elif not access.user and status in _REFUSED_LOGIN:
            words = _NO_ANONYMOUS
        else:
            raise
        raise ConnectorError(sentence(words, error)) from None
    channel.keep_alive()


async def _find_offer(scout: Channel, access: Access) -> ServerEndpoint | None:
    """None if the server will not list its endpoints; it may let this client in all the same."""
    await scout.greet()
    try:
        offers = await discover(scout)
    except TimeoutError:
        raise
    except Exception:
        return None
    finally:
        await scout.close(patience=0.1)
    offer = offers.get(access.security)
    if offer is None:
        kind = "unsecured" if access.security == "none" else f"{access.security} SignAndEncrypt"
        choices = " or ".join(f'"{name}"' for name in offers)
        remedy = f"Set security to {choices}" if offers else f"Enable one of {', '.join(POLICIES)} there"
        raise ConnectorError(f"the server has no {kind} endpoint. {remedy}.")
    if access.user and not offer.takes_password:
        raise ConnectorError("the server takes no user and password here. Remove them, or enable them there.")
    if not access.user and not offer.takes_anonymous:
        raise ConnectorError(". ".join(_NO_ANONYMOUS))
    return offer


def _server_certificate(encryption: Encryption, offer: ServerEndpoint | None) -> x509.Certificate:
    """Only the holder of this certificate's key can read what is sent, which is the proof of identity."""
    if offer is not None:
        chain = offer.chain()
        if objection := encryption.server.objection(chain):
            raise ConnectorError(objection)
        return chain[0]
    if isinstance(encryption.server, Pinned):
        return encryption.server.certificate
    raise ConnectorError(
        "the server will not show its certificate. Export it there, and give it as server_certificate."
    )


def _encrypt(channel: Channel, security: str, encryption: Encryption, server: x509.Certificate) -> None:
    own, *issuers = encryption.chain
    client = channel.client
    client.application_uri = application_uri(own) or client.application_uri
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
            words = _WRONG_PIN
        elif status not in _DISTRUST:
            raise
        elif dates := out_of_date(own):
            words = (f"this client's certificate {dates}", "Make a new one with `rto certificate`.")
        else:
            words = (NOT_TRUSTED[0], f"{NOT_TRUSTED[1]} Its thumbprint is {thumbprint(own)}.")
        raise ConnectorError(sentence(words, error)) from None
