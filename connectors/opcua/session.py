"""One session, used by blocking calls. It lives on its own thread, so that a long solve cannot starve it."""

import asyncio
import logging
import threading
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import TypeVar

from connectors.opcua.access import Access, AccessError
from connectors.opcua.channel import Channel
from connectors.opcua.explain import explain
from connectors.opcua.login import ServerEndpoint, discover, log_in
from connectors.opcua.services import Services
from connectors.port import ConnectorError

Result = TypeVar("Result")
Work = Callable[[Services], Coroutine[None, None, Result]]

_log = logging.getLogger(__name__)
# How long a goodbye waits for its answer, on a link that seems sound and on one that has just timed out.
_PATIENCE = 1.0
_SHORT_PATIENCE = 0.1
_LONGEST_TIMEOUT = 86400.0


class Session:
    """The first failure ends it, so no request outlives its call, and no node id outlives its server."""

    def __init__(self, access: Access) -> None:
        self._access = access
        self._url = access.url.strip()
        self._timeout = min(access.timeout, _LONGEST_TIMEOUT)
        self._discovery = Channel(self._url, self._timeout)
        self._channel = Channel(self._url, self._timeout)
        self._services = Services(self._channel)
        self._running: tuple[asyncio.AbstractEventLoop, threading.Thread] | None = None
        self._ended: str | None = None

    def open(self, prepare: Work[Result]) -> Result:
        """Log in and run `prepare`, within one timeout. A failure leaves nothing open."""
        try:
            credentials = self._access.load()
        except AccessError as error:
            raise ConnectorError(self._located(str(error), "cannot connect: ")) from None

        async def begin(services: Services) -> Result:
            await log_in(self._discovery, self._channel, self._access, credentials)
            await services.read_capabilities()
            return await prepare(services)

        return self.run(begin, "cannot connect: ")

    def endpoints(self) -> dict[str, ServerEndpoint]:
        """Ask what the server offers, in place of opening."""

        async def ask(_: Services) -> dict[str, ServerEndpoint]:
            await self._discovery.connect()
            return await discover(self._discovery)

        try:
            return self.run(ask, "cannot connect: ")
        finally:
            self.close()

    def run(self, job: Work[Result], failure: str = "the link failed: ", *, long: bool = False) -> Result:
        """The timeout bounds the whole job, or each request of a `long` one. Raises ConnectorError."""
        if self._ended is not None:
            raise ConnectorError(self._ended)
        try:
            future = asyncio.run_coroutine_threadsafe(job(self._services), self._loop())
            return future.result(None if long else self._timeout)
        except Exception as error:
            _log.debug("%s: %s%s", self._url, failure, type(error).__name__)
            self._ended = self._located(explain(error, self._timeout), failure)
            self.close(_SHORT_PATIENCE if isinstance(error, TimeoutError) else _PATIENCE)
        except BaseException:
            self.close(_SHORT_PATIENCE)
            raise
        # Raised out here, it keeps no hold on asyncua's frames, one of which has the password.
        raise ConnectorError(self._ended)

    def close(self, patience: float = _PATIENCE) -> None:
        self._ended = self._ended or f"{self._url}: the session is closed."
        if self._running is None:
            return
        (loop, thread), self._running = self._running, None
        patience = min(patience, self._timeout)
        try:
            with suppress(Exception):
                asyncio.run_coroutine_threadsafe(self._shut_down(patience), loop).result(patience + _PATIENCE)
        finally:
            loop.call_soon_threadsafe(loop.stop)
        thread.join(_PATIENCE)

    def _loop(self) -> asyncio.AbstractEventLoop:
        if self._running is None:
            loop = asyncio.new_event_loop()
            loop.set_exception_handler(lambda _, context: _log.debug("%s", context["message"]))
            thread = threading.Thread(target=_serve, args=[loop], name="opcua", daemon=True)
            thread.start()
            self._running = loop, thread
        return self._running[0]

    async def _shut_down(self, patience: float) -> None:
        for task in asyncio.all_tasks() - {asyncio.current_task()}:
            task.cancel()
        await self._channel.close(patience)
        await self._discovery.close(0)

    def _located(self, message: str, failure: str) -> str:
        return "\n".join(f"{self._url}: {failure}{line}" for line in message.split("\n"))


def _serve(loop: asyncio.AbstractEventLoop) -> None:
    try:
        loop.run_forever()
        while leftovers := asyncio.all_tasks(loop):
            for task in leftovers:
                task.cancel()
            loop.run_until_complete(asyncio.wait(leftovers, timeout=_SHORT_PATIENCE))
    finally:
        loop.close()
