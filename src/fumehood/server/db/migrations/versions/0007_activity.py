"""Store each sandbox's CPU time and its connection log."""

from alembic import op
from sqlalchemy import JSON, BigInteger, Column, ForeignKey, LargeBinary, String

revision, down_revision = "0007", "0006"


def upgrade() -> None:
    op.add_column("sandboxes", Column("cpu", JSON))
    op.add_column("sandboxes", Column("connections", BigInteger))
    op.create_table(
        "connections",
        Column("sandbox_id", String(12), ForeignKey("sandboxes.id", ondelete="CASCADE"), primary_key=True),
        Column("number", BigInteger, primary_key=True),
        Column("sealed", LargeBinary, nullable=False),
    )
