"""Chemistries that are found from the data, types of pack with the models that they teach, and bench tests."""

from alembic import op

revision = "0007"
down_revision = "0006"

SCHEMA = """
ALTER TABLE packs
    ADD chosen_by text NOT NULL DEFAULT 'owner',  -- or 'data', or 'nobody' while `auto` waits for some
    ADD block smallint NOT NULL DEFAULT 1,  -- the cells that were found behind each that was enrolled
    ADD type text COLLATE "C",
    ADD type_version integer;  -- NULL: it does not follow a learned model
CREATE INDEX ON packs (fleet_id, type) WHERE type IS NOT NULL;

CREATE TABLE chemistry_checks (
    pack_id text COLLATE "C" PRIMARY KEY REFERENCES packs ON DELETE CASCADE,
    samples bigint NOT NULL,
    own jsonb,  -- each chemistry's probability, from this pack's data
    pooled jsonb,  -- and together with its type's
    checked_at timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE pack_types (
    fleet_id text COLLATE "C" NOT NULL REFERENCES fleets ON DELETE CASCADE,
    name text COLLATE "C" NOT NULL,
    adopted integer,
    pinned integer,  -- 0: the built-in model
    studied jsonb NOT NULL DEFAULT '{}',  -- what each pack had to offer at the last study
    studied_at timestamptz,
    outcome text,
    wanted_since timestamptz,  -- a study is due
    not_before timestamptz NOT NULL DEFAULT now(),
    attempts integer NOT NULL DEFAULT 0,
    PRIMARY KEY (fleet_id, name)
);

CREATE TABLE type_models (
    fleet_id text COLLATE "C" NOT NULL,
    type text COLLATE "C" NOT NULL,
    version integer NOT NULL,
    chemistry text NOT NULL,
    capacity_ah double precision NOT NULL,
    gain double precision NOT NULL,
    tests integer NOT NULL,
    taught_until_s jsonb NOT NULL,  -- by pack
    digest text NOT NULL,
    document text NOT NULL,
    created_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (fleet_id, type, version),
    FOREIGN KEY (fleet_id, type) REFERENCES pack_types ON DELETE CASCADE
);

-- What each pack with a type could teach. A cache: it is made again when `mark` no longer fits the pack.
CREATE TABLE offers (
    pack_id text COLLATE "C" PRIMARY KEY REFERENCES packs ON DELETE CASCADE,
    mark text NOT NULL,
    offer jsonb NOT NULL,
    changed_at timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE bench_tests (
    pack_id text COLLATE "C" NOT NULL REFERENCES packs ON DELETE CASCADE,
    id text COLLATE "C" NOT NULL,
    cell integer NOT NULL,  -- 0: the whole pack
    cell_id text COLLATE "C",
    time_ms bigint NOT NULL,
    capacity_ah double precision NOT NULL,
    capacity_sd_ah double precision,
    resistance_ohm double precision,
    note text,
    recorded_by text NOT NULL,
    applied_ms bigint,  -- its time in the pack's spec
    PRIMARY KEY (pack_id, id)
);
CREATE INDEX ON bench_tests (cell_id);
"""


def upgrade() -> None:
    op.execute(SCHEMA)
