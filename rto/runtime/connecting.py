"""Build the connector to a real plant that an application names, and say what may trouble it."""

import inspect
from collections.abc import Callable
from typing import NamedTuple

from connectors import Connector
from connectors.handshake import ENABLE, HEARTBEAT
from connectors.registry import load_factory
from rto.errors import InputError, RtoError, excerpt, listed, raise_mistakes, suggestion
from rto.model.application import Compiled
from rto.runtime import opcua_link


class _Driver(NamedTuple):
    build: Callable[[Compiled, bool], Connector]
    warnings: Callable[[Compiled], list[str]] = lambda application: []
    # By key of [connector], what has gone wrong with time alone.
    expiries: Callable[[Compiled], dict[str, str]] = lambda application: {}


def build_connector(application: Compiled, is_approved: bool = False) -> Connector:
    """It is not open yet. With a `separate_write_session`, one that `is_approved` may write set points
    outside closed loop. Raises InputError or RtoError.
    """
    return _driver(application).build(application, is_approved)


def link_warnings(application: Compiled) -> list[str]:
    """It uses no network and never raises."""
    wiring, found = application.wiring, _driver(application).warnings(application)
    signals = {"enable": ENABLE in wiring.sources, "heartbeat": HEARTBEAT in wiring.targets}
    missing = [name for name, is_wired in signals.items() if not is_wired]
    if missing and application.mode == "closed-loop":
        found.append(
            f"{application.origins.main}: closed loop has no {' and no '.join(missing)}, "
            "so the control system cannot take the plant back by that means. "
            "Add it under [connector.handshake]."
        )
    return found


def link_expiries(application: Compiled) -> dict[str, str]:
    """By key of [connector], a warning of what is out of date or soon will be."""
    return _driver(application).expiries(application)


def _build_installed(application: Compiled, is_approved: bool) -> Connector:
    kind, options = application.connector_kind, application.file.connector.options
    where = application.origins.locate(("connector", "options"))
    try:
        factory = load_factory(kind)
    except Exception as error:  # another package's code may raise anything
        raise RtoError(
            f"{application.origins.locate(('connector', 'kind'))}: the package of '{kind}' cannot be "
            f"loaded ({_described(error)}). Install it again."
        ) from error
    raise_mistakes(_option_mistakes(application, inspect.signature(factory)))
    try:
        connector = factory(**options)
    except Exception as error:
        cause = _described(error)
        raise InputError(f"{where}: '{kind}' does not take them ({cause}). Check them.") from error
    if not isinstance(connector, Connector):
        raise RtoError(
            f"{where}: '{kind}' gave a {type(connector).__name__}, which is not a connectors.Connector. "
            "Tell the makers of its package."
        )
    return connector


def _option_mistakes(application: Compiled, signature: inspect.Signature) -> list[str]:
    kind, options = application.connector_kind, application.file.connector.options
    parameters, locate = signature.parameters.values(), application.origins.locate
    known = {p.name: p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    mistakes = [
        f"{locate(('connector', 'options', key))}: unknown key for '{kind}'. "
        + suggestion(key, known, f"It takes {listed(known) or 'no options'}.")
        for key in options
        if key not in known and not any(p.kind is p.VAR_KEYWORD for p in parameters)
    ]
    if missing := [name for name, p in known.items() if p.default is p.empty and name not in options]:
        where = locate(("connector",))
        mistakes.append(f"{where}: '{kind}' needs {listed(missing)}. Add it under [connector.options].")
    return mistakes


def _described(error: Exception) -> str:
    return f"{type(error).__name__}: {excerpt(str(error), 300)}"


def _driver(application: Compiled) -> _Driver:
    return _DRIVERS.get(application.connector_kind, _Driver(_build_installed))


# A kind with keys of its own in [connector] has an entry here. Any other is built from [connector.options].
_DRIVERS = {"opcua": _Driver(opcua_link.build_opcua, opcua_link.opcua_warnings, opcua_link.opcua_expiries)}
