"""What a pack's stored captures say of its 12 V battery, for the API and the alerts."""

from sqlalchemy import Connection

from cellfleet.estimators.lead_acid.battery_type.assess import Assessment, assess, fitted_at_s
from cellfleet.store import classifiers
from cellfleet.store.database import to_ms
from cellfleet.store.packs import Pack


def assess_pack(connection: Connection, pack: Pack, cell: int = 1) -> Assessment:
    if pack.chemistry != "lead-acid":
        return Assessment(unknown="only lead-acid batteries have a type")
    from_ms = to_ms(max(fitted_at_s(pack.spec, cell), 0))
    events = classifiers.pulse_events(connection, pack.id, cell, from_ms)
    return assess(events, pack.spec, classifiers.of_fleet(connection, pack.fleet_id), cell)
