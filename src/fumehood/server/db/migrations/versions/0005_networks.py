"""Create the table of private networks."""

from alembic import op
from sqlalchemy import JSON, Column, Double, ForeignKey, String

revision, down_revision = "0005", "0004"


def upgrade() -> None:
    op.create_table(
        "networks",
        Column("id", String(12), primary_key=True),
        Column("tenant_id", String(12), ForeignKey("tenants.id", ondelete="CASCADE"), nullable=False),
        Column("name", String(100)),
        Column("labels", JSON, nullable=False),
        Column("created", Double, nullable=False),
    )
