"""The database connection. It has a thread of its own, so writes happen in the order they were requested.

The server reads the database at startup and keeps its state in memory, so no request waits for a read. Only stored
connection logs are read on demand.
"""

import asyncio
import json
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import sqlalchemy
from alembic import command
from alembic.config import Config
from alembic.util import CommandError
from sqlalchemy import Connection, Table
from sqlalchemy.exc import ArgumentError, SQLAlchemyError

from fumehood._util import progress
from fumehood.model.errors import BackendUnavailable, FumehoodError, InvalidInput, StoreError

T = TypeVar("T")
Row = dict[str, Any]


class Database:
    def __init__(self, url: str | None, default: Path) -> None:
        self._engine = _engine(url, default)
        self._thread = ThreadPoolExecutor(1, "fumehood-database")

    def transact(self, work: Callable[[Connection], T]) -> asyncio.Future[T]:
        """Run `work` in a transaction, whether or not the result is awaited."""

        def transaction() -> T:
            try:
                with self._engine.begin() as connection:
                    return work(connection)
            except SQLAlchemyError as error:
                reason = str(getattr(error, "orig", None) or type(error).__name__).strip().partition("\n")[0]
                progress.log.error("The database failed: %s", reason)
                raise StoreError(f"the database failed: {reason}", "Check database_url, and the database.") from None
            except Exception as error:
                if not isinstance(error, FumehoodError):  # Nobody may be waiting for this write.
                    progress.log.exception("The database failed")
                raise

        outcome = asyncio.shield(asyncio.wrap_future(self._thread.submit(transaction)))
        outcome.add_done_callback(lambda _: outcome.cancelled() or outcome.exception())
        return outcome

    async def migrate(self) -> None:
        def upgrade(connection: Connection) -> None:
            config = Config(attributes={"connection": connection})
            config.set_main_option("script_location", str(Path(__file__).with_name("migrations")).replace("%", "%%"))
            try:
                command.upgrade(config, "head")
            except CommandError:
                raise StoreError("the database was written by a later fumehood", "Upgrade fumehood.") from None

        await self.transact(upgrade)

    def rows(self, table: Table, **where: object) -> asyncio.Future[list[Row]]:
        return self.transact(
            lambda connection: [row._asdict() for row in connection.execute(table.select().filter_by(**where))]
        )

    def put(self, table: Table, **row: object) -> asyncio.Future[None]:
        def work(connection: Connection) -> None:
            key = {column.name: row[column.name] for column in table.primary_key}
            if not connection.execute(table.update().filter_by(**key).values(row)).rowcount:
                connection.execute(table.insert().values(row))

        return self.transact(work)

    def delete(self, table: Table, **where: object) -> asyncio.Future[int]:
        return self.transact(lambda connection: connection.execute(table.delete().filter_by(**where)).rowcount)

    async def close(self) -> None:
        await asyncio.wrap_future(self._thread.submit(self._engine.dispose))
        self._thread.shutdown()


def _json_or_none(stored: str | bytes) -> Any:
    """Parse a column. An error here would fail the whole query, whereas None fails only the row that it is in."""
    try:
        return json.loads(stored)
    except (ValueError, TypeError):
        return None


def _engine(given: str | None, default: Path) -> sqlalchemy.Engine:
    hint = "Write postgresql://USER:PASSWORD@HOST/DATABASE or sqlite:///FILE."
    try:  # Errors do not include the URL, since it may hold a password.
        url = sqlalchemy.make_url(given) if given else sqlalchemy.URL.create("sqlite", database=str(default))
    except (ArgumentError, ValueError):
        raise InvalidInput("database_url is not a URL", hint) from None
    if url.drivername in ("postgres", "postgresql", "postgresql+psycopg"):
        try:
            url = url.set(drivername="postgresql+psycopg")
            return sqlalchemy.create_engine(url, pool_pre_ping=True, json_deserializer=_json_or_none)
        except ImportError:
            raise BackendUnavailable("psycopg is not installed", "Install fumehood's `postgres` extra.") from None
    if url.drivername != "sqlite" or not url.database or url.database == ":memory:":
        raise InvalidInput("database_url names neither PostgreSQL nor an SQLite file", hint)
    engine = sqlalchemy.create_engine(url, json_deserializer=_json_or_none)

    @sqlalchemy.event.listens_for(engine, "connect")
    def prepare(connection: Any, _record: object) -> None:
        connection.isolation_level = None  # The driver's own transactions would leave a migration's steps out.
        for pragma in ("journal_mode=WAL", "foreign_keys=ON", "secure_delete=ON"):
            connection.execute(f"PRAGMA {pragma}")

    sqlalchemy.event.listen(engine, "begin", lambda connection: connection.exec_driver_sql("BEGIN"))
    return engine
