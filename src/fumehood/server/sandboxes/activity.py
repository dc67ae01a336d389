"""Keeps sandboxes' CPU time and connection logs in the database, so that they outlast the server and the machine."""

import asyncio
from collections.abc import Iterable
from typing import Any, NamedTuple

from sqlalchemy import Connection

from fumehood._util import tasks
from fumehood.model import encoding
from fumehood.model.result import ConnectionInfo
from fumehood.network.log import MAX_ENTRIES, Entry
from fumehood.sandbox.lifecycle.detached import CpuTime, DetachedController
from fumehood.server.db import tables
from fumehood.server.db.database import Database, Row
from fumehood.server.db.loading import skipping_failure
from fumehood.server.db.vault import Vault

_MAX_TEXT = 512  # A guest chooses the host, and with it a part of the reason.


class Change(NamedTuple):
    sandbox_id: str
    cpu: CpuTime
    logged: int  # The number of its last connection.
    connections: list[ConnectionInfo]


class Activity:
    """One sandbox's CPU time and number of connections, as they were last written to the database."""

    def __init__(self, cpu: CpuTime | None = None, connections: int = 0) -> None:
        self.cpu, self.connections = cpu, connections
        self._open: list[tuple[Entry, ConnectionInfo]] = []

    def change(self, sandbox_id: str, controller: DetachedController) -> Change | None:
        """Return what has changed since the last call."""
        entries: list[tuple[Entry, ConnectionInfo | None]] = [*self._open]
        if (egress := controller.egress) and egress.log.count > self.connections:
            entries += [(each, None) for each in egress.log.entries_since(self.connections)]
            self.connections = egress.log.count
        now = [(entry, entry.info, saved) for entry, saved in entries]
        now = [each for each in now if each[1].number > self.connections - MAX_ENTRIES]
        self._open = [(entry, info) for entry, info, _ in now if info.open]
        changed = [info for _, info, saved in now if info != saved]
        if not changed and controller.charged == self.cpu:
            return None
        self.cpu = controller.charged
        return Change(sandbox_id, self.cpu, self.connections, changed)


class ActivityStore:
    def __init__(self, database: Database, vault: Vault) -> None:
        self._database, self._vault = database, vault

    def save(self, changes: Iterable[Change | None]) -> asyncio.Future[Any]:
        """Write the changes in one transaction, whether or not the result is awaited."""
        given = [each for each in changes if each]

        def write(connection: Connection) -> None:
            for change in given:
                update = tables.sandboxes.update().filter_by(id=change.sandbox_id)
                is_stored = connection.execute(update.values(cpu=change.cpu, connections=change.logged)).rowcount
                if is_stored and change.connections:  # Its tenant may have been removed meanwhile.
                    self._write_connections(connection, change)

        return self._database.transact(write) if given else asyncio.gather()

    def _write_connections(self, connection: Connection, change: Change) -> None:
        table, sandbox_id = tables.connections, change.sandbox_id
        numbers, number = [each.number for each in change.connections], tables.connections.c.number
        delete = table.delete().filter_by(sandbox_id=sandbox_id)
        connection.execute(delete.where(number <= change.logged - MAX_ENTRIES))
        connection.execute(delete.where(number.in_(numbers)))
        rows = [
            {"sandbox_id": sandbox_id, "number": each.number, "sealed": self._seal(sandbox_id, each)}
            for each in change.connections
        ]
        connection.execute(table.insert(), rows)

    def _seal(self, sandbox_id: str, info: ConnectionInfo) -> bytes:
        fields = {name: value[:_MAX_TEXT] if isinstance(value, str) else value for name, value in vars(info).items()}
        return self._vault.seal(fields, f"connection of {sandbox_id}")

    async def connections(self, sandbox_id: str, after: int, last: int) -> list[ConnectionInfo]:
        """Return stored connections, oldest first. They ended with their server or their sandbox, if not before."""
        table = tables.connections
        query = table.select().filter_by(sandbox_id=sandbox_id).where(table.c.number.between(after + 1, last))

        def read(connection: Connection) -> list[Row]:
            return [row._asdict() for row in connection.execute(query.order_by(table.c.number))]

        def unseal(rows: list[Row]) -> list[ConnectionInfo]:
            found = []
            for row in rows:
                with skipping_failure(f"the connection {row['number']} of {sandbox_id}"):
                    fields = self._vault.open(row["sealed"], f"connection of {sandbox_id}")
                    found.append(encoding.from_fields(ConnectionInfo, fields | {"open": False}))
            return found

        return await tasks.in_thread(unseal, await self._database.transact(read)) if after < last else []
