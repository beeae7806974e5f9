"""What the owner knows of a pack's working life. None of it changes an estimate."""

import time
from collections.abc import Collection
from datetime import UTC, date, datetime, timedelta

from pydantic import Field, field_validator
from sqlalchemy import Connection

from cellfleet.estimators.core.spec import Checked
from cellfleet.store.database import run, to_ms

_EARLIEST = date(1990, 1, 1)
_MOST_AHEAD = timedelta(days=366)


class Service(Checked):
    in_service: date | None = Field(None, description="When the battery was new.")
    odometer_km: float | None = Field(
        None, ge=0, le=10_000_000, description="As typed in. Of this and the vehicle's own, the newer counts."
    )
    warranty_years: float | None = Field(None, gt=0, le=50, description="From `in_service`.")
    warranty_km: float | None = Field(None, gt=0, le=10_000_000, description="On the odometer.")
    warranty_soh: float | None = Field(
        None, ge=0.1, le=1, description="The health that is promised, as a fraction. Default: the fleet's limit."
    )

    @field_validator("in_service")
    @classmethod
    def _is_plausible(cls, day: date | None) -> date | None:
        if day and not _EARLIEST <= day <= datetime.now(UTC).date() + _MOST_AHEAD:
            raise ValueError(f"must be from {_EARLIEST.year} to a year from now")
        return day


def by_id(connection: Connection, pack_ids: Collection[str]) -> dict[str, dict[str, object]]:
    """The fields of `Service`, for each of the packs."""
    query = f"SELECT pack_id, {', '.join(Service.model_fields)} FROM pack_service WHERE pack_id = ANY(:ids)"
    found = {row[0]: row[1:] for row in run(connection, query, ids=list(pack_ids))}
    blank = (None,) * len(Service.model_fields)
    return {pack_id: dict(zip(Service.model_fields, found.get(pack_id, blank), strict=True)) for pack_id in pack_ids}


def change(connection: Connection, pack_id: str, sent: Service) -> None:
    """Only the fields that were given."""
    values = sent.model_dump(include=set(Service.model_fields), exclude_unset=True)
    if "odometer_km" in values:
        values["odometer_ms"] = to_ms(time.time())
    if values:
        query = f"""
            INSERT INTO pack_service (pack_id, {", ".join(values)}) VALUES (:id, :{", :".join(values)})
            ON CONFLICT (pack_id) DO UPDATE SET {", ".join(f"{name} = excluded.{name}" for name in values)}
        """
        run(connection, query, id=pack_id, **values)
