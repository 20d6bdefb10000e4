"""Make the OPC UA connector that an application asks for."""

import connectors
from connectors.addresses import Address, check_url
from rto.errors import raise_mistakes
from rto.model.application import Compiled


def build_opcua(application: Compiled) -> connectors.Connector:
    """Only in closed loop can it write at all."""
    settings, wiring = application.file.connector, application.wiring
    assert settings.url is not None and settings.security is not None
    checks = [
        (("connector", "url"), check_url, settings.url),
        *((w.key, Address.parse, w.address) for w in (*wiring.sources.values(), *wiring.targets.values())),
    ]
    mistakes = []
    for key, check, text in checks:
        try:
            check(text)
        except ValueError as error:
            mistakes.append(f"{application.origins.locate(key)}: {error}")
    raise_mistakes(mistakes)
    tags = {name: wire.address for name, wire in (wiring.targets | wiring.sources).items()}
    writable = list(wiring.targets) if application.mode == "closed-loop" else []
    return connectors.OpcUaConnector(settings.url, tags, security=settings.security, writable=writable)
