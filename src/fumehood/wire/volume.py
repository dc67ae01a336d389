"""The packets of a `volume` stream. Each is one frame: the length of a JSON message, the message, and any content."""

from fumehood.wire import frames
from fumehood.wire.frames import Message, WireError

MAX_CONTENT = 128 << 10
# A path is a list of names, and starts with one of these. The second holds files that were removed while open.
TREE, UNLINKED = "tree", "unlinked"
MAX_DEPTH = 256


def pack(message: Message, content: bytes = b"") -> bytes:
    text = frames.dump_message(message)
    return len(text).to_bytes(4) + text + content


def unpack(packet: bytes) -> tuple[Message, bytes]:
    end = 4 + int.from_bytes(packet[:4])
    if not end <= len(packet) <= end + MAX_CONTENT:
        raise WireError("a volume's packet has the wrong length")
    return frames.load_message(packet[4:end], 2 * MAX_CONTENT), packet[end:]
