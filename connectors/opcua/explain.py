"""Failures in plain words, each with its cause and its remedy."""

import socket

from asyncua import ua
from asyncua.ua.status_codes import get_name_and_doc

from connectors.port import ConnectorError
from connectors.text import printable

# The lower half of a status code holds flags.
CODE_MASK = 0xFFFF0000

NOT_TRUSTED = (
    "the server does not trust this client's certificate yet",
    "Add it to the server's trusted certificates; many servers keep it in a list of rejected ones.",
)
_SESSION_ENDED = ("the server has ended the session", "It may have restarted; connect again.")
_NOT_RUNNING = ("the server is starting or stopping", "Try again when it runs.")
_BUSY = ("the server is too busy", "Try again later, or read less often.")
_BAD_LOGIN = ("the server refused the user or the password", "Check both, and that the user may use OPC UA.")
_SECURITY = (
    "the server has no endpoint with this security",
    "`rto certificate --server URL` lists those that it has.",
)
_LINK_FAULTS = {
    "BadSecurityChecksFailed": NOT_TRUSTED,
    "BadCertificateUntrusted": NOT_TRUSTED,
    "BadCertificateInvalid": (
        "the server finds a certificate invalid",
        "Check that server_certificate is its present one, and see the server's log.",
    ),
    "BadCertificateTimeInvalid": (
        "by the server's clock this client's certificate is out of date",
        "Check that clock, or make a new certificate with `rto certificate`.",
    ),
    "BadCertificateRevoked": (
        "this client's certificate has been revoked",
        "Make a new one with `rto certificate`.",
    ),
    "BadCertificateUriInvalid": (
        "the server finds that this client's application URI differs from its certificate's",
        "Make a certificate with a single URI, as `rto certificate` does.",
    ),
    "BadSecurityModeRejected": _SECURITY,
    "BadSecurityPolicyRejected": _SECURITY,
    "BadUserAccessDenied": _BAD_LOGIN,
    "BadIdentityTokenRejected": _BAD_LOGIN,
    "BadIdentityTokenInvalid": _BAD_LOGIN,
    "BadTooManySessions": (
        "the server has no session left",
        "Close another client, or wait for a dropped session to expire.",
    ),
    "BadTcpEndpointUrlInvalid": (
        "the server does not accept this url",
        "Use the host name and the path that the server gives itself.",
    ),
    "BadTooManyOperations": ("the server refuses even a request for one tag", "See the server's log."),
    "BadSessionIdInvalid": _SESSION_ENDED,
    "BadSessionClosed": _SESSION_ENDED,
    "BadSessionNotActivated": _SESSION_ENDED,
    "BadSecureChannelIdInvalid": _SESSION_ENDED,
    "BadSecureChannelClosed": _SESSION_ENDED,
    "BadServerHalted": _NOT_RUNNING,
    "BadShutdown": _NOT_RUNNING,
    "BadTcpServerTooBusy": _BUSY,
    "BadServerTooBusy": _BUSY,
    "BadTcpNotEnoughResources": _BUSY,
}
_REFUSALS = {
    "BadNotWritable": "the tag is read-only",
    "BadUserAccessDenied": "this user may not write it",
    "BadSecurityModeInsufficient": "it can be written only over an encrypted link",
    "BadOutOfRange": "the value is outside the range that the server allows",
    "BadTypeMismatch": "the server wants another data type than the tag had at connection",
    "BadWriteNotSupported": "the server does not support this write",
    "BadServiceUnsupported": "the server takes no writes",
    "BadNodeIdUnknown": "the tag is no longer on the server",
    "BadNoCommunication": "the server has no link to the device",
    "BadNotConnected": "the server has no link to the device",
    "BadDeviceFailure": "the device has failed",
    "BadOutOfService": "the tag is out of service",
    "BadInvalidState": "the tag takes no writes in its present state",
    "BadServerTooBusy": "the server is too busy",
}


def status_name(code: int) -> str:
    name: str = get_name_and_doc(code & CODE_MASK)[0]
    return name


def status_of(error: BaseException) -> str | None:
    return status_name(error.code) if isinstance(error, ua.UaStatusCodeError) else None


def refusal(code: int) -> str:
    """Why a write was refused, as a clause."""
    name = status_name(code)
    return f"{_REFUSALS.get(name) or _standard_description(code)} ({name})"


def sentence(cause: str, remedy: str, error: BaseException) -> str:
    return f"{cause} ({status}). {remedy}" if (status := status_of(error)) else f"{cause}. {remedy}"


def explain(error: BaseException, timeout: float) -> str:
    match error:
        case ConnectorError():
            return str(error)
        case ua.UaStatusCodeError():
            otherwise = (_standard_description(error.code), "See the server's log.")
            cause, remedy = _LINK_FAULTS.get(status_name(error.code), otherwise)
        case TimeoutError():
            cause = f"no answer within {timeout:g} s"
            remedy = "Check the server, the network and any firewall, or raise timeout."
        case ConnectionRefusedError():
            cause = "nothing is listening there"
            remedy = "Check the host and port, and that the server is running."
        case socket.gaierror():
            cause = "the host name is not known"
            remedy = "Check its spelling, or give the IP address."
        case ConnectionError():
            cause = "the connection was closed"
            remedy = "Check that an OPC UA server is running there, and the network."
        case OSError():
            cause = f"the server cannot be reached ({printable(error.strerror or error)})"
            remedy = "Check the host and port, the network, and that the server is running."
        case _:  # asyncua raises bare Exception and AssertionError too
            detail = printable(str(error) or type(error).__name__)
            cause = f"the server's answer was not understood ({detail})"
            remedy = "Check that an OPC UA server is running there, and see its log."
    return sentence(cause, remedy, error)


def _standard_description(code: int) -> str:
    description: str = get_name_and_doc(code & CODE_MASK)[1]
    return f'the server says "{description.rstrip(".")}"'
