"""The cache of VM templates."""

import json
import os
import resource

import pytest

import fumehood
from fumehood.sandbox.lifecycle import templates
from fumehood.storage.store import Store
from tests.helpers import matrix, probe


def rewrite_record(entry, **changes):
    (entry.path / "record.json").unlink()
    (entry.path / "record.json").write_text(json.dumps(entry.record | changes))


@pytest.mark.thorough_on("qemu")
@pytest.mark.parametrize("spare", range(2, 22, 2))
@matrix.on(firecracker=False)
def test_running_out_of_descriptors_is_explained_and_spares_the_template(home, backend_options, spare):
    probe.run(backend_options, "nothing")
    before = {entry.id for entry in Store(home).entries("templates")}
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (len(os.listdir("/proc/self/fd")) + spare, limits[1]))
    try:
        output = probe.run(backend_options, "arguments", "ulimit was enough").stdout
    except fumehood.BackendUnavailable as error:
        output = error.hint
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert "ulimit" in output
    assert {entry.id for entry in Store(home).entries("templates")} == before


def test_a_process_limit_above_the_default_reaches_the_preloaded_python():
    code = "import resource; print(resource.getrlimit(resource.RLIMIT_NPROC)[0])"
    assert int(fumehood.run(code, backend="gvisor", max_processes=2000).stdout) >= 2000


@pytest.mark.slow
@pytest.mark.parametrize("backend", matrix.some_thorough(["gvisor", "qemu"], "qemu"))
def test_a_template_is_reused_until_it_is_damaged_or_old(home, backend):
    def template_after_a_run():
        assert fumehood.run("print(1)", backend=backend, disk_mib=32, max_processes=1).stdout == "1\n"
        small = (entry for entry in Store(home).entries("templates") if entry.record["disk_mib"] == 32)
        (entry,) = (entry for entry in small if entry.record["backend"] == backend)
        return entry

    first = template_after_a_run()
    assert template_after_a_run().id == first.id
    state = first.path / {"gvisor": "checkpoint.img", "qemu": "state"}[backend]
    size = state.stat().st_size
    state.unlink()
    state.write_bytes(os.urandom(size))
    second = template_after_a_run()
    rewrite_record(second, created=second.record["created"] - templates.MAX_AGE - 1)
    assert len({first.id, second.id, template_after_a_run().id}) == 3
