"""Where a server of ours listens."""

import ipaddress
import re

from rto.errors import InputError, excerpt

_HOST = r"\[(?P<ipv6>[0-9a-fA-F:]+)\]|(?P<host>[\w.-]{0,253})"
_HOST_AND_PORT = re.compile(rf"(?:(?:{_HOST}):)?(?P<port>[0-9]{{1,5}})/?")


def host_and_port(text: str, option: str, scheme: str, usual_port: int) -> tuple[str, int]:
    """A port alone is on loopback."""
    match = _HOST_AND_PORT.fullmatch(text.strip().removeprefix(f"{scheme}://"))
    if not match or int(match["port"]) > 65535:
        remedy = f"Write one such as 127.0.0.1:{usual_port}."
        raise InputError(f"{option}: '{excerpt(text)}' is not HOST:PORT. {remedy}")
    return match["ipv6"] or match["host"] or "127.0.0.1", int(match["port"])


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
