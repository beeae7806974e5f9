"""Whose login each change of credentials was about."""

from alembic import op

revision = "0012"
down_revision = "0011"

SCHEMA = """
-- Only the newest are kept. Whoever misses a revision here reads every login again.
CREATE TABLE login_changes (
    revision bigint PRIMARY KEY,
    names text[] NOT NULL
);

-- Each enrolment asks whether its model is in use.
CREATE INDEX ON packs (model_id) WHERE model_id IS NOT NULL;
"""


def upgrade() -> None:
    op.execute(SCHEMA)
