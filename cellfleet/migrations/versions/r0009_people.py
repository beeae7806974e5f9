"""People and their sessions, the log of changes, e-mail and chat beside webhooks, and the news of alerts."""

from alembic import op

revision = "0009"
down_revision = "0008"

SCHEMA = """
CREATE TABLE people (
    id text COLLATE "C" PRIMARY KEY,
    email text COLLATE "C" NOT NULL UNIQUE,  -- in lower case
    name text NOT NULL,
    role text NOT NULL,
    fleets text[],  -- NULL: all
    password_hash text,
    oidc_subject text UNIQUE,  -- the issuer, a space, and its name for them
    link_digest text UNIQUE,  -- of an invitation, or of a link to choose a new password
    link_expires_at timestamptz,
    link_fleets text[],  -- those of the admin who saw the link. NULL: all
    created_at timestamptz NOT NULL DEFAULT now(),
    signed_in_at timestamptz
);

ALTER TABLE sessions
    ALTER key_digest DROP NOT NULL,
    ADD person_id text COLLATE "C" REFERENCES people ON DELETE CASCADE;

CREATE TABLE guesses (
    subject text COLLATE "C" PRIMARY KEY,  -- the digest of an e-mail address or a network address
    tries integer NOT NULL,
    until timestamptz NOT NULL
);
CREATE INDEX ON guesses (until);

-- It has no foreign keys: an entry outlives the person and the thing that it names.
CREATE TABLE changes (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    at timestamptz NOT NULL DEFAULT now(),
    by_kind text NOT NULL,
    by_id text NOT NULL,
    by_name text NOT NULL,
    address text,
    action text NOT NULL,
    method text NOT NULL,
    path text NOT NULL,
    subject text,
    pack_id text COLLATE "C",
    fleets text[],  -- NULL: it may concern any
    details jsonb NOT NULL
);
CREATE INDEX ON changes (pack_id, id) WHERE pack_id IS NOT NULL;

ALTER TABLE webhooks
    ADD kind text NOT NULL DEFAULT 'webhook',
    ADD recipients text[],
    ADD alerts boolean NOT NULL DEFAULT true,
    ADD time_zone text NOT NULL DEFAULT 'UTC',
    ADD digest_day text,
    ADD digest_hour smallint NOT NULL DEFAULT 8,
    ADD digest_due_at timestamptz,
    ADD quiet_until timestamptz;  -- what is not critical waits until then, to go in one message
ALTER TABLE deliveries ADD recipient text;

CREATE TABLE alert_news (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    position bigint UNIQUE,  -- given after its commit, so that a reader who has passed a position has missed nothing
    at timestamptz NOT NULL DEFAULT now(),
    fleet_id text COLLATE "C" NOT NULL,
    pack_id text COLLATE "C",  -- this and the body are NULL once the pack is deleted
    type text NOT NULL,
    body text
);
"""


def upgrade() -> None:
    op.execute(SCHEMA)
