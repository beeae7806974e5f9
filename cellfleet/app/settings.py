"""Settings, from `CELLFLEET_*` environment variables and the flags that override them."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, SecretStr, model_validator
from pydantic_settings import BaseSettings, SettingsConfigDict
from sqlalchemy import Engine

from cellfleet.estimators.core.errors import InputError
from cellfleet.ingest.receiving.mqtt import Broker
from cellfleet.store.database import connect

_PREFIX = "CELLFLEET_"


def default_data_dir(name: str = "data") -> Path:
    return Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local/share") / "cellfleet" / name


class Settings(BaseSettings):
    """docs/settings.md says what each does."""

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
    workers: int = Field(default_factory=lambda: min(4, max(1, (os.cpu_count() or 1) // 2)), ge=1, le=64)

    raw_retention_days: float | None = Field(None, gt=0, le=36_500)
    estimate_retention_days: float | None = Field(None, gt=0, le=36_500)
    silent_after_days: float = Field(7, gt=0, le=36_500)
    webhook_timeout_s: float = Field(10, gt=0, le=60)
    requests_per_s: float = Field(500, gt=0)
    frames_per_s: float = Field(200, gt=0)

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
