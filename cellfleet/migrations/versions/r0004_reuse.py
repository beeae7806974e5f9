"""Evidence for reuse, the identity of cells, modules, policies and decisions."""

from alembic import op

revision = "0004"
down_revision = "0003"

SCHEMA = """
CREATE TABLE cell_evidence (
    pack_id text COLLATE "C" PRIMARY KEY REFERENCES packs ON DELETE CASCADE,
    revision text NOT NULL DEFAULT gen_random_uuid()::text,
    time_ms bigint NOT NULL,
    rating_ah double precision,
    replacements jsonb NOT NULL,  -- those that the evidence reflects
    payload bytea NOT NULL
) WITH (fillfactor = 50, toast_tuple_target = 128);
ALTER TABLE cell_evidence ALTER payload SET STORAGE EXTERNAL;

-- A cell's stay at one position. A pack's first cells get a row only once something is recorded about them.
CREATE TABLE placements (
    pack_id text COLLATE "C" NOT NULL REFERENCES packs ON DELETE CASCADE,
    cell integer NOT NULL,
    from_ms bigint NOT NULL,
    until_ms bigint,
    cell_id text COLLATE "C" NOT NULL,
    serial text,  -- this and the next two are kept up on a cell's newest placement
    decision text,
    allotted_to text,
    arrived_with jsonb,  -- the evidence from earlier packs, which outlives them here
    left_with jsonb,
    recorded_by text,
    note text,
    PRIMARY KEY (pack_id, cell, from_ms)
);
CREATE INDEX ON placements (cell_id, from_ms);
CREATE INDEX ON placements (serial) WHERE serial IS NOT NULL;

CREATE TABLE pack_modules (
    pack_id text COLLATE "C" PRIMARY KEY REFERENCES packs ON DELETE CASCADE,
    names text[] NOT NULL  -- of each position's module
);

CREATE TABLE reuse_policies (
    name text COLLATE "C" PRIMARY KEY,
    document jsonb NOT NULL
);

CREATE TABLE reuse_decisions (
    pack_id text COLLATE "C" NOT NULL REFERENCES packs ON DELETE CASCADE,
    id bigint GENERATED ALWAYS AS IDENTITY,
    cell integer NOT NULL,
    cell_id text COLLATE "C" NOT NULL,
    decision text NOT NULL,
    decided_by text NOT NULL,
    decided_at timestamptz NOT NULL DEFAULT now(),
    note text,
    allotted_to text,
    policy jsonb NOT NULL,
    evidence jsonb NOT NULL,
    PRIMARY KEY (pack_id, id)
);
CREATE INDEX ON reuse_decisions (id);
CREATE INDEX ON reuse_decisions (cell_id, id);
"""


def upgrade() -> None:
    op.execute(SCHEMA)
