"""Download an image's manifests and blobs from a registry. An interrupted download resumes on the next attempt."""

import hashlib
import http.client
import os
import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO, Any

from fumehood._util import locks
from fumehood._util.progress import Gauge
from fumehood.config import HostConfig
from fumehood.images import gc, names
from fumehood.images.files.tree import CHUNK_SIZE, Content
from fumehood.images.oci import manifests
from fumehood.images.oci.manifests import Descriptor
from fumehood.images.oci.registry import Registry
from fumehood.model import text
from fumehood.model.errors import BuildFailed, LimitExceeded
from fumehood.storage.store import Store

_CONCURRENT_DOWNLOADS = 3


class Pull:
    """One pull. Its downloads stay locked, and so safe from `gc`, until `stack` closes."""

    def __init__(self, store: Store, name: str, host: HostConfig, gauge: Gauge, stack: ExitStack) -> None:
        self._reference, self._host, self._gauge, self._stack = names.parse(name), host, gauge, stack
        self._registry = Registry(self._reference, host, store.tenancy if store.is_untrusted else None, gauge)
        self._directory, self._is_untrusted = store.directory(gc.DOWNLOADS), store.is_untrusted

    def resolve(self) -> tuple[Any, str]:
        """Return the manifest or index that the name currently refers to, and its digest."""
        data, claimed = self._manifest(self._reference.digest or str(self._reference.tag))
        for digest in (self._reference.digest, claimed):
            if digest and re.fullmatch(names.DIGEST, digest):
                manifests.drain(manifests.verified([data], digest))
        return manifests.load(data, "manifest"), f"sha256:{hashlib.sha256(data).hexdigest()}"

    def manifest(self, descriptor: Descriptor) -> bytes:
        return self._manifest(descriptor.digest)[0]

    def _manifest(self, name: str) -> tuple[bytes, str | None]:
        def read(reply: Any) -> tuple[bytes, str | None]:
            if len(data := reply.read(manifests.MAX_DOCUMENT + 1)) > manifests.MAX_DOCUMENT:
                raise manifests.invalid("its manifest is over 4 MiB")
            if reply.length:
                raise http.client.IncompleteRead(b"")
            return data, reply.headers.get("Docker-Content-Digest")

        return self._registry.get(f"manifests/{name}", lambda: {"Accept": ", ".join(manifests.ACCEPTED)}, read)

    def blobs(self, descriptors: list[Descriptor]) -> list[Content]:
        distinct = {each.digest: each for each in descriptors}
        if (size := sum(each.size for each in distinct.values())) > self._host.max_image_bytes:
            raise LimitExceeded(f"the image's layers total {text.format_size(size)}", "Raise max_image_bytes.")
        self._gauge.expect(size)
        files = {digest: self._open_locked(digest) for digest in sorted(distinct)}  # A fixed order avoids deadlocks.
        with ThreadPoolExecutor(_CONCURRENT_DOWNLOADS) as threads:
            fetches = [threads.submit(self._fetch, distinct[digest], file) for digest, file in files.items()]
            try:
                for fetch in fetches:
                    fetch.result()
            except BaseException:
                self._gauge.stop()
                raise
        return [Content(Path(files[each.digest].name), 0, each.size) for each in descriptors]

    def _open_locked(self, digest: str) -> IO[bytes]:
        while True:
            file = self._stack.enter_context((self._directory / digest.replace(":", "-")).open("ab", buffering=0))
            while not locks.try_lock(file.fileno()):
                self._gauge.pause(0.1)
            self._stack.callback(locks.release, file.fileno())
            if self._is_untrusted:  # No quota covers downloads, so a tenant's are not kept.
                self._stack.callback(Path(file.name).unlink, missing_ok=True)
            if os.fstat(file.fileno()).st_nlink:  # `gc` has not just removed it.
                os.utime(file.fileno())
                return file

    def _fetch(self, blob: Descriptor, file: IO[bytes]) -> None:
        """Download and verify a blob. If a resumed download turns out to be damaged, start it again."""
        self._gauge.advance(resumed_at := file.seek(0, os.SEEK_END))
        if file.tell() < blob.size:
            self._registry.get(f"blobs/{blob.digest}", lambda: _range(file), partial(self._save, file, blob))
        try:
            manifests.drain(manifests.verified(Content(Path(file.name), 0, file.tell()).chunks(), blob.digest))
        except BuildFailed:
            file.truncate(0)
            if not resumed_at:
                raise
            self._fetch(blob, file)

    def _save(self, file: IO[bytes], blob: Descriptor, reply: Any) -> None:
        if reply.status != http.HTTPStatus.PARTIAL_CONTENT:
            self._gauge.advance(-file.tell())
            file.seek(file.truncate(0))
        while left := blob.size - file.tell():
            if not (data := memoryview(reply.read1(min(left, CHUNK_SIZE)))):
                raise http.client.IncompleteRead(b"", left)
            self._gauge.advance(len(data))
            try:
                while data:
                    data = data[file.write(data) :]
            except OSError as error:
                raise OSError(error.errno, error.strerror, file.name) from None


def _range(file: IO[bytes]) -> dict[str, str]:
    return {"Range": f"bytes={file.tell()}-"} if file.tell() else {}
