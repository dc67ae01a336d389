"""Create the table of labs."""

from alembic import op
from sqlalchemy import Column, ForeignKey, LargeBinary, String

revision, down_revision = "0003", "0002"


def upgrade() -> None:
    op.create_table(
        "labs",
        Column("id", String(12), primary_key=True),
        Column("tenant_id", String(12), ForeignKey("tenants.id", ondelete="CASCADE"), nullable=False),
        Column("state", String(20), nullable=False),
        Column("sealed", LargeBinary, nullable=False),
    )
