"""The `--model` flag and the pack's settings, for commands that estimate or enrol a pack."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, get_args

import typer

from cellfleet.app.commands._flags import with_flags
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Samples
from cellfleet.estimators.core.spec import Chemistry, PackSettings, PackSpec
from cellfleet.ingest.logs import LogOptions, cells_in_series

if TYPE_CHECKING:
    from cellfleet.estimators.chemistries import CellModel

MODEL_HELP = f"{', '.join(get_args(Chemistry))}, or a file from `cellfleet learn` or `cellfleet fit`."
ModelFlag = Annotated[str, typer.Option("--model", help=MODEL_HELP)]
AUTO = "auto"
NewModelFlag = Annotated[
    str | None,
    typer.Option("--model", help=f"Enrols the pack if it is new: {AUTO} to find it from the data, {MODEL_HELP}"),
]
TypeFlag = Annotated[str | None, typer.Option("--type", help="Packs of a fleet that share it learn from each other.")]

with_pack_settings = with_flags(PackSettings, "The pack", PackSettings.model_validate)


def spec_of_log(first: Samples, options: LogOptions, settings: PackSettings) -> PackSpec:
    return PackSpec(cells=cells_in_series(first, options), totals_only=not first.cells, **dict(settings))


def model_of_new_pack(pack_id: str, name_or_path: str | None) -> "CellModel | None":
    if name_or_path is None:
        raise InputError(f"there is no pack {pack_id} yet: give --model to enrol it, such as --model auto")
    return model_unless_auto(name_or_path)


def model_unless_auto(name_or_path: str) -> "CellModel | None":
    return None if name_or_path.lower() == AUTO else load_model(name_or_path)


def load_model(name_or_path: str) -> "CellModel":
    # The estimators are slow to import, and a gateway that only forwards does not have what they need.
    from cellfleet.estimators.chemistries import BUILTIN_NAMES, MAX_MODEL_BYTES, builtin_model, parse_model

    for name in BUILTIN_NAMES:
        if name == name_or_path.lower():
            return builtin_model(name)
    path = Path(name_or_path)
    if not path.exists():
        raise InputError(f"the model {name_or_path!r} is neither a file nor one of {', '.join(BUILTIN_NAMES)}")
    with path.open("rb") as file:
        text = file.read(MAX_MODEL_BYTES + 1)
    try:
        return parse_model(text.removeprefix(b"\xef\xbb\xbf"))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
