"""What a server says about its variables, and whether each of an application's tags can do its job."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from asyncua import ua

from connectors.addresses import Address
from connectors.opcua.conversions import RANGES, content
from connectors.opcua.explain import status_name
from connectors.opcua.services import Services, attribute_of
from connectors.port import ConnectorError
from connectors.text import printable

_ATTRIBUTES = (
    ua.AttributeIds.DataType,
    ua.AttributeIds.ValueRank,
    ua.AttributeIds.UserAccessLevel,
    ua.AttributeIds.Value,
)
# The built-in types have the numbers 1 to 25, the same as in a variant, and the abstract ones follow.
_ROOT_TYPES = {*range(1, ua.ObjectIds.Enumeration + 1), ua.ObjectIds.Decimal}
# What to send to a variable of an abstract type that holds no value to go by.
_ABSTRACT = {
    ua.ObjectIds.BaseDataType: ua.VariantType.Double,
    ua.ObjectIds.Number: ua.VariantType.Double,
    ua.ObjectIds.Integer: ua.VariantType.Int32,
    ua.ObjectIds.UInteger: ua.VariantType.UInt32,
}
_DEEPEST_SUBTYPE = 16
_NO_SUCH_VARIABLE = "the server has no such variable. Check the identifier against `rto browse`."
_ABSENCES = {
    "BadNodeIdUnknown": _NO_SUCH_VARIABLE,
    "BadNodeIdInvalid": _NO_SUCH_VARIABLE,
    "BadAttributeIdInvalid": "it is a folder or an object, not a variable. Choose a tag inside it.",
}


@dataclass(frozen=True)
class NodeVariable:
    """`kind` is the type that its values travel in. `absent` is the status of a node that is no variable."""

    absent: str | None
    kind: ua.VariantType | None
    array: bool
    readable: bool
    writable: bool
    value: ua.DataValue

    @property
    def type_name(self) -> str:
        name = "Structure" if self.kind == ua.VariantType.ExtensionObject else self.kind and self.kind.name
        return f"{name or 'Unknown'}{'[]' if self.array else ''}"

    @property
    def is_number(self) -> bool:
        return self.kind in RANGES and not self.array


async def describe(services: Services, nodes: Sequence[ua.NodeId]) -> list[NodeVariable]:
    answers = await services.read([attribute_of(node, each) for node in nodes for each in _ATTRIBUTES])
    rows = [answers[start : start + len(_ATTRIBUTES)] for start in range(0, len(answers), len(_ATTRIBUTES))]
    declared = [node if isinstance(node := content(row[0]), ua.NodeId) else None for row in rows]
    roots = await _root_types(services, filter(None, declared))
    return [_variable(roots.get(each), *row) for each, row in zip(declared, rows, strict=True)]


def _variable(
    root: int | None, data_type: ua.DataValue, rank: ua.DataValue, access: ua.DataValue, value: ua.DataValue
) -> NodeVariable:
    status = data_type.StatusCode or ua.StatusCode()
    dimensions, level = content(rank), content(access)
    if not isinstance(level, int):  # a server that does not say is given the benefit of the doubt
        level = 0xFF
    return NodeVariable(
        absent=status_name(status.value) if status.is_bad() else None,
        kind=_wire_type(root, value),
        array=isinstance(content(value), list) or (isinstance(dimensions, int) and dimensions >= 0),
        readable=bool(level & 1 << ua.AccessLevel.CurrentRead),
        writable=bool(level & 1 << ua.AccessLevel.CurrentWrite),
        value=value,
    )


def _wire_type(root: int | None, value: ua.DataValue) -> ua.VariantType | None:
    if root == ua.ObjectIds.Enumeration:
        return ua.VariantType.Int32
    if root == ua.ObjectIds.Decimal:
        return ua.VariantType.ExtensionObject
    if root is not None and root not in _ABSTRACT:
        return ua.VariantType(root)
    if value.Value is not None and value.Value.Value is not None:
        held: ua.VariantType = value.Value.VariantType
        return held
    return None if root is None else _ABSTRACT[root]


async def _root_types(services: Services, types: Iterable[ua.NodeId]) -> dict[ua.NodeId | None, int]:
    """The standard type that each one derives from, where the server tells."""
    roots: dict[ua.NodeId | None, int] = {}
    ancestors = {each: each for each in types}
    for _ in range(_DEEPEST_SUBTYPE):
        for each, ancestor in list(ancestors.items()):
            number = ancestor.Identifier
            if ancestor.NamespaceIndex == 0 and isinstance(number, int) and number in _ROOT_TYPES:
                roots[each] = number
                del ancestors[each]
        try:
            found = await services.references(list(ancestors.values()), ua.ObjectIds.HasSubtype, inverse=True)
        except ua.UaStatusCodeError:  # it may refuse to be browsed, and the values show the types too
            break
        ancestors = {
            each: parent
            for each, references in zip(ancestors, found, strict=True)
            if references and (parent := services.namespaces.local(references[0].NodeId))
        }
    return roots


class TagUse(NamedTuple):
    """One address of one name. It is read unless it is a write `target`, which is not always `written`."""

    name: str
    text: str
    address: Address
    target: bool
    written: bool


@dataclass(frozen=True)
class Tags:
    """Valid for the session that found them."""

    sources: dict[str, ua.ReadValueId]
    targets: dict[str, tuple[ua.NodeId, ua.VariantType]]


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
            tags.targets[use.name] = node, variable.kind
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
    by_cause: dict[str, dict[str, None]] = defaultdict(dict)
    for use, fault in faults.items():
        by_cause[fault][f"{use.name} ({printable(use.text.strip())})"] = None
    return "\n".join(
        f"{'tags' if len(named) > 1 else 'tag'} {', '.join(named)}: {fault}"
        for fault, named in by_cause.items()
    )
