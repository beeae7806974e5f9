"""What each receiver has subscribed to. MQTT cannot list a broker's sessions, or a session's subscriptions."""

from alembic import op

revision = "0005"
down_revision = "0004"

SCHEMA = """
CREATE TABLE broker_sessions (
    receiver text NOT NULL,
    number integer NOT NULL,
    filters text[] NOT NULL,
    seen_at timestamptz NOT NULL DEFAULT now(),
    lost_after timestamptz,  -- when it was last seen, before the broker last forgot it
    lost_at timestamptz,
    PRIMARY KEY (receiver, number)
);
"""


def upgrade() -> None:
    op.execute(SCHEMA)
