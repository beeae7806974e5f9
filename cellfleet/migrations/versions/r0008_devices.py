"""Devices that speak their own protocol, the batteries that they name, and what vehicles say of themselves."""

from alembic import op

revision = "0008"
down_revision = "0007"

SCHEMA = """
-- A pack's own device logs in as the pack. A feed speaks for many vehicles, and has a credential of its own.
CREATE TABLE devices (
    id text COLLATE "C" PRIMARY KEY,
    fleet_id text COLLATE "C" NOT NULL REFERENCES fleets ON DELETE CASCADE,
    pack_id text COLLATE "C" UNIQUE REFERENCES packs ON DELETE CASCADE,  -- NULL: a feed
    prefix text COLLATE "C" NOT NULL UNIQUE,
    source text NOT NULL,
    mapping jsonb,  -- NULL: the source's preset
    password_hashes jsonb,
    password_digest text UNIQUE,
    heard_ms bigint,
    messages jsonb NOT NULL DEFAULT '[]',  -- some recent ones, to show
    created_at timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE device_batteries (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    device_id text COLLATE "C" NOT NULL REFERENCES devices ON DELETE CASCADE,
    name text COLLATE "C" NOT NULL,
    pack_id text COLLATE "C" REFERENCES packs ON DELETE SET NULL,  -- NULL: it waits to be adopted
    ignored boolean NOT NULL DEFAULT false,
    first_at timestamptz NOT NULL DEFAULT now(),
    UNIQUE (device_id, name)
);
CREATE INDEX ON device_batteries (pack_id);

CREATE TABLE waiting_frames (
    battery_id bigint NOT NULL REFERENCES device_batteries ON DELETE CASCADE,
    last_ms bigint NOT NULL,
    digest text NOT NULL,
    payload bytea NOT NULL,
    PRIMARY KEY (battery_id, last_ms, digest)
);

-- What its device has shown it to be: of 'cells', or of 'totals' until a cell comes.
ALTER TABLE packs ADD device_sends text;

-- Which process translates the devices' messages.
CREATE UNLOGGED TABLE translator (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    holder text NOT NULL,
    is_broker boolean NOT NULL,
    seen_at timestamptz NOT NULL
);

-- The last reading in each slot of the vehicle's clock.
CREATE TABLE vehicle_gauges (
    pack_id text COLLATE "C" NOT NULL REFERENCES packs ON DELETE CASCADE,
    gauge text COLLATE "C" NOT NULL,
    slot bigint NOT NULL,
    time_ms bigint NOT NULL,
    value double precision NOT NULL,
    compared boolean NOT NULL DEFAULT false,
    PRIMARY KEY (pack_id, gauge, slot)
) WITH (fillfactor = 90);
CREATE INDEX ON vehicle_gauges (pack_id) WHERE NOT compared;
"""


def upgrade() -> None:
    op.execute(SCHEMA)
