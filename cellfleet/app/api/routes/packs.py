"""Enrolling packs, changing them, and their MQTT credentials."""

from dataclasses import replace
from datetime import UTC, datetime
from typing import Annotated, Any

from fastapi import APIRouter, Body, HTTPException, Query, Response

from cellfleet.app.api import credentials
from cellfleet.app.api.auth import Admin, Operator, Viewer
from cellfleet.app.api.common import Db, Id, Label, Page, Paging, PathPack
from cellfleet.app.api.credentials import Credential
from cellfleet.app.api.pack_shapes import Conflict, EnrolledPack, NewPack, PackChange, ShownPack
from cellfleet.app.services.callers import Caller
from cellfleet.app.services.devices import connect_device
from cellfleet.app.services.learning import changes, chemistry, votes
from cellfleet.app.services.times import moment
from cellfleet.estimators.chemistries import BUILTIN_NAMES
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.spec import Chemistry, PackSettings, PackSpec
from cellfleet.estimators.reuse.modules import usual_modules
from cellfleet.ingest.estimating import runs
from cellfleet.store import (
    cell_models,
    chemistry_checks,
    conflicts,
    devices,
    fleets,
    pack_service,
    packs,
    placements,
    queue,
    reuse,
    rewinds,
)
from cellfleet.store.database import BEGINNING_MS
from cellfleet.store.packs import Pack

MAX_PACKS_AT_ONCE = 1000

router = APIRouter(prefix="/v1", tags=["packs"])

_STAND_IN: Chemistry = "nmc"  # its limits of belief let every other cell's readings through


def shown(db: Db, listed: list[Pack]) -> list[ShownPack]:
    statuses = queue.statuses(db, [pack.id for pack in listed])
    disputed = {
        pack_id: Conflict(first_at=moment(first_ms / 1000), last_at=moment(last_ms / 1000))
        for pack_id, (first_ms, last_ms) in conflicts.extents(db, statuses).items()
    }
    pooled = chemistry_checks.pooled(db, [pack.id for pack in listed if pack.is_auto])
    own = devices.by_id(db, statuses)
    service: dict[str, dict[str, Any]] = pack_service.by_id(db, list(statuses))
    return [
        ShownPack.model_construct(
            **{name: getattr(pack.spec, name) for name in (*PackSettings.model_fields, "cells", "totals_only")},
            **{name: getattr(pack, name) for name in ("id", "name", "vehicle", "type", "type_version", "created_at")},
            **{name: getattr(status, name) for name in ("frames_pending", "error", "soc", "soh_c_min", "soh_r_max")},
            **service[pack.id],
            fleet=pack.fleet_id,
            source=own[pack.id].source if pack.id in own else None,
            model=changes.AUTO if pack.is_auto else pack.model_id or pack.chemistry,
            chemistry=None if pack.is_provisional else pack.chemistry,
            chemistry_sure=votes.as_shown(odds.get(pack.chemistry, 0)) if (odds := pooled.get(pack.id)) else None,
            samples_stored=status.samples,
            recomputed=status.recomputed and round(status.recomputed, 3),
            conflict=disputed.get(pack.id),
            latest_at=moment(status.latest_ms / 1000) if status.latest_ms else None,
        )
        for pack in listed
        if (status := statuses.get(pack.id))
    ]


@router.post("/packs", status_code=201)
def enrol_pack(caller: Operator, new: NewPack, db: Db) -> EnrolledPack:
    """The MQTT credential in the answer works at once, and is not shown again."""
    (enrolled,) = enrol(db, caller, [new])
    credentials.commit_and_apply(db, new.id, are_new=True)
    return enrolled


@router.post("/pack-batches", status_code=201)
def enrol_packs(
    caller: Operator, new: Annotated[list[NewPack], Body(min_length=1, max_length=MAX_PACKS_AT_ONCE)], db: Db
) -> Page[EnrolledPack]:
    """All or none, and quicker than pack by pack."""
    enrolled = enrol(db, caller, new)
    credentials.commit_and_apply(db, *(pack.id for pack in new), are_new=True)
    return Page(items=enrolled)


def enrol(db: Db, caller: Caller, wanted: list[NewPack]) -> list[EnrolledPack]:
    """The credentials work once the caller has called `credentials.commit_and_apply`."""
    added, issued = [], []
    for new in wanted:
        if not caller.reaches(new.fleet):
            raise HTTPException(403, f"you have no access to fleet {new.fleet}")
        spec = PackSpec(**new.model_dump(include={*PackSettings.model_fields, "cells", "totals_only"}))
        blank = Pack(
            new.id, new.fleet, new.name, new.vehicle, _STAND_IN, None, None, spec, datetime.now(UTC), type=new.type
        )
        pack = _with_model(db, caller, blank, new.model)
        _check_limits(db, pack)
        fleets.add(db, new.fleet)
        if not packs.add(db, pack):
            raise HTTPException(409, f"the pack id {new.id} is taken")
        pack_service.change(db, new.id, new)
        added.append(changes.join_type(db, pack))
        if new.source or new.mapping:
            connect_device(db, pack, new.source, new.mapping)
        issued.append(credentials.issue(db, pack))
    return [EnrolledPack(**dict(pack), mqtt=mqtt) for pack, mqtt in zip(shown(db, added), issued, strict=True)]


def _with_model(db: Db, caller: Caller, pack: Pack, name: str) -> Pack:
    # A model that was uploaded before a name was taken for a built-in one keeps that name.
    if model := cell_models.get(db, caller.scope, name):
        named = replace(pack, chemistry=model.chemistry, model_id=name, model_digest=model.digest)
    elif name == changes.AUTO:
        # A pack that has a chemistry keeps it until its data has been looked at, and its alarms with it.
        has_data = pack.chosen_by == "data" or (pack.chosen_by == "owner" and packs.has_telemetry(db, pack.id))
        return replace(pack, model_id=None, model_digest=None, chosen_by="data" if has_data else "nobody")
    elif builtin := next((each for each in BUILTIN_NAMES if each == name), None):
        named = replace(pack, chemistry=builtin, model_id=None, model_digest=None)
    else:
        raise InputError(f"there is no cell model {name}; upload it, or use one of auto, {', '.join(BUILTIN_NAMES)}")
    return replace(changes.as_block(named, 1) if named.chemistry == "lead-acid" else named, chosen_by="owner")


def _with_cells(db: Db, pack: Pack, cells: int, totals_only: bool) -> Pack:
    """Mends a wrong count at enrolment, which sets every frame aside. Deleting the pack would lose those."""
    packs.shut_out_frames(db, pack.id)
    if not (totals_only and pack.spec.totals_only) and packs.has_telemetry(db, pack.id):
        held = "its totals" if pack.spec.totals_only else f"{pack.spec.cells} cells"
        raise HTTPException(409, f"pack {pack.id} has telemetry of {held}; take it back, or enrol another pack")
    if placements.page(db, None, "", 1, pack.id, None, None) or pack.spec.replacements:
        raise HTTPException(409, f"cells of pack {pack.id} have serial numbers, decisions or replacements")
    reuse.put_modules(db, pack.id, usual_modules(cells))
    return replace(pack, block=1, spec=pack.spec.model_copy(update={"cells": cells, "totals_only": totals_only}))


def _check_limits(db: Db, pack: Pack) -> None:
    lowest_v, highest_v = runs.model_of(db, pack).voltage_limits_v(pack.spec)
    if pack.is_provisional and not (pack.spec.voltage_min_v and pack.spec.voltage_max_v):
        return  # the other limit is the model's, which has yet to be found
    if lowest_v >= highest_v:
        raise InputError(f"voltage_min_v ({lowest_v:g} V) must be below voltage_max_v ({highest_v:g} V)")


@router.get("/packs")
def list_packs(
    caller: Viewer,
    paging: Paging,
    db: Db,
    fleet: Annotated[Id | None, Query()] = None,
    vehicle: Annotated[Label | None, Query()] = None,
) -> Page[ShownPack]:
    listed = packs.page(db, caller.scope, paging.cursor, paging.fetch, fleet, vehicle)
    return paging.page(shown(db, listed), lambda pack: pack.id)


@router.get("/packs/{id}")
def get_pack(pack: PathPack, db: Db) -> ShownPack:
    return shown(db, [pack])[0]


@router.patch("/packs/{id}")
def change_pack(caller: Operator, pack: PathPack, change: PackChange, db: Db) -> ShownPack:
    pack = packs.hold(db, pack)
    pack_service.change(db, pack.id, change)
    sent = change.model_dump(exclude_unset=True)
    settings = {name: value for name, value in sent.items() if name in PackSettings.model_fields}
    changed = replace(
        pack,
        name=sent.get("name", pack.name),
        vehicle=sent.get("vehicle", pack.vehicle),
        type=sent.get("type", pack.type),
        spec=pack.spec.model_copy(update=settings),
    )
    shape = change.cells or pack.spec.cells, pack.spec.totals_only if change.totals_only is None else change.totals_only
    if shape != (pack.spec.cells, pack.spec.totals_only):
        changed = _with_cells(db, changed, *shape)
    if change.model:
        changed = _with_model(db, caller, changed, change.model)
    _check_limits(db, changed)
    if replace(changed, name=pack.name, vehicle=pack.vehicle, model_digest=pack.model_digest) != pack:
        chemistry.forget(db, pack.id)
    return shown(db, [changes.apply(db, pack, changed)])[0]


@router.post("/packs/{id}/recompute", status_code=202)
def recompute_pack(_: Operator, pack: PathPack, db: Db) -> ShownPack:
    """Estimate all retained telemetry again, for instance after an upgrade that improved the estimators."""
    rewinds.recompute(db, packs.hold(db, pack).id, BEGINNING_MS)
    return shown(db, [pack])[0]


@router.delete("/packs/{id}", status_code=204)
def delete_pack(_: Admin, pack: PathPack, db: Db) -> None:
    """Remove the pack with its telemetry, estimates and credential. This cannot be undone."""
    packs.delete(db, packs.hold(db, pack))
    credentials.commit_and_apply(db)  # without its name, which is not to be kept


@router.post("/packs/{id}/credential")
def rotate_credential(_: Operator, pack: PathPack, db: Db) -> Credential:
    """Issue a new password. A vehicle that is connected with the old one is disconnected."""
    credential = credentials.issue(db, pack)
    credentials.commit_and_apply(db, pack.id)
    return credential


_REVOKED_HEADERS = {credentials.WARNING_HEADER: {"description": "What is left to do.", "schema": {"type": "string"}}}


@router.delete("/packs/{id}/credential", status_code=204, responses={204: {"headers": _REVOKED_HEADERS}})
def revoke_credential(_: Operator, pack: PathPack, db: Db) -> Response:
    """A header warns if the broker may still accept the password: it is your own, or has not confirmed this."""
    return credentials.revoke(db, pack)
