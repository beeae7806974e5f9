"""Alerts, webhooks and their outbox."""

from alembic import op

revision = "0002"
down_revision = "0001"

# Severities are 1 for info, 2 for warning and 3 for critical.
SCHEMA = """
CREATE TABLE alerts (
    pack_id text COLLATE "C" NOT NULL REFERENCES packs ON DELETE CASCADE,
    id bigint GENERATED ALWAYS AS IDENTITY,
    kind text NOT NULL,
    channel integer NOT NULL,
    started_ms bigint NOT NULL,
    ended_ms bigint,
    severity smallint NOT NULL,
    cell integer,
    cells integer[] NOT NULL,
    message text NOT NULL,
    evidence jsonb NOT NULL,
    withdrawn boolean NOT NULL DEFAULT false,
    revision integer NOT NULL DEFAULT 1,
    raised_at timestamptz NOT NULL DEFAULT now(),
    acknowledged_by text,
    acknowledged_at timestamptz,
    note text,
    PRIMARY KEY (pack_id, id)
);
CREATE INDEX ON alerts (id);
CREATE INDEX ON alerts (started_ms, id);
CREATE INDEX ON alerts (pack_id, severity) WHERE ended_ms IS NULL AND NOT withdrawn;

-- What each lead-acid pack's type was last judged from.
CREATE TABLE battery_checks (
    pack_id text COLLATE "C" PRIMARY KEY REFERENCES packs ON DELETE CASCADE,
    turn uuid NOT NULL,
    classifiers text NOT NULL,
    checked_at timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE webhooks (
    id text COLLATE "C" PRIMARY KEY,
    url text NOT NULL,
    name text,
    fleets text[],  -- NULL: all
    min_severity smallint NOT NULL,
    secret text NOT NULL,
    public_only boolean NOT NULL,
    created_at timestamptz NOT NULL DEFAULT now(),
    leased_until timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE deliveries (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    webhook_id text COLLATE "C" NOT NULL REFERENCES webhooks ON DELETE CASCADE,
    message_id uuid NOT NULL DEFAULT gen_random_uuid(),
    type text NOT NULL,
    alert_id bigint,
    severity smallint NOT NULL,
    body text NOT NULL,
    created_at timestamptz NOT NULL DEFAULT now(),
    due_at timestamptz DEFAULT now(),  -- NULL: delivered, or given up
    attempts integer NOT NULL DEFAULT 0,
    attempted_at timestamptz,
    http_status smallint,
    error text
);
CREATE INDEX ON deliveries (webhook_id, id);
CREATE INDEX ON deliveries (webhook_id, severity DESC, id) WHERE due_at IS NOT NULL;
"""


def upgrade() -> None:
    op.execute(SCHEMA)
