"""Where a server is, and the security settings, files and password that are needed to log in."""

import math
import os
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey

from connectors.addresses import check_url
from connectors.opcua.certificates import (
    PinnedCertificate,
    TrustedCertificates,
    application_uri,
    as_pem,
    parse_certificates,
    parse_private_key,
)
from connectors.text import decode, printable

Parsed = TypeVar("Parsed")

SECURITY_CHOICES = ("none", "Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss")  # weakest first
_CERTIFICATE_KEYS = ("certificate", "private_key", "server_certificate", "trusted")
_LARGEST_FILE = 1_000_000
_CERTIFICATE_SUFFIXES = (".der", ".pem", ".crt", ".cer")


class AccessError(ValueError):
    """Files or variables that cannot be used. `faults` gives the cause and the remedy by key."""

    def __init__(self, faults: dict[str, str]) -> None:
        super().__init__("\n".join(f"{key}: {fault}" for key, fault in faults.items()))
        self.faults = faults


@dataclass(frozen=True)
class Encryption:
    chain: list[x509.Certificate]  # this client's certificate first
    private_key: RSAPrivateKey = field(repr=False)
    server: PinnedCertificate | TrustedCertificates


@dataclass(frozen=True)
class Credentials:
    encryption: Encryption | None
    password: str | None = field(repr=False)


@dataclass(frozen=True)
class Access:
    """It names files and a variable, and holds no secret. Raises ValueError for settings that conflict."""

    url: str
    security: str
    certificate: Path | None = None
    private_key: Path | None = None
    server_certificate: Path | None = None
    trusted: Path | None = None
    user: str | None = None
    password_env: str | None = None
    password_file: Path | None = None
    timeout: float = 10.0

    def __post_init__(self) -> None:
        check_url(self.url)
        if mistake := conflict(self.security, [key for key, value in vars(self).items() if value]):
            raise ValueError(mistake)
        if not 0 < self.timeout < math.inf:
            raise ValueError("timeout must be a number of seconds above zero.")

    def load(self) -> Credentials:
        """Read the files and the environment as they are now. Raises AccessError with every fault."""
        faults: dict[str, str] = {}

        def attempt(key: str, load: Callable[..., Parsed]) -> Parsed | None:
            try:
                return load(getattr(self, key)) if getattr(self, key) else None
            except ValueError as error:
                faults[key] = str(error)
                return None

        chain = attempt("certificate", _client_chain)
        key = attempt("private_key", lambda path: _parse_file(path, parse_private_key))
        pinned = attempt("server_certificate", read_certificates)
        server = PinnedCertificate(pinned[0]) if pinned else attempt("trusted", _trusted)
        password = attempt("password_env", _password_in_variable) or attempt("password_file", _password_in)
        if chain and key and chain[0].public_key() != key.public_key():
            faults["private_key"] = "this is not the key of the certificate. Give the two made together."
        if faults:
            raise AccessError(faults)
        return Credentials(Encryption(chain, key, server) if chain and key and server else None, password)


def read_certificates(path: Path) -> list[x509.Certificate]:
    """Raises ValueError with the remedy."""
    return _parse_file(path, parse_certificates)


def _client_chain(path: Path) -> list[x509.Certificate]:
    chain = read_certificates(path)
    if application_uri(chain[0]) is None:
        raise ValueError(f"{path} names no application URI, as OPC UA asks. Make one with `rto certificate`.")
    return chain


def _trusted(folder: Path) -> TrustedCertificates:
    try:
        files = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except OSError as error:
        raise ValueError(f"{folder} cannot be listed ({error.strerror}). Give a folder.") from None
    own = [path for path in files if path.suffix.lower() in _CERTIFICATE_SUFFIXES]
    certificates = [certificate for path in own for certificate in read_certificates(path)]
    if not certificates:
        names = ", ".join(f"*{suffix}" for suffix in _CERTIFICATE_SUFFIXES)
        remedy = f"Put the server's or its issuer's there, named {names}."
        raise ValueError(f"{folder} holds no certificate. {remedy}")
    lists = [_parse_file(path, _parse_revocations) for path in files if path.suffix.lower() == ".crl"]
    return TrustedCertificates(certificates, lists)


def _parse_revocations(data: bytes) -> x509.CertificateRevocationList:
    try:
        return x509.load_pem_x509_crl(pem) if (pem := as_pem(data)) else x509.load_der_x509_crl(data)
    except (ValueError, x509.InvalidVersion):
        raise ValueError("is not a revocation list. Give one in PEM or DER form.") from None


# These two never show the name they were given, in case the password itself was written in its place.


def _password_in_variable(name: str) -> str:
    password = os.environ.get(name, "").rstrip("\r\n")
    subject = "the environment variable that it names"
    if not password:
        raise ValueError(f"{subject} is empty or not set. Set it for this process.")
    if any("\ud800" <= character <= "\udfff" for character in password):
        raise ValueError(f"{subject} is not valid text. Set it in UTF-8.")
    return password


def _password_in(path: Path) -> str:
    try:
        password = (decode(_read(path)) or "").strip("\r\n")
    except ValueError as error:
        raise ValueError(f"the file that it names {error}") from None
    if not password or "\n" in password or "\r" in password:
        raise ValueError("the file that it names is not one line of text. Put the password alone in it.")
    return password


def _parse_file(path: Path, parse: Callable[[bytes], Parsed]) -> Parsed:
    try:
        return parse(_read(path))
    except ValueError as error:
        raise ValueError(f"{printable(path, 500)} {error}") from None


def _read(path: Path) -> bytes:
    try:
        if path.exists() and not path.is_file():  # a pipe would block for ever
            raise ValueError("is not a regular file. Check the path.")
        with path.open("rb") as file:
            data = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise ValueError(f"cannot be read ({error.strerror}). Check the path and its permissions.") from None
    if len(data) > _LARGEST_FILE:
        raise ValueError("is too large. Check that it is the right file.")
    return data


def conflict(security: str, given: Collection[str]) -> str | None:
    """What is wrong with giving just these keys of [connector], with the remedy."""
    if security not in SECURITY_CHOICES:
        return f"security must be one of {', '.join(SECURITY_CHOICES)}."
    if security == "none":
        if unused := [key for key in _CERTIFICATE_KEYS if key in given]:
            return (
                f'security = "none" encrypts nothing and checks no certificate. Remove {", ".join(unused)}, '
                'or choose a policy such as "Basic256Sha256".'
            )
    elif "certificate" not in given or "private_key" not in given:
        return "an encrypted link needs certificate and private_key. Make them with `rto certificate`."
    elif "server_certificate" in given and "trusted" in given:
        return "server_certificate and trusted are two ways to know the server. Keep one."
    elif "server_certificate" not in given and "trusted" not in given:
        return (
            "an encrypted link must know its server. Add server_certificate, which "
            "`rto certificate --server URL` fetches, or trusted, a folder of certificates."
        )
    sources = [key for key in ("password_env", "password_file") if key in given]
    if len(sources) > 1:
        return "password_env and password_file are two ways to give the password. Keep one."
    if "user" in given and not sources:
        return "user needs a password. Add password_env, a variable's name, or password_file."
    if sources and "user" not in given:
        return f"{sources[0]} needs a user. Add one."
    return None
