"""Secrets: the broker's password and certificates, and the operator's token."""

import os
import ssl
from pathlib import Path

from fieldfleet.errors import InputError
from fieldfleet.files.text import read_text
from fieldfleet.service.settings import BrokerSettings, HttpSettings

PASSWORD_VARIABLE = "FIELDFLEET_MQTT_PASSWORD"
TOKEN_VARIABLE = "FIELDFLEET_OPERATOR_TOKEN"
_CREDENTIAL, _TOKEN_CREDENTIAL = "mqtt-password", "operator-token"
_SHORTEST_TOKEN = 16


def password(settings: BrokerSettings, broker: str = "") -> str | None:
    """From the configured file, else the environment, else systemd's credentials.

    A further broker's name ends the last two, so that it is never sent another's password.
    """
    path, variable, credential = settings.password_file, PASSWORD_VARIABLE, _CREDENTIAL
    if broker:
        variable, credential = f"{variable}_{broker.upper()}", f"{credential}-{broker}"
    return _secret(path, variable, credential)


def operator_token(settings: HttpSettings) -> str | None:
    """From the same three places as a password."""
    if (token := _secret(settings.token_file, TOKEN_VARIABLE, _TOKEN_CREDENTIAL)) is None:
        return None
    token = token.strip()
    if len(token) < _SHORTEST_TOKEN or not (token.isascii() and token.isprintable()):
        raise InputError(
            f"the operator's token must be {_SHORTEST_TOKEN} or more ASCII characters; "
            "`openssl rand -hex 16` makes one"
        )
    return token


def _secret(path: Path | None, variable: str, credential: str) -> str | None:
    if path is None and variable in os.environ:
        return os.environ[variable]
    if path is None and (directory := os.environ.get("CREDENTIALS_DIRECTORY")):
        path = Path(directory, credential) if Path(directory, credential).exists() else None
    return None if path is None else read_text(path, 65_535).rstrip("\n")


def tls_context(settings: BrokerSettings) -> ssl.SSLContext | None:
    if not settings.encrypted:
        return None
    try:
        files: object = settings.ca_file
        context = ssl.create_default_context(cafile=settings.ca_file)
        if settings.cert_file is not None:
            files = f"{settings.cert_file} with {settings.key_file or 'its own key'}"
            # An empty passphrase makes an encrypted key an error and not a prompt.
            context.load_cert_chain(settings.cert_file, settings.key_file, lambda: b"")
    except OSError as error:
        raise InputError(f"{files}: {error.strerror}; give a PEM file with no passphrase") from None
    return context
