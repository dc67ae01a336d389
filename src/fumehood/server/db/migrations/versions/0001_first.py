"""Create the tables for tenants, keys, sandboxes, secrets, pools and usage."""

from typing import Any

from alembic import op
from sqlalchemy import JSON, BigInteger, Column, Double, ForeignKey, LargeBinary, String, Text

revision, down_revision = "0001", None


def upgrade() -> None:
    def key(name: str, length: int) -> Column[str]:
        return Column(name, String(length), primary_key=True)

    def owner(*, is_key: bool = False) -> Column[str]:
        return Column(
            "tenant_id", String(12), ForeignKey("tenants.id", ondelete="CASCADE"), nullable=False, primary_key=is_key
        )

    def required(**kinds: Any) -> list[Column[Any]]:
        return [Column(name, kind, nullable=False) for name, kind in kinds.items()]

    def unique(name: str, length: int) -> Column[str]:
        return Column(name, String(length), nullable=False, unique=True)

    op.create_table("facts", key("name", 100), *required(sealed=LargeBinary))
    op.create_table("tenants", key("id", 12), unique("name", 100), *required(quotas=JSON, created=Double))
    op.create_table(
        "keys",
        *(key("id", 12), owner(), unique("digest", 64), *required(name=String(100), scopes=JSON, created=Double)),
        *(Column("expires", Double), Column("revoked", Double)),
    )
    op.create_table(
        "sandboxes",
        key("id", 12),
        owner(),
        Column("ended", Double),
        Column("reason", Text),
        *required(sealed=LargeBinary),
    )
    op.create_table("secrets", owner(is_key=True), key("name", 100), *required(sealed=LargeBinary))
    op.create_table("pools", owner(is_key=True), key("image", 500), *required(options=JSON))
    counts = required(cpu_seconds=Double, sandboxes=BigInteger, programs=BigInteger, requests=BigInteger)
    op.create_table("usage", owner(is_key=True), key("day", 10), *counts)
