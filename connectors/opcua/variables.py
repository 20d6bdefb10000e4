"""What a server says about its variables: type, shape, access and value."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from asyncua import ua

from connectors.opcua.conversions import RANGES, content
from connectors.opcua.explain import status_name
from connectors.opcua.services import Services, attribute_of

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
    declared = [_node_in(row[0]) for row in rows]
    roots = await _root_types(services, filter(None, declared))
    return [
        _variable(roots.get(each) if each else None, *row) for each, row in zip(declared, rows, strict=True)
    ]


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


async def _root_types(services: Services, types: Iterable[ua.NodeId]) -> dict[ua.NodeId, int]:
    """The standard type that each one derives from, where the server tells."""
    roots: dict[ua.NodeId, int] = {}
    ancestors = {each: each for each in types}
    for _ in range(_DEEPEST_SUBTYPE):
        for each, ancestor in list(ancestors.items()):
            number = ancestor.Identifier
            if ancestor.NamespaceIndex == 0 and isinstance(number, int) and number in _ROOT_TYPES:
                roots[each] = number
                del ancestors[each]
        try:
            found = await services.references(
                list(ancestors.values()), ua.ObjectIds.HasSubtype, ua.BrowseDirection.Inverse
            )
        except ua.UaStatusCodeError:  # it may refuse to be browsed, and the values show the types too
            break
        ancestors = {
            each: parent
            for each, references in zip(ancestors, found, strict=True)
            if references and (parent := services.namespaces.local(references[0].NodeId))
        }
    return roots


def _node_in(data: ua.DataValue) -> ua.NodeId | None:
    value = content(data)
    return value if isinstance(value, ua.NodeId) else None
