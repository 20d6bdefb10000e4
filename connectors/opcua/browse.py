"""List a server's variables. Nothing here can write."""

from collections import deque
from dataclasses import dataclass
from datetime import datetime

from asyncua import ua

from connectors.addresses import Address
from connectors.opcua.access import Access
from connectors.opcua.conversions import Namespaces, content, quality_of, standard_node
from connectors.opcua.services import Services
from connectors.opcua.session import Session
from connectors.opcua.variables import NodeVariable, describe
from connectors.port import ConnectorError
from connectors.text import printable

MOST_NODES = 200_000
_NODES_AT_ONCE = 50
_LONGEST_PATH = 1000
_HAS_PROPERTY = standard_node(ua.ObjectIds.HasProperty)
_HOUSEKEEPING = (standard_node(ua.ObjectIds.Server), standard_node(ua.ObjectIds.Aliases))
_ACCESS = {(True, True): "read-write", (True, False): "read", (False, True): "write", (False, False): "none"}


@dataclass(frozen=True)
class ListedVariable:
    """`address` is exactly the server's, so it may hold any character."""

    path: str
    address: str
    type: str
    access: str
    value: bool | int | float | str | None
    quality: str


@dataclass(frozen=True)
class _TreeNode:
    node: ua.NodeId
    path: str
    is_variable: bool


def browse(
    access: Access, under: Address | None, containing: str, limit: int
) -> tuple[list[ListedVariable], bool]:
    """The variables whose path or address contains that text, and whether `limit` or MOST_NODES cut it short.

    The search starts `under` that node, or at the server's Objects folder. Raises ConnectorError.
    """

    async def find_start(services: Services) -> _TreeNode:
        if under is None:
            return _TreeNode(standard_node(ua.ObjectIds.ObjectsFolder), "", False)
        try:
            node = services.namespaces.node(under)
        except ValueError as error:
            raise ConnectorError(str(error)) from None
        [described] = await describe(services, [node])
        if described.absent in ("BadNodeIdUnknown", "BadNodeIdInvalid"):
            raise ConnectorError("the server has no such node to start from. Check its identifier.")
        return _TreeNode(node, "", not described.absent)

    async def search(services: Services) -> tuple[list[ListedVariable], bool]:
        places, truncated = await _walk(services, start, containing.casefold(), limit)
        variables = await describe(services, [place.node for place in places])
        pairs, address = zip(places, variables, strict=True), services.namespaces.address
        return [_listed(place.path, address(place.node), variable) for place, variable in pairs], truncated

    session = Session(access)
    start = session.open(find_start)
    try:
        return session.run(search, "cannot browse: ", long=True)
    finally:
        session.close()


async def _walk(
    services: Services, start: _TreeNode, containing: str, limit: int
) -> tuple[list[_TreeNode], bool]:
    """Breadth first, so that a variable is listed once, under its shortest path."""
    seen, waiting = {start.node, *_HOUSEKEEPING}, deque([start])
    found: list[_TreeNode] = []
    while waiting:
        parents = [waiting.popleft() for _ in range(min(len(waiting), _NODES_AT_ONCE))]
        nodes = [parent.node for parent in parents]
        children = await services.references(nodes, ua.ObjectIds.HierarchicalReferences)
        for parent, references in zip(parents, children, strict=True):
            for reference in references:
                place = _child(parent, reference, services.namespaces)
                if place is None or place.node in seen:
                    continue
                text = f"{place.path}\n{services.namespaces.address(place.node)}".casefold()
                wanted = place.is_variable and containing in text
                if len(seen) >= MOST_NODES or (wanted and len(found) == limit):
                    return found, True
                seen.add(place.node)
                waiting.append(place)
                if wanted:
                    found.append(place)
    return found, False


def _child(parent: _TreeNode, reference: ua.ReferenceDescription, namespaces: Namespaces) -> _TreeNode | None:
    """A variable's members count, as a structure's do, but not its properties, such as its unit."""
    node = namespaces.local(reference.NodeId)
    if node is None or reference.NodeClass not in (ua.NodeClass.Object, ua.NodeClass.Variable):
        return None
    if parent.is_variable and reference.ReferenceTypeId == _HAS_PROPERTY:
        return None
    name = reference.BrowseName.Name or reference.DisplayName.Text or "?"
    path = printable(f"{parent.path}/{name}" if parent.path else name, _LONGEST_PATH)
    return _TreeNode(node, path, reference.NodeClass == ua.NodeClass.Variable)


def _listed(path: str, address: str, variable: NodeVariable) -> ListedVariable:
    access = _ACCESS[variable.readable, variable.writable]
    quality = quality_of(variable.value).value
    return ListedVariable(path, address, variable.type_name, access, _shown(variable), quality)


def _shown(variable: NodeVariable) -> bool | int | float | str | None:
    match value := content(variable.value):
        case None | int() | float():
            return value
        case list():
            return f"{len(value)} values"
        case str():
            return printable(value)
        case ua.LocalizedText():
            return printable(value.Text or "")
        case datetime():
            return value.isoformat()
    return None
