"""Joins each volume's FUSE device to a stream. The agent does this itself, so that the workload cannot kill it."""

import os
import select

from fumehood.guest import fuse
from fumehood.guest.loop import Loop
from fumehood.guest.reporting import RequestError, log
from fumehood.wire import volume
from fumehood.wire.frames import Kind, Message
from fumehood.wire.session import Event, Session


class VolumeMount:
    """One mount. While no host is attached, its programs wait, and the next host gets the unanswered request again."""

    def __init__(self, loop: Loop, session: Session, *, is_read_only: bool) -> None:
        self._loop, self._session = loop, session
        self.fd = os.open("/dev/fuse", os.O_RDWR | os.O_NONBLOCK)
        self.stream = 0
        self._files = fuse.FileSystem(is_read_only=is_read_only)
        self._waiting: tuple[fuse.Steps, fuse.Packet] | None = None

    def attach(self, stream: int) -> None:
        self.stream = stream
        if self._waiting:
            request, content = self._waiting[1]
            self._session.send(Kind.DATA, stream, volume.pack(request | {"again": True}, content))
        else:
            self._loop.watch(self.fd, select.EPOLLIN, self._on_request)

    def close(self) -> None:
        """Fail every call that still uses the mount."""
        self._loop.ignore(self.fd)
        os.close(self.fd)

    def on_reply(self, packet: bytes) -> None:
        if self._waiting:
            (steps, _), self._waiting = self._waiting, None
            self._advance(steps, volume.unpack(packet))

    def _on_request(self) -> None:
        try:
            self._advance(self._files.serve(os.read(self.fd, volume.MAX_CONTENT + 4096)), None)
        except (BlockingIOError, FileNotFoundError):  # Its caller was interrupted.
            pass
        except OSError:  # It was unmounted.
            self._loop.ignore(self.fd)

    def _advance(self, steps: fuse.Steps, reply: fuse.Packet | None) -> None:
        try:
            if reply is None:
                packet = next(steps)
            elif "errno" in reply[0]:
                packet = steps.throw(OSError(reply[0]["errno"], ""))
            else:
                packet = steps.send(reply)
        except StopIteration as done:
            self._answer(done.value)
        else:
            self._waiting = steps, packet
            self._loop.ignore(self.fd)
            self._session.send(Kind.DATA, self.stream, volume.pack(*packet))

    def _answer(self, answer: bytes | None) -> None:
        self._loop.watch(self.fd, select.EPOLLIN, self._on_request)
        try:
            if answer:
                os.write(self.fd, answer)
        except FileNotFoundError:  # Its caller was interrupted.
            pass
        except OSError as error:
            log(f"the kernel refused a volume's answer: {error!r}")


class VolumeMounts:
    def __init__(self, loop: Loop, session: Session) -> None:
        self._loop, self._session = loop, session
        self._by_target: dict[str, VolumeMount] = {}

    def open_device(self, request: Message) -> int:
        """Return the descriptor that a helper is to mount."""
        self.close([request["target"]])
        try:
            mount = VolumeMount(self._loop, self._session, is_read_only=request["read_only"])
        except OSError:
            raise RequestError("this kernel has no FUSE", "unknown_operation") from None
        self._by_target[request["target"]] = mount
        return mount.fd

    def close(self, targets: list[str]) -> None:
        for target in self._by_target.keys() & targets:
            self._by_target.pop(target).close()

    def attach(self, stream: int, target: str) -> None:
        if target not in self._by_target or self._session.is_open(self._by_target[target].stream):
            raise RequestError(f"no volume at {target} is waiting for a host")
        self._by_target[target].attach(stream)

    def detach_all(self) -> None:
        """Forget the streams of a session that has ended, since the next one has the same ids."""
        for mount in self._by_target.values():
            mount.stream = 0

    def handle(self, event: Event) -> bool:
        """Return whether the event was for a volume."""
        mount = next((each for each in self._by_target.values() if each.stream == event.stream), None)
        if mount and event.kind == Kind.DATA:
            self._session.consumed(event)
            try:
                mount.on_reply(event.payload)
            except Exception as error:  # The agent must outlive a reply that makes no sense.
                log(f"a volume has failed: {error!r}")
                self.close([target for target, each in self._by_target.items() if each is mount])
        return mount is not None
