"""Make the OPC UA connector that an application asks for, and say what may trouble it."""

import os
import stat
from collections.abc import Callable, Iterable, Mapping
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING

import connectors
from connectors.addresses import Address, check_url
from rto.config.connection import Connection
from rto.config.tables import Key, Origins
from rto.errors import listed, raise_mistakes
from rto.model.application import Compiled

if TYPE_CHECKING:
    from connectors.opcua.access import Access

# Long enough to have a new certificate trusted at a plant.
_EXPIRY_NOTICE = timedelta(days=60)
_RENEWALS = {
    "certificate": "Make a new one with `rto certificate`, and have the server trust it.",
    "server_certificate": "Renew it on the server, and pin the new one with `rto certificate --server URL`.",
}


def build_opcua(application: Compiled, is_approved: bool = False) -> connectors.Connector:
    """It writes only in closed loop, or a move that `is_approved`. Raises InputError, and stays offline."""
    wiring, origins = application.wiring, application.origins
    wires = (*wiring.sources.values(), *wiring.targets.values())
    raise_mistakes(_mistakes(origins, ((wire.key, Address.parse, wire.address) for wire in wires)))
    approved = wiring.setpoints if is_approved else []
    return connectors.OpcUaConnector(
        tags={name: wire.address for name, wire in wiring.sources.items()},
        write_to={name: wire.address for name, wire in wiring.targets.items()},
        writable=list(wiring.targets if application.mode == "closed-loop" else approved),
        **vars(checked_access(application.file.connector, origins)),
    )


def checked_access(settings: Connection, origins: Origins) -> "Access":
    """Raises InputError unless the url, the files and the password can all be used."""
    # A simulation need not import cryptography.
    from connectors.opcua.access import Access, AccessError, conflict

    assert settings.url is not None and settings.security is not None
    mistakes = _mistakes(origins, [(("connector", "url"), check_url, settings.url)])
    if mistake := conflict(settings.security, [key for key, value in settings if value is not None]):
        mistakes.append(f"{origins.locate(('connector',))}: {mistake}")
    raise_mistakes(mistakes)
    access = Access(
        url=settings.url,
        security=settings.security,
        certificate=_path(settings, origins, "certificate"),
        private_key=_path(settings, origins, "private_key"),
        server_certificate=_path(settings, origins, "server_certificate"),
        trusted=_path(settings, origins, "trusted"),
        user=settings.user,
        password_env=settings.password_env,
        password_file=_path(settings, origins, "password_file"),
        timeout=settings.timeout,
    )
    faults: dict[str, str] = {}
    try:
        access.load()
    except AccessError as error:
        faults = error.faults
    raise_mistakes([f"{origins.locate(('connector', key))}: {fault}" for key, fault in faults.items()])
    return access


def opcua_expiries(application: Compiled) -> dict[str, str]:
    return _certificate_warnings(application.file.connector, application.origins)


def opcua_warnings(application: Compiled) -> list[str]:
    """It looks at the files as they are now, uses no network and never raises."""
    return access_warnings(application.file.connector, application.origins) + _index_warnings(application)


def _certificate_warnings(settings: Connection, origins: Origins) -> dict[str, str]:
    """By key, for those that are out of date, or soon will be, or can no longer be read."""
    found = {key: _expiry(_path(settings, origins, key), remedy) for key, remedy in _RENEWALS.items()}
    return _located(found, origins)


def access_warnings(settings: Connection, origins: Origins) -> list[str]:
    """About certificates that expire, and keys or passwords that others could read. It never raises."""
    found = {key: _exposure(_path(settings, origins, key)) for key in ("private_key", "password_file")}
    if settings.user and settings.security == "none":
        found["security"] = (
            'with "none" the password may travel in clear, and goes to whoever answers at the url. '
            'Choose a policy such as "Basic256Sha256".'
        )
    return [*_certificate_warnings(settings, origins).values(), *_located(found, origins).values()]


def _located(found: Mapping[str, str | None], origins: Origins) -> dict[str, str]:
    return {key: f"{origins.locate(('connector', key))}: {text}" for key, text in found.items() if text}


def _expiry(path: Path | None, remedy: str) -> str | None:
    if path is None:
        return None
    from connectors.opcua.access import read_certificates
    from connectors.opcua.certificates import out_of_date

    try:
        certificate = read_certificates(path)[0]
    except ValueError as error:
        return f"the next connection will fail, because {error}"
    if dates := out_of_date(certificate):
        return f"it {dates}. {remedy}"
    if certificate.not_valid_after_utc - datetime.now(UTC) < _EXPIRY_NOTICE:
        return f"it expires on {certificate.not_valid_after_utc:%Y-%m-%d}. {remedy}"
    return None


def _exposure(path: Path | None) -> str | None:
    if path is None:
        return None
    try:
        mode = path.stat().st_mode
    except OSError as error:
        cause = f"the file cannot be read ({error.strerror})"
        return f"the next connection will fail, because {cause}. Restore it."
    if os.name == "posix" and mode & stat.S_IROTH:
        return f"every user of this machine may read it. Run: chmod 600 {path}"
    return None


def _index_warnings(application: Compiled) -> list[str]:
    wires = (*application.wiring.sources.items(), *application.wiring.targets.items())
    names = dict.fromkeys(name for name, wire in wires if _is_by_index(wire.address))
    if not names:
        return []
    return [
        f"{application.origins.locate(('connector',))}: a namespace index addresses {listed(names)}. If a "
        "restart renumbers the namespaces, it may name another tag. Use the nsu= addresses of `rto browse`."
    ]


def _is_by_index(text: str) -> bool:
    try:
        namespace = Address.parse(text).namespace
    except ValueError:
        return False
    return isinstance(namespace, int) and namespace > 1  # the standard fixes 0 and 1


def _path(settings: Connection, origins: Origins, key: str) -> Path | None:
    """Relative to the file that gives the key."""
    text: str | None = getattr(settings, key)
    return None if text is None else origins.path(("connector", key), text)


def _mistakes(origins: Origins, checks: Iterable[tuple[Key, Callable[[str], object], str]]) -> list[str]:
    mistakes = []
    for key, check, text in checks:
        try:
            check(text)
        except ValueError as error:
            mistakes.append(f"{origins.locate(key)}: {error}")
    return mistakes
