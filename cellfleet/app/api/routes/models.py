"""Cell models: the built-in ones, and those that `cellfleet fit` or `learn` made."""

import re
from datetime import datetime

from fastapi import APIRouter, HTTPException, Response
from pydantic import BaseModel, ConfigDict

from cellfleet.app.api.auth import Operator, Viewer
from cellfleet.app.api.common import Db, IdInPath, Page, Paging, RawBody, example
from cellfleet.app.services.callers import Caller
from cellfleet.app.services.learning.changes import AUTO
from cellfleet.app.services.refusals import NotFoundError
from cellfleet.estimators.chemistries import BUILTIN_NAMES, CellModel, builtin_model, parse_model
from cellfleet.estimators.core.errors import InputError
from cellfleet.estimators.core.spec import Chemistry
from cellfleet.ingest.receiving.topics import ID_PATTERN
from cellfleet.store import cell_models
from cellfleet.store.database import Record

router = APIRouter(prefix="/v1/models", tags=["cell models"])

_FILE = {"description": "A model file.", "content": {"application/json": {"schema": {"type": "object"}}}}


class ListedModel(BaseModel):
    model_config = ConfigDict(
        from_attributes=True, json_schema_extra=example({"id": "nmc", "chemistry": "nmc", "built_in": True})
    )

    id: str
    chemistry: Chemistry
    built_in: bool = False
    created_at: datetime | None = None


def _uploaded(db: Db, caller: Caller, model_id: str) -> Record:
    row = cell_models.get(db, caller.scope, model_id)
    if row is None:
        raise NotFoundError(f"uploaded cell model {model_id}")
    return row


def find_model(db: Db, caller: Caller, model_id: str) -> CellModel:
    for chemistry in BUILTIN_NAMES:
        if model_id == chemistry and not cell_models.get(db, caller.scope, model_id):
            return builtin_model(chemistry)
    return parse_model(cell_models.document(db, _uploaded(db, caller, model_id).digest))


@router.get("")
def list_models(caller: Viewer, paging: Paging, db: Db) -> Page[ListedModel]:
    rows = cell_models.page(db, caller.scope, paging.cursor, paging.fetch)
    listed = [ListedModel.model_validate(row) for row in rows]
    listed += [ListedModel(id=name, chemistry=name, built_in=True) for name in BUILTIN_NAMES if name > paging.cursor]
    return paging.page(sorted(listed, key=lambda model: model.id), lambda model: model.id)


@router.get("/{id}", responses={200: _FILE})
def get_model(caller: Viewer, model_id: IdInPath, db: Db) -> Response:
    return Response(find_model(db, caller, model_id).model_dump_json(), media_type="application/json")


@router.put("/{id}", status_code=201, openapi_extra={"requestBody": _FILE | {"required": True}})
def upload_model(caller: Operator, model_id: IdInPath, body: RawBody, db: Db) -> ListedModel:
    """The body is the file that `cellfleet fit` wrote.

    A model never changes. Upload a better one under a new id; packs that change to it are recomputed.
    """
    if not re.fullmatch(ID_PATTERN, model_id) or model_id in (AUTO, *BUILTIN_NAMES):
        raise InputError("a model's id is 1 to 64 letters, digits, _ or -, and not auto or a built-in model's name")
    model = parse_model(body.removeprefix(b"\xef\xbb\xbf"))
    document = model.model_dump_json()
    cell_models.add(db, caller.scope, model_id, model.chemistry, document)
    row = cell_models.get(db, caller.scope, model_id)
    if row is None or row.digest != cell_models.digest_of(document):
        raise HTTPException(409, f"another model has the id {model_id}; upload this one under a new id")
    return ListedModel.model_validate(row)


@router.delete("/{id}", status_code=204)
def delete_model(caller: Operator, model_id: IdInPath, db: Db) -> None:
    row = _uploaded(db, caller, model_id)
    if caller.scope is not None and not (row.fleets and all(map(caller.reaches, row.fleets))):
        raise HTTPException(403, "the model is shared with fleets that the key does not reach")
    if row.in_use:
        raise HTTPException(409, "packs still use the model")
    cell_models.delete(db, model_id)
