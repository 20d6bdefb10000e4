"""Where a server of ours listens."""

import ipaddress
import re
from typing import NamedTuple, Self

from rto.errors import InputError, excerpt

_HOST_AND_PORT = re.compile(
    r"(?:(?:\[(?P<ipv6>[0-9a-fA-F:]+)\]|(?P<host>[\w.-]{0,253})):)?(?P<port>[0-9]{1,5})/?"
)


class Endpoint(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str, option: str, scheme: str, usual_port: int) -> Self:
        """A port alone is on loopback."""
        match = _HOST_AND_PORT.fullmatch(text.strip().removeprefix(f"{scheme}://"))
        if not match or int(match["port"]) > 65535:
            raise InputError(
                f"{option}: '{excerpt(text)}' is not HOST:PORT. Write one such as 127.0.0.1:{usual_port}."
            )
        return cls(match["ipv6"] or match["host"] or "127.0.0.1", int(match["port"]))


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
