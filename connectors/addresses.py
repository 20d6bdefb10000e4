"""OPC UA addresses as text, and those that a served simulator uses."""

import re
from dataclasses import dataclass
from urllib.parse import urlsplit

SIMULATOR_NAMESPACE = "urn:plant-rto:simulator"
# A variable's name has no dot, so these cannot clash with one.
SIMULATOR_TIME = "Simulator.Time"
SIMULATOR_SPEED = "Simulator.Speed"

_ADDRESS = re.compile(
    r"(?:nsu\s*=(?P<uri>[^;]+);|ns\s*=\s*(?P<index>[0-9]{1,4})\s*;)?\s*(?P<kind>[isgb])\s*=(?P<identifier>.+)"
)
_IDENTIFIERS = {
    "i": re.compile(r"[0-9]{1,10}"),
    "s": re.compile(r"[^\ud800-\udfff]+"),
    "g": re.compile(r"[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}"),
    "b": re.compile(r"(?=.)([A-Za-z0-9+/]{4})*([A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?"),
}


@dataclass(frozen=True)
class Address:
    """A node's identifier, in a namespace given by its URI or by its index."""

    namespace: str | int
    identifier: str

    @classmethod
    def parse(cls, text: str) -> "Address":
        match = _ADDRESS.fullmatch(text.strip())
        if not match or not _well_formed(match["kind"], identifier := match["identifier"].strip()):
            example = "nsu=urn:example:plant;s=FIC101.SP"
            raise ValueError(f'this is not a node address. Write one such as "{example}".')
        namespace = match["uri"].strip() if match["uri"] else int(match["index"] or 0)
        return cls(namespace, f"{match['kind']}={identifier}")


def _well_formed(kind: str, identifier: str) -> bool:
    return bool(_IDENTIFIERS[kind].fullmatch(identifier)) and (kind != "i" or int(identifier) < 2**32)


def simulator_tag(name: str) -> str:
    return f"nsu={SIMULATOR_NAMESPACE};s={name}"


def check_url(url: str) -> None:
    """Raises ValueError, with the remedy, for text that is not an OPC UA endpoint."""
    if "@" in url:
        raise ValueError(
            "a login does not belong in a url. Remove it, and give [connector] user, with password_env "
            "or password_file."
        )
    try:
        parts = urlsplit(url.strip())
        usable = parts.scheme == "opc.tcp" and parts.hostname and parts.port
    except ValueError:
        usable = False
    if not usable:
        raise ValueError(
            'this is not an endpoint. Write one such as "opc.tcp://127.0.0.1:4840", with its port.'
        )
