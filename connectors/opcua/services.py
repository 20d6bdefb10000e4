"""Read, write and browse, in requests of a size that the server takes."""

from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Any, TypeVar

from asyncua import ua

from connectors.opcua.channel import Channel
from connectors.opcua.conversions import Namespaces, content, standard_node
from connectors.opcua.explain import status_of
from connectors.port import ConnectorError

Item = TypeVar("Item")
Result = TypeVar("Result")

_DEFAULT_BATCH = 500
_LIMITS = {
    "read": ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
    "write": ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
    "browse": ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerBrowse,
}
# A request with one of these faults was not carried out, and a smaller one may be.
_TOO_MANY = ("BadTooManyOperations", "BadRequestTooLarge")
# These may come after the work was done, so a write is not sent again.
_ANSWER_TOO_LARGE = ("BadResponseTooLarge", "BadEncodingLimitsExceeded")
# A write request with one of these faults applied nothing, and the link is sound.
_NOTHING_WRITTEN = (
    "BadUserAccessDenied",
    "BadSecurityModeInsufficient",
    "BadServiceUnsupported",
    "BadWriteNotSupported",
    "BadNotWritable",
    "BadServerTooBusy",
)
_MOST_REFERENCES = 200_000


def attribute_of(node: ua.NodeId, attribute: ua.AttributeIds = ua.AttributeIds.Value) -> ua.ReadValueId:
    return ua.ReadValueId(NodeId=node, AttributeId=ua.UInt32(attribute))


_NAMESPACE_ARRAY = attribute_of(standard_node(ua.ObjectIds.Server_NamespaceArray))


class Services:
    """`namespaces` are those that the session began with. Node ids mean something only while they hold."""

    def __init__(self, channel: Channel) -> None:
        self.namespaces = Namespaces([])
        self._channel = channel
        self._client = channel.client.uaclient
        self._batch = dict.fromkeys(_LIMITS, _DEFAULT_BATCH)

    async def read_capabilities(self) -> None:
        limits = [attribute_of(standard_node(node)) for node in _LIMITS.values()]
        namespaces, *sizes = map(content, await self._read([_NAMESPACE_ARRAY, *limits]))
        if not isinstance(namespaces, list):
            raise ConnectorError("the server does not list its namespaces. It may be starting; try again.")
        self.namespaces = Namespaces(namespaces)
        for service, size in zip(_LIMITS, sizes, strict=True):
            if isinstance(size, int) and size > 0:
                self._batch[service] = size

    async def read(self, items: Sequence[ua.ReadValueId]) -> list[ua.DataValue]:
        """The namespace array is read along, so that no value comes from a renumbered node."""
        if not items:
            return []
        values = await self._read([*items, _NAMESPACE_ARRAY])
        self._check_namespaces(values.pop())
        return values

    async def write(self, items: Sequence[ua.WriteValue]) -> list[ua.StatusCode]:
        if items:
            self._check_namespaces(*await self._read([_NAMESPACE_ARRAY]))
        return await self._in_batches("write", self._write, items)

    async def references(
        self, nodes: Sequence[ua.NodeId], kind: int, *, inverse: bool = False
    ) -> list[list[ua.ReferenceDescription]]:
        """Each node's references of that kind. A node that cannot be browsed has none."""
        wanted = [
            ua.BrowseDescription(
                NodeId=node,
                BrowseDirection=ua.BrowseDirection.Inverse if inverse else ua.BrowseDirection.Forward,
                ReferenceTypeId=standard_node(kind),
                IncludeSubtypes=True,
                ResultMask=ua.UInt32(ua.BrowseResultMask.All),
            )
            for node in nodes
        ]
        return await self._in_batches("browse", self._browse, wanted)

    def _check_namespaces(self, array: ua.DataValue) -> None:
        now, known = content(array), self.namespaces.array
        # A server may add namespaces at the end without moving any.
        if not isinstance(now, list) or Namespaces(now[: len(known)]).array != known:
            raise ConnectorError("the server's namespaces have changed. Connect again to find the tags anew.")

    async def _read(self, items: Sequence[ua.ReadValueId]) -> list[ua.DataValue]:
        async def send(batch: list[ua.ReadValueId]) -> list[ua.DataValue]:
            return await self._ask(self._client.read, ua.ReadParameters(NodesToRead=batch), len(batch))

        return await self._in_batches("read", send, items)

    async def _write(self, batch: list[ua.WriteValue]) -> list[ua.StatusCode]:
        try:
            return await self._ask(self._client.write, ua.WriteParameters(NodesToWrite=batch), len(batch))
        except ua.UaStatusCodeError as error:
            if status_of(error) not in _NOTHING_WRITTEN:
                raise
            return [ua.StatusCode(error.code)] * len(batch)

    async def _browse(self, batch: list[ua.BrowseDescription]) -> list[list[ua.ReferenceDescription]]:
        results = await self._ask(self._client.browse, ua.BrowseParameters(NodesToBrowse=batch), len(batch))
        found = [await self._follow(result) for result in results]
        for index, result in enumerate(results):
            # A server has few continuation points. They are all free again by now.
            if len(batch) > 1 and result.StatusCode.value == ua.StatusCodes.BadNoContinuationPoints:
                [found[index]] = await self._browse([batch[index]])
        return found

    async def _follow(self, result: ua.BrowseResult) -> list[ua.ReferenceDescription]:
        references, pages = list(result.References or []), 0
        while result.ContinuationPoint:
            pages += 1
            if max(len(references), 10 * pages) > _MOST_REFERENCES:
                raise ConnectorError("a folder of the server has no end. Browse another part of it.")
            more = ua.BrowseNextParameters(ContinuationPoints=[result.ContinuationPoint])
            more.ReleaseContinuationPoints = False
            [result] = await self._ask(self._client.browse_next, more, 1)
            result.StatusCode.check()
            references += result.References or []
        return references

    async def _ask(
        self, service: Callable[[Any], Awaitable[list[Result]]], parameters: object, count: int
    ) -> list[Result]:
        results = await self._channel.request(partial(service, parameters))
        if len(results or []) != count:
            raise ConnectorError("the server's answer does not match the request. See the server's log.")
        return results

    async def _in_batches(
        self, service: str, send: Callable[[list[Item]], Awaitable[list[Result]]], items: Sequence[Item]
    ) -> list[Result]:
        halve_on = _TOO_MANY if service == "write" else _TOO_MANY + _ANSWER_TOO_LARGE
        results: list[Result] = []
        while batch := list(items[len(results) : len(results) + self._batch[service]]):
            try:
                results += await send(batch)
            except ua.UaStatusCodeError as error:
                if len(batch) == 1 or status_of(error) not in halve_on:
                    raise
                self._batch[service] = len(batch) // 2
        return results
