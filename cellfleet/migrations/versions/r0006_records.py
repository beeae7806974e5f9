"""Records that outlive retention, background work, uploads, and what made each estimate."""

from alembic import op

from cellfleet.migrations import release_0_1

revision = "0006"
down_revision = "0005"

SCHEMA = """
-- What a pack's cells went through before `until_ms`, from where on its raw frames are kept.
CREATE TABLE pack_records (
    pack_id text COLLATE "C" PRIMARY KEY REFERENCES packs ON DELETE CASCADE,
    until_ms bigint NOT NULL,
    payload bytea NOT NULL
);

ALTER TABLE pending ADD background boolean NOT NULL DEFAULT false, ADD frames integer NOT NULL DEFAULT 1;
CREATE INDEX ON pending (pack_id) WHERE background;

-- All that is there was made by the first estimator, with a model that was not noted.
ALTER TABLE progress ADD estimator smallint NOT NULL DEFAULT 1;
ALTER TABLE latest ADD estimator smallint DEFAULT 1, ADD model text;
ALTER TABLE history ADD estimator smallint DEFAULT 1, ADD model text;
ALTER TABLE hourly_history ADD estimator smallint DEFAULT 1, ADD model text;

CREATE TABLE uploads (
    pack_id text COLLATE "C" NOT NULL REFERENCES packs ON DELETE CASCADE,
    id text COLLATE "C" NOT NULL,
    name text,
    uploaded_by text NOT NULL,
    uploaded_at timestamptz NOT NULL DEFAULT now(),
    first_ms bigint NOT NULL,
    last_ms bigint NOT NULL,
    samples bigint NOT NULL,
    conflicting_samples bigint NOT NULL,
    PRIMARY KEY (pack_id, id)
);
ALTER TABLE frames ADD uploads text[];  -- those that brought it. NULL: it was sent as a frame

-- For each hour, the first and last time of which two frames give different readings.
CREATE TABLE conflicts (
    pack_id text COLLATE "C" NOT NULL REFERENCES packs ON DELETE CASCADE,
    hour bigint NOT NULL,
    first_ms bigint NOT NULL,
    last_ms bigint NOT NULL,
    PRIMARY KEY (pack_id, hour)
);

-- The order in which the overview's first page found the vehicles, for its later pages.
CREATE UNLOGGED TABLE listings (
    id text PRIMARY KEY,
    vehicles text[] NOT NULL,
    used_at timestamptz NOT NULL DEFAULT now()
);
"""


def upgrade() -> None:
    op.execute(SCHEMA)
    release_0_1.make_records(op.get_bind())
