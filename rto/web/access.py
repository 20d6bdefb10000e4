"""Who may read the console, and who may act.

The token travels in a header that the page adds, and never in a cookie, so no other site can borrow it.
"""

import hmac
import ipaddress
import socket
from collections.abc import Collection, Mapping
from typing import NamedTuple
from urllib.parse import urlsplit

from rto.jobs.listening import is_loopback

_PROXY_HEADERS = ("forwarded", "x-forwarded-for", "x-forwarded-host", "x-real-ip")


class Refusal(NamedTuple):
    code: int
    message: str


class ConsoleAccess:
    """`host` is where the server listens, and `names` are others by which it is reached."""

    def __init__(self, token: str, host: str, names: Collection[str] = ()) -> None:
        self._token = token.encode()
        self._is_exposed = not is_loopback(host)
        own = [host, socket.gethostname()] * self._is_exposed
        self._names = {name.lower().rstrip(".") for name in (*names, *own)}

    def has_token(self, headers: Mapping[str, str]) -> bool:
        scheme, _, token = headers.get("authorization", "").partition(" ")
        return scheme.lower() == "bearer" and hmac.compare_digest(token.strip().encode(), self._token)

    def refusal(self, method: str, is_data: bool, headers: Mapping[str, str]) -> Refusal | None:
        """Header names are in lower case. The page and its scripts are the same for all, so are not data."""
        host, origin = headers.get("host", ""), headers.get("origin")
        if not self._is_ours(name := _name_in(host)):
            return Refusal(403, "This is not one of the console's host names. Add it with --allow-host.")
        is_foreign = headers.get("sec-fetch-site", "none") not in ("none", "same-origin")
        if origin is not None and (source := origin.partition("://")[2]).lower() != host.lower():
            # A proxy may put its own Host in place of the browser's.
            is_foreign |= _name_in(source) not in self._names or not is_loopback(name)
        if is_foreign and is_data:
            return Refusal(403, "A request from another site is refused. Use the console's own page.")
        is_proxied = any(header in headers for header in _PROXY_HEADERS)
        is_local = not self._is_exposed and is_loopback(name) and not is_proxied
        if is_data and not (is_local and method in ("GET", "HEAD")) and not self.has_token(headers):
            return Refusal(401, "This needs the console's token. Send it as 'Authorization: Bearer TOKEN'.")
        return None

    def _is_ours(self, name: str) -> bool:
        """Only a name can be pointed at this machine by a stranger, so any address will do."""
        if is_loopback(name) or name in self._names:
            return True
        try:
            ipaddress.ip_address(name)
        except ValueError:
            return False
        return self._is_exposed


def _name_in(host: str) -> str:
    try:
        return "" if {"@", "/"} & set(host) else (urlsplit(f"//{host}").hostname or "").rstrip(".")
    except ValueError:
        return ""
