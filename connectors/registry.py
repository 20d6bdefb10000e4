"""The kinds of connector, and what each can do. Callers ask for a capability, never for a kind.

Another package adds a kind by listing a callable under the entry-point group `rto.connectors`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import entry_points

from connectors.port import Connector

ENTRY_POINT_GROUP = "rto.connectors"
CUSTOM = "custom"  # the kind of a connector that is passed to `rto.run`


@dataclass(frozen=True)
class Capabilities:
    """The defaults are the cautious ones, for a connector of which nothing more is known."""

    is_simulated: bool = False  # by the built-in simulator, from [plant]
    is_recorded: bool = False  # a history, which takes no writes and has no handshake
    has_tags: bool = True  # [connector.tags] applies, with its `remote` flags
    has_addresses: bool = False  # and gives every variable's address. Otherwise it is asked for by name
    can_reconnect: bool = True  # a reload builds it again if [connector] has changed
    separate_write_session: bool = False  # it is built unable to write, except in closed loop

    @property
    def is_real(self) -> bool:
        """Then it starts in advisory mode, is warned of missing safeguards, and is always journalled."""
        return not (self.is_simulated or self.is_recorded)


BUILT_IN = {
    "simulator": Capabilities(is_simulated=True, has_tags=False, can_reconnect=False),
    "opcua": Capabilities(has_addresses=True, separate_write_session=True),
    "history": Capabilities(is_recorded=True, has_tags=False, can_reconnect=False),
}


def capabilities_of(kind: str) -> Capabilities:
    """It imports nothing, so a journal can be read where its connector's package is not installed."""
    return BUILT_IN.get(kind, Capabilities(can_reconnect=kind != CUSTOM))


def installed_kinds() -> list[str]:
    """Those of other packages, which cannot take the place of a built-in one."""
    return sorted(entry_points(group=ENTRY_POINT_GROUP).names - {*BUILT_IN, CUSTOM})


def load_factory(kind: str) -> Callable[..., Connector]:
    """Imports the package of an installed kind, and raises whatever that does."""
    factory: Callable[..., Connector] = entry_points(group=ENTRY_POINT_GROUP)[kind].load()
    return factory
