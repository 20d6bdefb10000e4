"""Find an application's tags on the server, and check that each can do its job."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from asyncua import ua

from connectors.addresses import Address
from connectors.opcua.services import Services, attribute_of
from connectors.opcua.variables import NodeVariable, describe
from connectors.port import ConnectorError
from connectors.text import printable

_NO_SUCH_VARIABLE = "the server has no such variable. Check the identifier against `rto browse`."
_ABSENCES = {
    "BadNodeIdUnknown": _NO_SUCH_VARIABLE,
    "BadNodeIdInvalid": _NO_SUCH_VARIABLE,
    "BadAttributeIdInvalid": "it is a folder or an object, not a variable. Choose a tag inside it.",
}


class TagUse(NamedTuple):
    """One address of one name. It is read unless it is a write `target`, which is not always `written`."""

    name: str
    text: str
    address: Address
    target: bool
    written: bool


class WriteTarget(NamedTuple):
    node: ua.NodeId
    kind: ua.VariantType


@dataclass(frozen=True)
class Tags:
    """Valid for the session that found them."""

    sources: dict[str, ua.ReadValueId]
    targets: dict[str, WriteTarget]


def uses_of(tags: Mapping[str, str], write_to: Mapping[str, str], writable: Collection[str]) -> list[TagUse]:
    """Raises ValueError for a malformed address, or a writable name without one."""
    if unaddressed := [name for name in writable if name not in tags and name not in write_to]:
        raise ValueError(f"writable names {', '.join(unaddressed)}, which has no address. Add one to tags.")
    targets = {name: tags[name] for name in writable if name in tags} | dict(write_to)
    written = set(writable)
    return [
        *(TagUse(name, text, Address.parse(text), False, False) for name, text in tags.items()),
        *(TagUse(name, text, Address.parse(text), True, name in written) for name, text in targets.items()),
    ]


async def find_tags(services: Services, uses: list[TagUse]) -> Tags:
    """Raises ConnectorError with all that are unusable."""
    nodes: dict[TagUse, ua.NodeId] = {}
    faults: dict[TagUse, str] = {}
    for use in uses:
        try:
            nodes[use] = services.namespaces.node(use.address)
        except ValueError as error:
            faults[use] = str(error)
    distinct = list(dict.fromkeys(nodes.values()))
    variables = dict(zip(distinct, await describe(services, distinct), strict=True))
    tags = Tags({}, {})
    writers: dict[ua.NodeId, str] = {}
    for use, node in nodes.items():
        variable = variables[node]
        if fault := _fault(use, variable):
            faults[use] = fault
        elif use.target and writers.setdefault(node, use.name) != use.name:
            faults[use] = f"{writers[node]} is written to the same variable. Give each its own."
        elif use.written and variable.kind:
            tags.targets[use.name] = WriteTarget(node, variable.kind)
        tags.sources.setdefault(use.name, attribute_of(node))
    if faults:
        raise ConnectorError(_report({use: faults[use] for use in uses if use in faults}))
    return tags


def _fault(use: TagUse, variable: NodeVariable) -> str | None:
    if variable.absent:
        otherwise = f"the server will not describe it ({variable.absent}). Check this user's rights."
        return _ABSENCES.get(variable.absent, otherwise)
    # A type that cannot be told matters only for a write; the readings will show what they are.
    if not variable.is_number and (variable.kind or variable.array or use.written):
        return f"it does not hold a single number, but {variable.type_name}. Choose a numeric, scalar tag."
    if use.written and not variable.writable:
        return "it is read-only for this user. Allow writes to it on the server, or run in advisory mode."
    if not use.target and not variable.readable:
        return "this user may not read it. Allow that on the server, or read another tag."
    return None


def _report(faults: Mapping[TagUse, str]) -> str:
    """A line for each cause, since one wrong namespace may fail thousands of tags."""
    by_cause: dict[str, dict[str, None]] = {}
    for use, fault in faults.items():
        by_cause.setdefault(fault, {})[f"{use.name} ({printable(use.text.strip())})"] = None
    return "\n".join(
        f"{'tags' if len(named) > 1 else 'tag'} {', '.join(named)}: {fault}"
        for fault, named in by_cause.items()
    )
