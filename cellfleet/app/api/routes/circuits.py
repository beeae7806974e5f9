"""The lead-acid simulation model: run a pattern through it, or take it to another simulator."""

from dataclasses import fields
from typing import Annotated, Literal

import numpy as np
from fastapi import APIRouter, Query, Response
from fastapi.responses import PlainTextResponse
from pydantic import BaseModel, ConfigDict, Field

from cellfleet.app.api.auth import Viewer
from cellfleet.app.api.common import Db, IdInPath, PathPack, TimeRange, example, plain_json
from cellfleet.app.api.routes.models import find_model
from cellfleet.app.services.circuits import circuit_of
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.samples import Samples, merge
from cellfleet.estimators.core.spec import Checked, PackSpec
from cellfleet.estimators.core.validity import screen
from cellfleet.estimators.lead_acid.circuit.export import ExportFormat, export
from cellfleet.estimators.lead_acid.circuit.parameters import Circuit
from cellfleet.estimators.lead_acid.circuit.patterns import MAX_ROWS, MAX_STEPS, Charger, Errors, Step, simulate
from cellfleet.ingest.estimating import runs, stored

router = APIRouter(prefix="/v1", tags=["simulation model"])

Format = Annotated[ExportFormat, Query(alias="format")]
_FILE_NAMES = {"spice": "lead_acid_battery.lib", "vhdl-ams": "lead_acid_battery.vhd"}
_PATTERN = [{"duration_s": 30, "current_a": -45}, {"duration_s": 60, "current_a": 100, "limit_v": 14.0}]
_Time = Annotated[float, Field(ge=-1e11, le=1e11)]


class RunRequest(Checked):
    model_config = ConfigDict(json_schema_extra=example({"soc": 0.9, "pattern": _PATTERN}))

    pattern: list[Step] | None = Field(None, max_length=MAX_STEPS, description="Default: the log's own current.")
    soc: float | None = Field(None, ge=0, le=1, description="At the start. Default: by the log's first voltage.")
    charger: Charger | None = None


class MeasuredLog(Checked):
    time_s: list[_Time] = Field(max_length=MAX_ROWS)
    current_a: list[float | None] = Field(max_length=MAX_ROWS)
    voltage_v: list[float | None] = Field(max_length=MAX_ROWS)

    def samples(self) -> Samples:
        if not len(self.time_s) == len(self.current_a) == len(self.voltage_v):
            raise InputError("the measured time_s, current_a and voltage_v differ in length")
        current_a, voltage_v = np.array([self.current_a, self.voltage_v], float)[:, :, None]
        return merge([Samples(np.round(self.time_s, 3), current_a, voltage_v, np.empty((len(self.time_s), 0)))])


class ModelRunRequest(RunRequest):
    measured: MeasuredLog | None = Field(None, description="To compare with. Its first row is the start.")
    every_s: float = Field(1.0, ge=0.001, description="The step of the answer, where there is no log.")
    capacity_ah: float | None = Field(None, ge=0.001, le=100_000, description="Default: the model's.")
    nominal_voltage_v: Literal[12, 24, 36] | None = None


class RunResult(BaseModel):
    model_config = ConfigDict(
        json_schema_extra=example(
            {"time_s": [0, 1], "current_a": [0, -45], "voltage_v": [12.658, 12.4], "soc": [0.9, 0.8998]}
            | {"charge_ah": [0, -0.0125], "errors": None}
        )
    )

    time_s: list[float] = Field(description="From the start.")
    current_a: list[float]
    voltage_v: list[float]
    soc: list[float]
    charge_ah: list[float] = Field(description="Taken in since the start.")
    errors: Errors | None = Field(description="Against the measured log, if there is one.")


@router.post("/models/{id}/circuit/run", response_model=RunResult)
def run_model(caller: Viewer, model_id: IdInPath, asked: ModelRunRequest, db: Db) -> Response:
    """Run a pattern of loads and constant-voltage charges. Nothing is stored."""
    model = find_model(db, caller, model_id)
    spec = PackSpec(cells=1, capacity_ah=asked.capacity_ah, nominal_voltage_v=asked.nominal_voltage_v)
    circuit = circuit_of(model, spec)
    measured = screen(asked.measured.samples(), model, spec) if asked.measured else None
    return _answer(circuit, asked, measured, asked.every_s)


@router.post("/packs/{id}/circuit/run", response_model=RunResult)
def run_pack(pack: PathPack, times: TimeRange, asked: RunRequest, db: Db) -> Response:
    """The same for the pack's model and size, against its stored telemetry in the range."""
    model = runs.model_of(db, pack)
    circuit = circuit_of(model, pack.spec)
    pieces, rows = [], 0
    for piece in stored.samples(db, pack, times.span(pack.id)):
        pieces.append(piece)
        if (rows := rows + piece.voltage_v.size) > MAX_ROWS:
            raise InputError(f"the range holds more than {MAX_ROWS:,} samples; narrow it with `from` and `to`")
    if not pieces:
        raise InputError("the pack has no telemetry in the range")
    return _answer(circuit, asked, screen(merge(pieces), model, pack.spec))


@router.get("/models/{id}/circuit/export", response_class=PlainTextResponse)
def export_model(
    caller: Viewer,
    model_id: IdInPath,
    db: Db,
    export_format: Format = "spice",
    capacity_ah: Annotated[float | None, Query(ge=0.001, le=100_000, description="Default: the model's.")] = None,
) -> Response:
    """A SPICE subcircuit, or a VHDL-AMS entity."""
    spec = PackSpec(cells=1, capacity_ah=capacity_ah)
    return _download(circuit_of(find_model(db, caller, model_id), spec), export_format)


@router.get("/packs/{id}/circuit/export", response_class=PlainTextResponse)
def export_pack(pack: PathPack, db: Db, export_format: Format = "spice") -> Response:
    """The same for the pack's model, rated capacity and nominal voltage."""
    return _download(circuit_of(runs.model_of(db, pack), pack.spec), export_format)


def _answer(circuit: Circuit, asked: RunRequest, measured: Samples | None, every_s: float = 1.0) -> Response:
    run, errors = simulate(circuit, asked.pattern, measured, asked.soc, asked.charger, every_s)
    return plain_json({field.name: getattr(run, field.name).round(5) for field in fields(run)} | {"errors": errors})


def _download(circuit: Circuit, export_format: ExportFormat) -> Response:
    headers = {"Content-Disposition": f'attachment; filename="{_FILE_NAMES[export_format]}"'}
    return PlainTextResponse(export(circuit, export_format), headers=headers)
