"""Packs' time in service and warranties, how each has aged, fleets' limits, and links to certificates."""

from alembic import op

revision = "0011"
down_revision = "0010"

SCHEMA = """
ALTER TABLE fleets ADD soh_limit double precision NOT NULL DEFAULT 0.7;

CREATE TABLE pack_service (
    pack_id text COLLATE "C" PRIMARY KEY REFERENCES packs ON DELETE CASCADE,
    in_service date,
    odometer_km double precision,
    odometer_ms bigint,  -- when it was typed in
    warranty_years double precision,
    warranty_km double precision,
    warranty_soh double precision
);

-- A cache: what each pack's history says of its ageing, and the progress that it was made from.
CREATE TABLE ageing_surveys (
    pack_id text COLLATE "C" PRIMARY KEY REFERENCES packs ON DELETE CASCADE,
    version smallint NOT NULL,
    turn uuid NOT NULL,
    latest_ms bigint,
    soh_c_min real,
    surveyed_at timestamptz NOT NULL DEFAULT now(),
    survey jsonb NOT NULL
);

CREATE TABLE certificate_links (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    pack_id text COLLATE "C" NOT NULL REFERENCES packs ON DELETE CASCADE,
    digest text NOT NULL UNIQUE,
    note text,
    created_by text NOT NULL,
    created_at timestamptz NOT NULL DEFAULT now(),
    revoked_at timestamptz,
    pdf bytea  -- as it was issued. NULL once revoked
);
CREATE INDEX ON certificate_links (pack_id, id);
"""


def upgrade() -> None:
    op.execute(SCHEMA)
