"""Create the table of records that only the E2B API uses."""

from alembic import op
from sqlalchemy import Column, ForeignKey, LargeBinary, String

revision, down_revision = "0004", "0003"


def upgrade() -> None:
    op.create_table(
        "e2b",
        Column("tenant_id", String(12), ForeignKey("tenants.id", ondelete="CASCADE"), primary_key=True),
        Column("kind", String(20), primary_key=True),
        Column("name", String(200), primary_key=True),
        Column("sealed", LargeBinary, nullable=False),
    )
