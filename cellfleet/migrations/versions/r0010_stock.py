"""Retired packs, saved sets, and more of what a bench finds."""

from alembic import op

revision = "0010"
down_revision = "0009"

SCHEMA = """
-- A pack that is out of service. Its cells are in stock, and keep their positions until they go into another pack.
CREATE TABLE retirements (
    pack_id text COLLATE "C" PRIMARY KEY REFERENCES packs ON DELETE CASCADE,
    time_ms bigint NOT NULL,
    recorded_by text NOT NULL,
    note text
);

CREATE TABLE cell_sets (
    id text COLLATE "C" PRIMARY KEY,
    fleet_id text COLLATE "C" NOT NULL REFERENCES fleets ON DELETE CASCADE,
    name text NOT NULL,
    saved_by text NOT NULL,
    saved_at timestamptz NOT NULL DEFAULT now(),
    document jsonb NOT NULL,  -- the wiring, and each cell's evidence as it stood
    pack_id text COLLATE "C" REFERENCES packs ON DELETE SET NULL,  -- what it was enrolled as
    built_ms bigint
);

ALTER TABLE placements ADD set_id text COLLATE "C";  -- kept up on a cell's newest placement
CREATE INDEX ON placements (set_id) WHERE set_id IS NOT NULL;

ALTER TABLE bench_tests
    ADD self_discharge_per_month double precision,
    ADD inspection text,
    ADD module text,
    ADD members text[],  -- of a module's test: all its cells. `cell_id` is then the one that seemed weakest
    ADD estimated_ah double precision,  -- what was shown just before the test was recorded
    ADD estimated_sd_ah double precision;
CREATE INDEX ON bench_tests USING gin (members);
"""


def upgrade() -> None:
    op.execute(SCHEMA)
