"""List the tags of the server that a url or an application file names."""

import re
from dataclasses import dataclass

from connectors import ConnectorError
from connectors.addresses import Address, check_url
from connectors.opcua.access import Access
from connectors.opcua.browse import MOST_NODES, ListedVariable, browse
from rto.config.connection import Connection
from rto.config.files import read_file
from rto.config.tables import validate
from rto.errors import InputError, RtoError
from rto.runtime.opcua_link import access_warnings, checked_access

_MEANT_AS_URL = re.compile(r"://|^opc\.tcp|:[0-9]+(/|$)|:[^/\\]*@")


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
    try:
        start = None if under is None else Address.parse(under)
    except ValueError as error:
        raise InputError(f"--under: {error}") from None
    by_url = bool(_MEANT_AS_URL.search(server))
    access, warnings = (open_access(server, "SERVER"), []) if by_url else _access_in(server)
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


def open_access(url: str, given_as: str) -> Access:
    try:
        check_url(url)
    except ValueError as error:
        raise InputError(f"{given_as}: {error}") from None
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
    link = {"kind": "opcua"} | {
        key: value for key, value in table.items() if key not in ("tags", "handshake")
    }
    settings = validate(Connection, link, source.origins, ("connector",))
    access = checked_access(settings, source.origins)
    return access, source.warnings + access_warnings(settings, source.origins)


def _natural_order(path: str) -> list[str]:
    """Tag2 comes before Tag10."""
    return re.sub("[0-9]+", lambda digits: digits[0].zfill(20), path.casefold()).split("/")
