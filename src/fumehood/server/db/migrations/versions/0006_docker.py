"""Create the table of the Docker API's containers, volumes and networks."""

from alembic import op
from sqlalchemy import Column, ForeignKey, LargeBinary, String

revision, down_revision = "0006", "0005"


def upgrade() -> None:
    op.create_table(
        "docker",
        Column("tenant_id", String(12), ForeignKey("tenants.id", ondelete="CASCADE"), primary_key=True),
        Column("kind", String(20), primary_key=True),
        Column("name", String(200), primary_key=True),
        Column("sealed", LargeBinary, nullable=False),
    )
