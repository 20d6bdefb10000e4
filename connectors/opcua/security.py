"""Which security settings of an OPC UA link go together."""

from collections.abc import Collection

SECURITY_CHOICES = ("none", "Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss")  # weakest first

_CERTIFICATE_KEYS = ("certificate", "private_key", "server_certificate", "trusted")


def conflict(security: str, given: Collection[str]) -> str | None:
    """What is wrong with giving just these keys, with the remedy."""
    if security not in SECURITY_CHOICES:
        return f"security must be one of {', '.join(SECURITY_CHOICES)}."
    return _in_certificates(security, given) or _in_login(given)


def _in_certificates(security: str, given: Collection[str]) -> str | None:
    if security == "none":
        if idle := [key for key in _CERTIFICATE_KEYS if key in given]:
            return (
                f'security = "none" encrypts nothing and checks no certificate. Remove {", ".join(idle)}, '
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
    return None


def _in_login(given: Collection[str]) -> str | None:
    sources = [key for key in ("password_env", "password_file") if key in given]
    if len(sources) > 1:
        return "password_env and password_file are two ways to give the password. Keep one."
    if "user" in given and not sources:
        return "user needs a password. Add password_env, a variable's name, or password_file."
    if sources and "user" not in given:
        return f"{sources[0]} needs a user. Add one."
    return None
