"""Settings, from `CELLFLEET_*` environment variables and the flags that override them."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, field_validator, model_validator
from pydantic_settings import BaseSettings, SettingsConfigDict
from sqlalchemy import Engine

from cellfleet.app.services.webhooks.addresses import email_address, is_loopback, parse_smtp_url
from cellfleet.estimators.core.errors import InputError
from cellfleet.ingest.receiving.mqtt import Broker
from cellfleet.store.database import connect

_PREFIX = "CELLFLEET_"


def default_data_dir(name: str = "data") -> Path:
    return Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local/share") / "cellfleet" / name


_GB_PER_WORKER, _MOST_OWN_WORKERS = 4, 8


def _workers_for_this_machine() -> int:
    """Half of the cores, if there is memory for that. The broker, the receiver and Postgres need the rest."""
    memory_gb = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 1e9
    return max(1, min(len(os.sched_getaffinity(0)) // 2, int(memory_gb // _GB_PER_WORKER), _MOST_OWN_WORKERS))


class Settings(BaseSettings):
    """docs/reference/settings.md says what each does."""

    model_config = SettingsConfigDict(env_prefix=_PREFIX, env_ignore_empty=True, frozen=True)

    admin_key: SecretStr | None = None
    database_url: SecretStr | None = None
    mqtt_url: SecretStr | None = None
    mqtt_ca_file: Path | None = None
    mqtt_cert_file: Path | None = None
    mqtt_key_file: Path | None = None
    gateway_password: SecretStr | None = None

    data_dir: Path = Field(default_factory=default_data_dir)
    host: str = "127.0.0.1"
    http_port: int = Field(8000, ge=1, le=65535)
    mqtt_port: int = Field(1883, ge=1, le=65535)
    tls_cert: Path | None = None
    tls_key: Path | None = None
    broker_engine: Literal["nats", "mosquitto"] = "nats"
    broker_binary: Path | None = None
    workers: int = Field(default_factory=_workers_for_this_machine, ge=1, le=64)

    raw_retention_days: float | None = Field(None, gt=0, le=36_500)
    estimate_retention_days: float | None = Field(None, gt=0, le=36_500)
    silent_after_days: float = Field(7, gt=0, le=36_500)
    webhook_timeout_s: float = Field(10, gt=0, le=60)
    requests_per_s: float = Field(500, gt=0)
    frames_per_s: float = Field(200, gt=0)

    public_url: str | None = None
    allowed_origins: str | None = None
    smtp_url: SecretStr | None = None
    mail_from: str | None = None
    oidc_issuer: str | None = None
    oidc_client_id: str | None = None
    oidc_client_secret: SecretStr | None = None
    oidc_name: str = "your company account"

    log_format: Literal["json", "text"] | None = None
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    @model_validator(mode="after")
    def _check_tls(self) -> Self:
        if (self.tls_cert is None) != (self.tls_key is None):
            raise ValueError("TLS needs both CELLFLEET_TLS_CERT and CELLFLEET_TLS_KEY")
        if self.mqtt_key_file and not self.mqtt_cert_file:
            raise ValueError("CELLFLEET_MQTT_KEY_FILE needs CELLFLEET_MQTT_CERT_FILE")
        for path in (self.tls_cert, self.tls_key, self.mqtt_ca_file, self.mqtt_cert_file, self.mqtt_key_file):
            if path and not path.is_file():
                raise ValueError(f"there is no file {path}")
        return self

    @field_validator("public_url")
    @classmethod
    def _check_public_url(cls, url: str | None) -> str | None:
        if url and not re.fullmatch(r"https?://[\w.:\[\]-]+/?", url, re.ASCII):
            raise ValueError("CELLFLEET_PUBLIC_URL looks like https://fleet.example.com, with no path")
        return url and url.rstrip("/")

    @model_validator(mode="after")
    def _check_mail_and_sign_in(self) -> Self:
        if self.smtp_url:
            parse_smtp_url(self.smtp_url.get_secret_value())
            if not (self.mail_from and self.public_url):
                raise ValueError("CELLFLEET_SMTP_URL needs CELLFLEET_MAIL_FROM and CELLFLEET_PUBLIC_URL")
            email_address(self.mail_from)
        if self.oidc_issuer:
            issuer = urlsplit(self.oidc_issuer)
            if issuer.scheme != "https" and not (issuer.scheme == "http" and is_loopback(issuer.hostname or "")):
                raise ValueError("CELLFLEET_OIDC_ISSUER must start with https://")
            if not (self.oidc_client_id and self.public_url):
                raise ValueError("CELLFLEET_OIDC_ISSUER needs CELLFLEET_OIDC_CLIENT_ID and CELLFLEET_PUBLIC_URL")
        return self

    @classmethod
    def with_flags(cls, **flags: object) -> Self:
        """The environment's settings, overridden by the flags that were given."""
        return cls(**{name: value for name, value in flags.items() if value is not None})  # type: ignore[arg-type]

    def secret(self, name: Literal["admin_key", "database_url", "mqtt_url"]) -> str:
        value: SecretStr | None = getattr(self, name)
        if value is None:
            raise InputError(f"set {_PREFIX}{name.upper()}, or run everything with `cellfleet serve`")
        return value.get_secret_value()

    def engine(self) -> Engine:
        return connect(self.secret("database_url"))

    def broker(self) -> Broker:
        broker = Broker.from_url(self.secret("mqtt_url"), self.mqtt_ca_file)
        return replace(broker, cert_file=self.mqtt_cert_file, key_file=self.mqtt_key_file)

    def environment(self) -> dict[str, str]:
        """For a child process. Secrets travel here, where other users cannot list them as they can flags."""
        texts = {
            _PREFIX + name.upper(): value.get_secret_value() if isinstance(value, SecretStr) else str(value)
            for name, value in self
            if value is not None
        }
        return os.environ | texts
