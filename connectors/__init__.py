"""The plant port, and the connectors that implement it."""

from typing import TYPE_CHECKING, Any

from connectors.port import Clock, Connector, ConnectorError, Quality, Reading, WallClock

if TYPE_CHECKING:
    from connectors.opcua.connector import OpcUaConnector

__all__ = ["Clock", "Connector", "ConnectorError", "OpcUaConnector", "Quality", "Reading", "WallClock"]


def __getattr__(name: str) -> Any:
    if name == "OpcUaConnector":  # asyncua takes half a second to import
        from connectors.opcua.connector import OpcUaConnector

        return OpcUaConnector
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
