"""The routes that carry a process's streams: attach, exec and logs."""

import asyncio
import time
from contextlib import aclosing, suppress

from fumehood.model.encoding import Fields
from fumehood.model.errors import Conflict, FumehoodError, InvalidInput
from fumehood.server.docker import bodies, errors, streams
from fumehood.server.docker.filters import format_time, parse_time
from fumehood.server.docker.logs import Line
from fumehood.server.docker.routes.table import Call, route
from fumehood.server.docker.streams import STDERR, STDOUT, DetachKeys, Streams, frame
from fumehood.server.http.context import ClientDisconnected

_START_TIMEOUT, _SHORT_RUN = 10.0, 0.2


def _media_type(call: Call, *, is_terminal: bool) -> str:
    is_raw = is_terminal or call.version < (1, 42)
    return f"application/vnd.docker.{'raw' if is_raw else 'multiplexed'}-stream"


def _wanted(*, stdout: bool, stderr: bool) -> list[int]:
    return [STDOUT] * stdout + [STDERR] * stderr


@route("POST", "/containers/{name}/attach", runs_code=True)
async def attach(call: Call) -> None:
    container, connection = call.container(), call.request.connection
    config, own, keys = container.config, container.streams, DetachKeys(call.text("detachKeys"))
    if container.status in ("paused", "restarting"):
        call.engine.containers.running(container)
    wanted, follows = _wanted(stdout=call.flag("stdout"), stderr=call.flag("stderr")), call.flag("stream")
    with own.followed(wanted if follows else ()) as follower:
        unlogged, end = container.log.unfinished_lines(), time.time_ns()
        await call.request.hijack(_media_type(call, is_terminal=config.tty))
        call.engine.table.event(container, "attach")
        if call.flag("logs"):
            await connection.until_read()
            reading = container.log.read(
                lambda line: line.stream in wanted and line.time_ns <= end, None, lambda: False
            )
            async with aclosing(reading):
                async for lines in reading:
                    await connection.write(b"".join(frame(e.stream, e.data, is_terminal=config.tty) for e in lines))
            await connection.write(b"".join(frame(*e, is_terminal=config.tty) for e in unlogged if e[0] in wanted))
            follows &= container.state.status != "exited" or container.streams is not own
        if follows:
            stdin, closes = (
                keys if call.flag("stdin") and config.open_stdin else None,
                config.stdin_once and not config.tty,
            )
            await streams.serve(connection, own, follower, is_terminal=config.tty, stdin=stdin, closes_stdin=closes)


@route("GET", "/containers/{name}/logs")
async def logs(call: Call) -> None:
    container, wanted = call.container(), _wanted(stdout=call.flag("stdout"), stderr=call.flag("stderr"))
    if not wanted:
        raise InvalidInput("Bad parameters: you must choose at least one stream")
    if container.host_config.log_config.type == "none":
        raise InvalidInput("configured logging driver does not support reading")
    since, until = (parse_time(call.text(name) or "0") for name in ("since", "until"))
    tail = int(given) if (given := call.text("tail")).isdecimal() and len(given) < 19 else None
    own, is_terminal, has_times = container.streams, container.config.tty, call.flag("timestamps")

    def is_wanted(line: Line) -> bool:
        return line.stream in wanted and since <= line.time_ns <= (until or line.time_ns)

    def follows() -> bool:
        return call.flag("follow") and not until and container.is_running and container.streams is own

    def encode(line: Line) -> bytes:
        data = f"{format_time(line.time_ns)} ".encode() + line.data if has_times else line.data
        return frame(line.stream, data, is_terminal=is_terminal)

    async def send() -> None:
        # Docker answers `start` so late that a short command has ended by then, and scripts count on that.
        # A follower need not wait, and must not: the SDK inspects the container next, before `--rm` removes it.
        with container.waiting("not-running") as exited:
            left = 0 if follows() else _SHORT_RUN - (time.time_ns() - container.state.started) / 1e9
            await asyncio.wait([exited], timeout=max(0, left))
        await call.request.start(_media_type(call, is_terminal=is_terminal))
        async with aclosing(container.log.read(is_wanted, tail, follows)) as reading:
            async for lines in reading:
                if lines:  # A pager may wait for as long as it likes, since this holds up nothing else.
                    await call.request.write(b"".join(map(encode, lines)), timeout=None)

    await call.while_connected(send())


@route("POST", "/containers/{name}/resize", only_reads=True)
async def resize(call: Call) -> None:
    call.engine.containers.running(container := call.container())
    await _resize(call, container.streams)


async def _resize(call: Call, own: Streams) -> None:
    """A client may ask as soon as it has attached, which is before the process has started."""
    with suppress(TimeoutError):
        async with asyncio.timeout(_START_TIMEOUT):
            await own.started()
    if not own.process:
        raise Conflict("the process has not started")
    rows, columns = call.number("h"), call.number("w")
    if rows and columns and own.process.tty:
        await own.process.resize(rows, columns)


@route("POST", "/containers/{name}/exec", 201, runs_code=True)
async def create_exec(call: Call) -> Fields:
    config = await call.body(bodies.ExecCreate)
    call.engine.containers.running(container := call.container())
    return {"Id": call.engine.execs.create(container, config).id}


@route("POST", "/exec/{name}/start", runs_code=True)
async def start_exec(call: Call) -> None:
    given, execs = await call.body(bodies.ExecStart), call.engine.execs
    wanted = execs.find(call.name)
    sandbox, config = call.engine.containers.running(call.container(wanted.container.id)), wanted.config
    execs.admit(call.caller, wanted)
    if given.detach:
        config.attach_stdin = False
        return await execs.start(wanted, sandbox, given.console_size)
    connection, is_terminal = call.request.connection, given.tty
    with wanted.streams.followed(_wanted(stdout=config.attach_stdout, stderr=config.attach_stderr)) as follower:
        with suppress(ClientDisconnected):  # As in Docker, the command runs whether or not its client stays.
            await call.request.hijack(_media_type(call, is_terminal=is_terminal))
        try:
            await execs.start(wanted, sandbox, given.console_size)
        except FumehoodError as error:
            message = f"exec failed: {call.engine.redact(errors.message_of(error))}\r\n".encode()
            await connection.until_read()
            return await connection.write(frame(STDOUT, message, is_terminal=is_terminal))
        stdin = DetachKeys(config.detach_keys) if config.attach_stdin else None
        await streams.serve(
            connection, wanted.streams, follower, is_terminal=is_terminal, stdin=stdin, closes_stdin=not config.tty
        )
    return None


@route("POST", "/exec/{name}/resize", only_reads=True)
async def resize_exec(call: Call) -> None:
    await _resize(call, call.engine.execs.find(call.name).streams)


@route("GET", "/exec/{name}/json")
async def inspect_exec(call: Call) -> Fields:
    return call.engine.execs.find(call.name).describe()
