"""One connection to a server, from the socket to the session. It is never used a second time.

asyncua's own `connect` is not used, because its health probe gives up on a short pause.
"""

import asyncio
import logging
import socket
import struct
import sys
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

from asyncua import Client, ua

from connectors.opcua.conversions import standard_node

Result = TypeVar("Result")

# A session that is dropped keeps one of the server's few slots for this long.
_SESSION_SECONDS = 60
_SHORTEST_PERIOD = 0.1
_RESET_ON_CLOSE = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)


def _hide_login(record: logging.LogRecord) -> bool:
    """At DEBUG, asyncua logs each request whole, and this one may hold the password."""
    if isinstance(record.args, tuple) and any(isinstance(a, ua.ActivateSessionRequest) for a in record.args):
        record.msg, record.args = "Sending: ActivateSessionRequest (not shown)", ()
    return True


logging.getLogger("asyncua.client.ua_client.UASocketProtocol").addFilter(_hide_login)
# Failures reach the caller as ConnectorError. Without this, Python would print asyncua's tracebacks too.
logging.getLogger("asyncua").addHandler(logging.NullHandler())


class Channel:
    """Call `connect` and `secure`, log in through `client`, and then call `keep_alive`."""

    def __init__(self, url: str, timeout: float) -> None:
        self.client = Client(url, timeout=timeout)
        self.client.name = self.client.description = "plant-rto"
        self.client.application_uri = self.client.product_uri = "urn:plant-rto"
        self.client.session_timeout = 1000 * _SESSION_SECONDS
        # An answer that crosses a renewal is judged by asyncua against the server's clock, which may be far
        # out. So requests and renewals take turns.
        self._lock = asyncio.Lock()
        self._keep_alive_tasks: list[asyncio.Task[None]] = []
        self._failure: Exception | None = None
        self._secured = False

    async def connect(self) -> None:
        await self.client.connect_socket()
        await self.client.send_hello()

    async def secure(self) -> None:
        await self.client.open_secure_channel()
        self._secured = True

    def keep_alive(self) -> None:
        """Renew the keys and touch the session, within the times that the server has granted."""
        client = self.client
        self._keep_alive_tasks = [
            asyncio.create_task(self._repeat(self._renew, lambda: 0.75 * client.secure_channel_timeout)),
            asyncio.create_task(self._repeat(self._touch, lambda: client.session_timeout / 4)),
        ]

    async def request(self, send: Callable[[], Awaitable[Result]]) -> Result:
        async with self._lock:
            if self._failure is not None:
                raise self._failure
            return await send()

    async def close(self, patience: float) -> None:
        """Say goodbye if the server answers within `patience` seconds. Nothing is sent afterwards."""
        self._failure = ConnectionError("closed")
        for task in self._keep_alive_tasks:
            task.cancel()
        protocol = self.client.uaclient.protocol
        if protocol is None or (transport := protocol.transport) is None:
            return
        try:
            if self._secured:
                async with asyncio.timeout(patience):
                    await self.client.uaclient.close_session(True)
                    await self.client.close_secure_channel()
        except Exception:
            # After an ordinary close the kernel goes on offering an undelivered write for minutes.
            with suppress(OSError):
                link = transport.get_extra_info("socket")
                link.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
        finally:
            transport.abort()
        await asyncio.sleep(0)  # the socket closes on the loop's next turn

    async def _repeat(self, send: Callable[[], Awaitable[None]], milliseconds: Callable[[], float]) -> None:
        try:
            while True:
                await asyncio.sleep(max(_SHORTEST_PERIOD, milliseconds() / 1000))
                await self.request(send)
        except Exception as error:
            self._failure = self._failure or error

    async def _renew(self) -> None:
        await self.client.open_secure_channel(renew=True)
        self.client.uaclient.revolve_security_token()

    async def _touch(self) -> None:
        state = standard_node(ua.ObjectIds.Server_ServerStatus_State)
        await self.client.uaclient.read_attributes([state], ua.AttributeIds.Value)
