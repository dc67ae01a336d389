"""Create the table of capabilities that are shared between tenants."""

from alembic import op
from sqlalchemy import Column, ForeignKey, String

revision, down_revision = "0002", "0001"


def upgrade() -> None:
    op.create_table(
        "shares",
        Column("tenant_id", String(12), ForeignKey("tenants.id", ondelete="CASCADE"), primary_key=True),
        Column("capability", String(100), primary_key=True),
        Column("grantee", String(100), primary_key=True),
    )
