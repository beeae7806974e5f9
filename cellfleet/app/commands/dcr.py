"""`cellfleet dcr`: the table of a lead-acid battery's cranking resistance."""

import csv
import sys
from pathlib import Path
from typing import Annotated

import typer

from cellfleet.app.commands._models import ModelFlag, load_model, with_pack_settings
from cellfleet.app.commands._output import check_not_an_input, write_text
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.spec import PackSettings, PackSpec
from cellfleet.estimators.lead_acid import LeadAcidModel
from cellfleet.estimators.lead_acid.dcr import MAX_POINTS, DcrEntry, DcrPoint, calibrate, dcr_table, modelled_ohm
from cellfleet.ingest.logs.records import read_records

command = typer.Typer(help="Show or calibrate a lead-acid battery's cranking resistance (DCR).", no_args_is_help=True)


@command.command("table")
@with_pack_settings
def show_table(settings: PackSettings, model: ModelFlag = "lead-acid") -> None:
    """Print the DCR over SOC, ageing and temperature, with its three terms, as CSV."""
    battery = _battery(model, settings)
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(DcrEntry.model_fields)
    writer.writerows([f"{value:.4g}" for _, value in entry] for entry in dcr_table(battery))


@command.command("calibrate")
@with_pack_settings
def calibrate_table(
    points: Annotated[
        Path,
        typer.Argument(help="CSV of soc and dcr_ohm, and if known temperature_c, soh, current_a, before_a, after_s."),
    ],
    out: Annotated[Path, typer.Option(dir_okay=False, help="The model file to write.")],
    settings: PackSettings,
    model: ModelFlag = "lead-acid",
) -> None:
    """Fit the table to a few measurements. Five are enough: full, half, nearly empty, cold and old."""
    check_not_an_input(out, [points])
    measured = read_records(points, DcrPoint, MAX_POINTS)
    battery = calibrate(_battery(model, settings), measured)
    write_text(out, battery.model_dump_json(exclude_none=True) + "\n")
    print(" SOC   SOH    °C  measured, mΩ  model, mΩ")
    for point, ohm in zip(measured, modelled_ohm(battery, measured), strict=True):
        conditions = f"{point.soc:4.0%}  {point.soh:4.0%}  {point.temperature_c:4.0f}"
        print(f"{conditions}  {1000 * point.dcr_ohm:12.2f}  {1000 * ohm:9.2f}")
    print(f"Wrote {out}. For a new battery of this type the table is good to {battery.dcr.error:.0%} (one sd).")
    if not any(point.before_a for point in measured):
        print("No point starts from a load. A start-stop car's restarts do: for one, add a point with before_a.")


def _battery(name_or_path: str, settings: PackSettings) -> LeadAcidModel:
    model = load_model(name_or_path)
    if not isinstance(model, LeadAcidModel):
        raise InputError(f"{name_or_path} is not a lead-acid model")
    battery = model.for_battery(PackSpec(cells=1, **dict(settings)))
    if battery.generic:
        raise InputError("the built-in model needs the battery's size: give --capacity-ah")
    return battery
