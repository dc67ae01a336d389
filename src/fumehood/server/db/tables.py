"""The current database schema. A change here needs a migration in `migrations/versions`."""

from sqlalchemy import JSON, BigInteger, Column, Double, ForeignKey, LargeBinary, MetaData, String, Table, Text

metadata = MetaData()


def _owner(*, primary_key: bool = False) -> Column[str]:
    tenant = ForeignKey("tenants.id", ondelete="CASCADE")
    return Column("tenant_id", String(12), tenant, nullable=False, primary_key=primary_key)


# Each `sealed` column holds JSON that `vault.py` has encrypted.
facts = Table(
    "facts", metadata, Column("name", String(100), primary_key=True), Column("sealed", LargeBinary, nullable=False)
)
tenants = Table(
    "tenants",
    metadata,
    Column("id", String(12), primary_key=True),
    Column("name", String(100), nullable=False, unique=True),
    Column("quotas", JSON, nullable=False),
    Column("created", Double, nullable=False),
)
keys = Table(
    "keys",
    metadata,
    Column("id", String(12), primary_key=True),
    _owner(),
    Column("name", String(100), nullable=False),
    Column("digest", String(64), nullable=False, unique=True),
    Column("scopes", JSON, nullable=False),
    Column("created", Double, nullable=False),
    Column("expires", Double),
    Column("revoked", Double),
)
sandboxes = Table(
    "sandboxes",
    metadata,
    Column("id", String(12), primary_key=True),
    _owner(),
    Column("ended", Double),
    Column("reason", Text),
    Column("sealed", LargeBinary, nullable=False),
    Column("cpu", JSON),  # A `CpuTime`. It is null in a row from before that was stored.
    Column("connections", BigInteger),  # The number of its last connection.
)
connections = Table(
    "connections",
    metadata,
    Column("sandbox_id", String(12), ForeignKey("sandboxes.id", ondelete="CASCADE"), primary_key=True),
    Column("number", BigInteger, primary_key=True),
    Column("sealed", LargeBinary, nullable=False),
)
networks = Table(
    "networks",
    metadata,
    Column("id", String(12), primary_key=True),
    _owner(),
    Column("name", String(100)),
    Column("labels", JSON, nullable=False),
    Column("created", Double, nullable=False),
)
labs = Table(
    "labs",
    metadata,
    Column("id", String(12), primary_key=True),
    _owner(),
    Column("state", String(20), nullable=False),
    Column("sealed", LargeBinary, nullable=False),
)
secrets = Table(
    "secrets",
    metadata,
    _owner(primary_key=True),
    Column("name", String(100), primary_key=True),
    Column("sealed", LargeBinary, nullable=False),
)
e2b, docker = (
    Table(
        api,
        metadata,
        _owner(primary_key=True),
        Column("kind", String(20), primary_key=True),
        Column("name", String(200), primary_key=True),
        Column("sealed", LargeBinary, nullable=False),
    )
    for api in ("e2b", "docker")
)
# The grantee need not exist, so sharing does not reveal which tenants there are.
shares = Table(
    "shares",
    metadata,
    _owner(primary_key=True),
    Column("capability", String(100), primary_key=True),
    Column("grantee", String(100), primary_key=True),
)
pools = Table(
    "pools",
    metadata,
    _owner(primary_key=True),
    Column("image", String(500), primary_key=True),
    Column("options", JSON, nullable=False),
)
usage = Table(
    "usage",
    metadata,
    _owner(primary_key=True),
    Column("day", String(10), primary_key=True),
    Column("cpu_seconds", Double, nullable=False),
    *(Column(name, BigInteger, nullable=False) for name in ("sandboxes", "programs", "requests")),
)
