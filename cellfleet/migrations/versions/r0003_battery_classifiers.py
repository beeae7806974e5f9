"""Each fleet's battery type classifiers."""

from alembic import op

revision = "0003"
down_revision = "0002"

SCHEMA = """
CREATE TABLE battery_classifiers (
    fleet_id text COLLATE "C" NOT NULL REFERENCES fleets ON DELETE CASCADE,
    case_width_mm integer NOT NULL,
    format_version smallint NOT NULL DEFAULT 1,
    document text NOT NULL,
    PRIMARY KEY (fleet_id, case_width_mm)
);
"""


def upgrade() -> None:
    op.execute(SCHEMA)
