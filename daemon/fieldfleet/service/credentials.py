"""The password and certificates for the broker. The password is read here and goes only to paho."""

import os
import ssl
from pathlib import Path

from fieldfleet.errors import InputError
from fieldfleet.files.text import read_text
from fieldfleet.service.settings import BrokerSettings

PASSWORD_VARIABLE = "FIELDFLEET_MQTT_PASSWORD"
_CREDENTIAL = "mqtt-password"


def password(settings: BrokerSettings, broker: str = "") -> str | None:
    """From the configured file, else the environment, else systemd's credentials.

    A further broker's name ends the last two, so that it is never sent another's password.
    """
    path, variable, credential = settings.password_file, PASSWORD_VARIABLE, _CREDENTIAL
    if broker:
        variable, credential = f"{variable}_{broker.upper()}", f"{credential}-{broker}"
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
