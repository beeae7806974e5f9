"""Setting up an MQTT client from a URL, the same way for the backend and for vehicles."""

import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self
from urllib.parse import unquote, urlsplit

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from cellfleet.estimators.core.errors import InputError

_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    tls: bool = False
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    ca_file: Path | None = None
    check_name: bool = True
    cert_file: Path | None = None  # a client certificate, for a broker that asks for one
    key_file: Path | None = None  # its key, unless that is in the same file

    @classmethod
    def from_url(cls, url: str, ca_file: Path | None = None) -> Self:
        """Read `mqtt://` or `mqtts://[user:password@]host[:port]`.

        `?verify=ca` checks the certificate against the CA file but not against the host's name.
        """
        # The URL may hold a password, so no message repeats it.
        wrong = InputError("an MQTT URL looks like mqtt://user:password@host:1883, or mqtts:// for TLS")
        try:
            parts = urlsplit(url)
            port = parts.port
        except ValueError:
            raise wrong from None
        if parts.scheme not in _DEFAULT_PORTS or not parts.hostname:
            raise wrong
        username, password = (unquote(text) if text else None for text in (parts.username, parts.password))
        port = port or _DEFAULT_PORTS[parts.scheme]
        check_name = ca_file is None or parts.query != "verify=ca"
        return cls(parts.hostname, port, parts.scheme == "mqtts", username, password, ca_file, check_name)

    def client(self, client_id: str, *, clean_session: bool = True, manual_ack: bool = False) -> Client:
        """A client that is ready for `connect(broker.host, broker.port)`."""
        client = Client(CallbackAPIVersion.VERSION2, client_id, clean_session=clean_session, manual_ack=manual_ack)
        if self.username:
            client.username_pw_set(self.username, self.password)
        if self.tls:
            context = ssl.create_default_context(cafile=self.ca_file)
            context.check_hostname = self.check_name
            context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # the file may be the broker's own certificate
            if self.cert_file:
                _add_certificate(context, self.cert_file, self.key_file)
            client.tls_set_context(context)
        elif self.cert_file:
            raise InputError("a client certificate needs TLS: use an mqtts:// URL")
        return client


def _add_certificate(context: ssl.SSLContext, cert_file: Path, key_file: Path | None) -> None:
    try:
        context.load_cert_chain(cert_file, key_file, password="")  # or OpenSSL would ask at the terminal
    except ssl.SSLError:
        files = f"{cert_file} and {key_file}" if key_file else cert_file
        raise InputError(f"{files} must hold a PEM certificate and its own key, without a passphrase") from None
