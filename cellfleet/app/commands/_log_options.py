"""The flags of every command that reads logs: put `@with_log_options` on one that takes a `LogOptions`."""

import tomllib
from functools import partial
from pathlib import Path
from typing import Any

from pydantic import Field

from cellfleet.app.commands._flags import with_flags
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.spec import Checked
from cellfleet.ingest.logs.options import MAX_DBC_CHARS, LogOptions, SignalOptions, dbc_text

_MAX_MAPPING_BYTES = 100_000


class _Files(Checked):
    """A command names files where a request has their text."""

    dbc: list[Path] | None = Field(None, description="For CAN frames: their DBC file. Repeat it for several.")
    mapping: Path | None = Field(None, description="A TOML file of these settings. Flags override it.")


class _LogFlags(_Files, LogOptions):
    pass


class _SignalFlags(_Files, SignalOptions):
    pass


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


def _read_dbc(path: Path) -> str:
    with path.open("rb") as file:
        content = file.read(MAX_DBC_CHARS + 1)
    if len(content) > MAX_DBC_CHARS:
        raise InputError(f"{path}: a DBC may take at most {MAX_DBC_CHARS:,} bytes")
    return dbc_text(content)


def _build(kind: type[SignalOptions], flags: dict[str, Any]) -> SignalOptions:
    path, dbcs = flags.pop("mapping", None), flags.pop("dbc", None)
    settings = (_read_mapping(path) if path else {}) | flags
    if (named := settings.pop("dbc", None)) and not dbcs:  # a mapping file names them from its own folder
        dbcs = [path.parent / str(name) for name in (named if isinstance(named, list) else [named])]
    return kind.model_validate(settings | ({"dbc": "\n".join(map(_read_dbc, dbcs)) + "\n"} if dbcs else {}))


with_log_options = with_flags(_LogFlags, "Reading the log (see `cellfleet inspect`)", partial(_build, LogOptions))
with_signal_options = with_flags(_SignalFlags, "A live CAN bus", partial(_build, SignalOptions))
