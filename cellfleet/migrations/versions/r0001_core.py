"""Fleets, packs, frames, estimates, keys and the work queue."""

from alembic import op

revision = "0001"
down_revision = None

# Every table that grows with the fleet leads its keys with pack_id, so that Citus can shard it.
# Times on the vehicle's clock are Unix milliseconds; times on the server's clock are timestamptz.
SCHEMA = """
CREATE TABLE installation (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    secret text NOT NULL DEFAULT gen_random_uuid()::text,
    credentials_revision bigint NOT NULL DEFAULT 0,
    raw_kept_from_ms bigint NOT NULL DEFAULT 0
);
INSERT INTO installation DEFAULT VALUES;

CREATE TABLE services (
    name text PRIMARY KEY,
    kind text NOT NULL,
    seen_at timestamptz NOT NULL,
    figures jsonb NOT NULL
);

CREATE TABLE fleets (
    id text COLLATE "C" PRIMARY KEY,
    name text,
    created_at timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE cell_models (
    id text COLLATE "C" PRIMARY KEY,
    chemistry text NOT NULL,
    digest text NOT NULL,
    document text NOT NULL,
    fleets text[],
    created_at timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE packs (
    id text COLLATE "C" PRIMARY KEY,
    fleet_id text COLLATE "C" NOT NULL REFERENCES fleets,
    name text,
    vehicle text,
    chemistry text NOT NULL,
    model_id text COLLATE "C" REFERENCES cell_models,  -- NULL: the chemistry's built-in model
    spec jsonb NOT NULL,
    password_hashes jsonb,  -- by kind of broker; NULL: revoked
    created_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX ON packs (fleet_id, id);

-- Workers lock these rows and not the packs', which the receiver's foreign-key checks share.
CREATE TABLE progress (
    pack_id text COLLATE "C" PRIMARY KEY REFERENCES packs ON DELETE CASCADE,
    turn uuid NOT NULL DEFAULT gen_random_uuid(),  -- changes whenever the pack's estimates may have
    position_ms bigint NOT NULL DEFAULT -1,
    reached_ms bigint NOT NULL DEFAULT -1,  -- beyond the position while a rewind catches up
    samples bigint NOT NULL DEFAULT 0,
    worker text,
    served_at timestamptz NOT NULL DEFAULT now(),
    failures integer NOT NULL DEFAULT 0,
    error text,
    latest_ms bigint,
    soc real,
    soh_c_min real,
    soh_r_max real
) WITH (fillfactor = 50);

-- Written beside a worker's transaction, which holds the progress row. A foreign key could make it wait for itself.
CREATE UNLOGGED TABLE attempts (
    pack_id text COLLATE "C" PRIMARY KEY,
    unfinished integer NOT NULL
) WITH (fillfactor = 50);

CREATE TABLE latest (
    pack_id text COLLATE "C" PRIMARY KEY REFERENCES packs ON DELETE CASCADE,
    on_board boolean NOT NULL,
    time_ms bigint NOT NULL,
    payload bytea NOT NULL
) WITH (fillfactor = 40, toast_tuple_target = 8160);

CREATE TABLE pending (
    pack_id text COLLATE "C" NOT NULL REFERENCES packs ON DELETE CASCADE,
    first_ms bigint NOT NULL,
    id uuid NOT NULL DEFAULT gen_random_uuid(),
    last_ms bigint NOT NULL,
    queued_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    PRIMARY KEY (pack_id, first_ms, id)
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 1000, vacuum_truncate = false);

CREATE TABLE partitions (
    parent text NOT NULL,
    week integer NOT NULL,
    PRIMARY KEY (parent, week)
);

CREATE TABLE frames (
    last_ms bigint NOT NULL,
    first_ms bigint NOT NULL,
    digest bigint NOT NULL,
    readings integer NOT NULL,
    kind smallint NOT NULL,
    pack_id text COLLATE "C" NOT NULL,
    payload bytea NOT NULL,
    PRIMARY KEY (pack_id, last_ms, digest)
) PARTITION BY RANGE (last_ms);
CREATE INDEX ON frames (pack_id, kind, last_ms) WHERE kind <> 1;

CREATE TABLE history (
    time_ms bigint NOT NULL,
    on_board boolean NOT NULL,
    pack_id text COLLATE "C" NOT NULL,
    payload bytea NOT NULL,
    PRIMARY KEY (pack_id, time_ms)
) PARTITION BY RANGE (time_ms);

CREATE TABLE hourly_history (LIKE history INCLUDING ALL);

CREATE TABLE events (
    pack_id text COLLATE "C" NOT NULL REFERENCES packs ON DELETE CASCADE,
    kind text NOT NULL,
    time_ms bigint NOT NULL,
    number integer NOT NULL,
    data jsonb NOT NULL,
    PRIMARY KEY (pack_id, kind, time_ms, number)
);

CREATE TABLE checkpoints (
    pack_id text COLLATE "C" NOT NULL REFERENCES packs ON DELETE CASCADE,
    time_ms bigint NOT NULL,
    samples bigint NOT NULL,
    state bytea NOT NULL,
    PRIMARY KEY (pack_id, time_ms)
);

CREATE TABLE set_aside (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    fleet_id text COLLATE "C" NOT NULL,  -- as the sender gave them: the pack may not exist
    pack_id text COLLATE "C" NOT NULL,
    dialect text NOT NULL,
    frame_id text NOT NULL,
    cause text NOT NULL,
    reason text NOT NULL,
    payload bytea NOT NULL,
    received_at timestamptz NOT NULL DEFAULT now(),
    UNIQUE (pack_id, fleet_id, frame_id)
);

CREATE TABLE api_keys (
    id text COLLATE "C" PRIMARY KEY,
    name text NOT NULL,
    role text NOT NULL,
    fleets text[],  -- NULL: all
    digest text NOT NULL UNIQUE,
    created_at timestamptz NOT NULL DEFAULT now(),
    revoked_at timestamptz
);

CREATE TABLE sessions (
    digest text PRIMARY KEY,
    key_digest text NOT NULL,
    expires_at timestamptz NOT NULL
);

-- These are compressed already, so Postgres should not try again.
ALTER TABLE frames ALTER payload SET STORAGE EXTERNAL;
ALTER TABLE history ALTER payload SET STORAGE EXTERNAL;
ALTER TABLE hourly_history ALTER payload SET STORAGE EXTERNAL;
ALTER TABLE latest ALTER payload SET STORAGE EXTERNAL;
ALTER TABLE checkpoints ALTER state SET STORAGE EXTERNAL;
"""


def upgrade() -> None:
    op.execute(SCHEMA)
