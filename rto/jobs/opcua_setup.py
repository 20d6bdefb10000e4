"""Set up an OPC UA link: list a server's tags, make this client's certificate, and fetch a server's."""

import hashlib
import os
import re
import socket
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

from cryptography import x509

from connectors import ConnectorError
from connectors.addresses import Address, check_url
from connectors.opcua import certificates
from connectors.opcua.access import SECURITY_CHOICES, Access
from connectors.opcua.browse import MOST_NODES, ListedVariable, browse
from connectors.opcua.session import Session
from connectors.text import printable
from rto.config.connection import Connection
from rto.config.files import read_file
from rto.config.tables import validate
from rto.errors import InputError, RtoError, file_errors, reported
from rto.runtime.opcua_link import access_warnings, checked_access

_MEANT_AS_URL = re.compile(r"://|^opc\.tcp|:[0-9]+(/|$)|:[^/\\]*@")
_USUAL_YEARS = 5.0
_MOST_YEARS = 50
_URI = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*:[!-~]{1,200}")


@dataclass(frozen=True)
class BrowseResult:
    status: str
    url: str
    variables: list[ListedVariable]
    truncated: bool
    warnings: list[str]


def browse_server(server: str, under: str | None, containing: str, limit: int) -> BrowseResult:
    """A url is browsed anonymously and without security; a file gives its own."""
    if limit < 1:
        raise InputError("--limit: it is below 1. Give the most variables to list.")
    with reported(ValueError, InputError, "--under"):
        start = None if under is None else Address.parse(under)
    by_url = bool(_MEANT_AS_URL.search(server))
    access, warnings = (_open_access(server, "SERVER"), []) if by_url else _access_in(server)
    try:
        variables, truncated = browse(access, start, containing, limit)
    except ConnectorError as error:
        needs_file = by_url and re.search("unsecured endpoint|anonymous", str(error))
        hint = "\nPut that in the [connector] table of a file, and run: rto browse FILE" if needs_file else ""
        raise RtoError(f"{error}{hint}") from None
    if truncated and len(variables) == limit:
        warnings.append(f"There are more than {limit} variables. Use --filter or --under, or raise --limit.")
    elif truncated:
        warnings.append(f"The search stopped after {MOST_NODES} nodes. Narrow it with --under.")
    variables.sort(key=lambda variable: _natural_order(variable.path))
    return BrowseResult("ok", access.url.strip(), variables, truncated, warnings)


def _open_access(url: str, given_as: str) -> Access:
    with reported(ValueError, InputError, given_as):
        check_url(url)
    return Access(url.strip(), "none")


def _access_in(file: str) -> tuple[Access, list[str]]:
    """The rest of the file may be unfinished, and so may the tags, which are what one browses for."""
    source = read_file(file)
    table = source.tables.get("connector")
    if not isinstance(table, dict) or table.get("kind") == "simulator":
        raise InputError(
            f'{source.main}: connector: it names no server. Add a [connector] table with kind = "opcua", '
            "url and security, or give a url such as opc.tcp://127.0.0.1:4840."
        )
    link = {key: value for key, value in table.items() if key not in ("tags", "handshake")}
    settings = validate(Connection, {"kind": "opcua"} | link, source.origins, ("connector",))
    access = checked_access(settings, source.origins)
    return access, source.warnings + access_warnings(settings, source.origins)


def _natural_order(path: str) -> list[str]:
    """Tag2 comes before Tag10."""
    return re.sub("[0-9]+", lambda digits: digits[0].zfill(20), path.casefold()).split("/")


@dataclass(frozen=True)
class CertificateResult:
    """`connector` holds the keys to put in [connector]. `offered` is a server's choices of security."""

    status: str
    subject: str
    application_uri: str | None
    expires: str
    thumbprint: str
    sha256: str
    connector: dict[str, str]
    offered: list[str]


def make_certificate(folder: Path, years: float | None, uri: str | None) -> CertificateResult:
    years = _USUAL_YEARS if years is None else years
    if not 0.01 <= years <= _MOST_YEARS:
        raise InputError(f"--years: {years:g} is out of range. Give from 0.01 to {_MOST_YEARS}.")
    host = re.sub(r"[^A-Za-z0-9.-]", "-", socket.gethostname()) or "localhost"
    uri = f"urn:{host}:plant-rto" if uri is None else uri
    if not _URI.fullmatch(uri):
        raise InputError("--uri: this is not a URI. Write one in ASCII without spaces, such as urn:site:rto.")
    certificate_file, key_file = folder / "client.der", folder / "client.key"
    for path in (certificate_file, key_file):
        _refuse_to_replace(path, "A server may trust it")
    lifetime = timedelta(days=365.25 * years)
    certificate, key = certificates.make_client_certificate(f"plant-rto@{host}"[:64], uri, host, lifetime)
    _create(key_file, certificates.key_as_pem(key), 0o600)
    try:
        _create(certificate_file, certificates.der(certificate), 0o644)
    except InputError:
        key_file.unlink()
        raise
    keys = {"certificate": certificate_file.as_posix(), "private_key": key_file.as_posix()}
    return _result(certificate, keys, [])


def fetch_certificate(folder: Path, url: str) -> CertificateResult:
    """The certificate comes over an open link, so only its thumbprint can show whose it is."""
    access = _open_access(url, "--server")
    with reported(ConnectorError):
        endpoints = Session(access).endpoints()
    offered = [name for name in SECURITY_CHOICES if name in endpoints]
    if not offered or offered[-1] == "none":
        raise RtoError(
            f"{access.url}: the server has no encrypted endpoint that this client can use. "
            f"Enable SignAndEncrypt there, with one of {', '.join(SECURITY_CHOICES[1:])}."
        )
    strongest = offered[-1]
    with reported(ConnectorError, where=access.url):
        certificate = endpoints[strongest].chain()[0]
    path, data = folder / "server.der", certificates.der(certificate)
    if not _holds(path, data):
        _refuse_to_replace(path, f"The server now shows another, {certificates.thumbprint(certificate)}")
        _create(path, data, 0o644)
    keys = {"kind": "opcua", "url": access.url, "security": strongest, "server_certificate": path.as_posix()}
    return _result(certificate, keys, offered)


def _result(certificate: x509.Certificate, keys: dict[str, str], offered: list[str]) -> CertificateResult:
    uri = certificates.application_uri(certificate)
    return CertificateResult(
        status="ok",
        subject=certificates.subject(certificate),
        application_uri=uri and printable(uri, 300),
        expires=f"{certificate.not_valid_after_utc:%Y-%m-%d}",
        thumbprint=certificates.thumbprint(certificate),
        sha256=hashlib.sha256(certificates.der(certificate)).hexdigest().upper(),
        connector=keys,
        offered=offered,
    )


def _holds(path: Path, data: bytes) -> bool:
    try:
        return path.is_file() and path.read_bytes() == data
    except OSError:
        return False


def _refuse_to_replace(path: Path, why: str) -> None:
    if os.path.lexists(path):
        remedy = "Move the file away, or name another folder."
        raise InputError(f"{path}: it exists, and is never overwritten. {why}. {remedy}")


def _create(path: Path, data: bytes, mode: int) -> None:
    """The file has its mode from the start, so a key is never readable by others."""
    with file_errors(f"{path}: cannot be made", "Name another folder."):
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(data)
