"""The flags of every command that reads logs: put `@with_log_options` on one that takes a `LogOptions`."""

import tomllib
from pathlib import Path
from typing import Any

from pydantic import Field

from cellfleet.app.commands._flags import with_flags
from cellfleet.estimators.core.errors import InputError
from cellfleet.ingest.logs import LogOptions

_MAX_MAPPING_BYTES = 100_000


class _Flags(LogOptions):
    mapping: Path | None = Field(None, description="A TOML file of these settings. Flags override it.")


def _read_mapping(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        content = file.read(_MAX_MAPPING_BYTES + 1)
    if len(content) > _MAX_MAPPING_BYTES:
        raise InputError(f"{path}: a mapping file may take at most {_MAX_MAPPING_BYTES:,} bytes")
    encoding = "utf-16" if content.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"
    try:
        settings = tomllib.loads(content.decode(encoding))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not a TOML file in UTF-8: {error}") from None
    return {name.replace("-", "_"): value for name, value in settings.items()}


def _build(flags: dict[str, Any]) -> LogOptions:
    path = flags.pop("mapping", None)
    return LogOptions.model_validate((_read_mapping(path) if path else {}) | flags)


with_log_options = with_flags(_Flags, "Reading the log (see `cellfleet inspect`)", _build)
