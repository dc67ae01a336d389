"""Moving a large file, a tree of small ones, and a download."""

import os
import subprocess
import tempfile
from pathlib import Path

import fumehood
from benchmarks import network
from benchmarks.headline import plain_socket, table, timing
from benchmarks.headline.table import OURS
from benchmarks.headline.timing import timed
from benchmarks.race import BACKENDS

_SIZE, _FILES = 256 << 20, 20_000
_ROOMY = {"memory_mib": 1024, "disk_mib": 2048}


def large_file(backend, rounds):
    """Both contenders move the same bytes between the caller's memory and a new file in the sandbox."""
    content, rounds = os.urandom(_SIZE), max(1, rounds // 10)
    with plain_socket.sandbox(backend, _SIZE, _ROOMY) as (sb, plain):

        def remove():
            sb.exec(["rm", "-f", "large"]).check()
            plain.remove()

        writers = {OURS: lambda: sb.files.write("large", content), "a plain socket": lambda: plain.write(content)}
        readers = {OURS: lambda: sb.files.read("large", max_bytes=_SIZE), "a plain socket": plain.read}
        contenders = {name: timed(write, None) for name, write in writers.items()}
        inward = timing.spaced(contenders, rounds, warm_up=1, before_each=remove)
        writers[OURS]()  # The socket's file is there from its last turn.
        outward = timing.spaced({name: timed(read, content) for name, read in readers.items()}, rounds, warm_up=0)
    return table.rows(table.LARGE_FILE, backend, {"in": inward, "out": outward}, "a plain socket")


def tree(backend, rounds):
    """The floor is tar on the host, piped to the standard input of tar in the sandbox."""
    with tempfile.TemporaryDirectory() as top, fumehood.Sandbox(**BACKENDS[backend], **_ROOMY) as sb:
        for number in range(_FILES):
            (directory := Path(top, "tree", str(number // 100))).mkdir(parents=True, exist_ok=True)
            (directory / str(number)).write_bytes(os.urandom(1000))

        def with_tar():
            with subprocess.Popen(["tar", "-cC", top, "tree"], stdout=subprocess.PIPE) as tar:
                return sb.exec(["tar", "-x", "--no-same-owner"], stdin=tar.stdout, timeout=600).check().stdout

        def remove():
            sb.exec("rm -rf tree", timeout=600).check()

        contenders = {
            OURS: timed(lambda: sb.files.upload(Path(top, "tree"), "tree").files, _FILES),
            "tar": timed(with_tar, ""),
        }
        turns = max(1, rounds // (30 if backend == "qemu" else 10))
        found = timing.spaced(contenders, turns, warm_up=0, before_each=remove)
    return table.rows(table.TREE, backend, {"upload": found}, "tar")


def gateway(backend, rounds):
    """The times come from curl, so they include no start-up. The direct download runs on the host."""
    size = 1 << 30 if backend == "process" else _SIZE
    with network.serving(size) as (plain, _), network.sandbox(BACKENDS[backend]) as sb:
        directly, through = network.downloads(sb, "http", plain, size)
        found = timing.spaced({OURS: through, "direct": directly}, max(1, rounds // 10), warm_up=1)
    return table.rows(table.GATEWAY, backend, {f"{size >> 20} MiB": found}, "direct")
