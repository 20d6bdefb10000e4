"""A server's tags, and certificates."""

from collections.abc import Iterator

from rto.errors import excerpt
from rto.jobs.opcua_setup import BrowseResult, CertificateResult

_WIDEST_COLUMN = 60


def of_variables(result: BrowseResult) -> Iterator[str]:
    """Plain lines with the address last, because a table would fold it and spoil the copy."""
    if not result.variables:
        yield "No variables were found."
        return
    rows = [("Path", "Type", "Access", "Value", "Quality", "Address")]
    for v in result.variables:
        rows.append((v.path, v.type, v.access, _value(v.value), v.quality, _toml_string(v.address)))
    widths = [min(max(map(len, column)), _WIDEST_COLUMN) for column in zip(*rows, strict=True)]
    # As one text, since printing thousands one by one is slow.
    yield "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _value(value: object) -> str:
    match value:
        case None:
            return ""
        case bool():
            return str(value).lower()
        case float():
            return f"{value:.7g}"
    return excerpt(str(value), 24)


def of_new_certificate(result: CertificateResult) -> Iterator[str]:
    yield f"Wrote {result.connector['certificate']} and its secret key, {result.connector['private_key']}."
    yield from _details(result)
    yield "Have the server trust the certificate. To pin the server's own: rto certificate --server URL"


def of_server_certificate(result: CertificateResult) -> Iterator[str]:
    yield f"The server's certificate is in {result.connector['server_certificate']}."
    yield from _details(result)
    yield "It came over an open link. Before you use it, compare the thumbprint with the one on the server."


def _details(result: CertificateResult) -> Iterator[str]:
    facts = {
        "Subject": result.subject,
        "Application URI": result.application_uri,
        "Expires": result.expires,
        "Thumbprint": result.thumbprint,
        "SHA-256": result.sha256,
        "Security offered": ", ".join(result.offered),
    }
    yield ""
    yield from (f"  {name:18}{fact}" for name, fact in facts.items() if fact)
    yield "\nPut these under [connector], in a file in the current folder:\n"
    yield from (f"{key} = {_toml_string(value)}" for key, value in result.connector.items())
    yield ""


def _toml_string(text: str) -> str:
    """As it is written in an application file, with nothing that could steer a terminal."""
    if text.isprintable() and "'" not in text and ('"' in text or "\\" in text):
        return f"'{text}'"
    escaped = (f"\\{c}" if c in '"\\' else c if c.isprintable() else f"\\U{ord(c):08X}" for c in text)
    return f'"{"".join(escaped)}"'
