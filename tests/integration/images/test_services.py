"""An image's start command."""

import pytest

import fumehood
from fumehood import Image
from tests.helpers.matrix import declares, on

SERVE = "echo $HOSTNAME >>/tmp/starts; sleep 0.3; exec httpd -f -p 8080 -h /tmp"
FETCH = "wget -qO- http://127.0.0.1:8080/starts"


@pytest.mark.thorough_on("firecracker", "qemu")
@on("live")
def test_the_start_command_is_running_in_every_sandbox(backend_options, base):
    image = Image(base).start(SERVE, ready=8080)
    first = fumehood.exec(FETCH, image=image, **backend_options).check().stdout
    with fumehood.Sandbox(image=image, **backend_options) as sb:
        second = sb.exec(FETCH).check().stdout
    assert first.count("\n") == 1
    assert (first == second) == declares(backend_options, "templates")


@pytest.mark.parametrize(
    "backend_options",
    [{"backend": "gvisor"}, {"backend": "process"}],
    ids=lambda backend_options: backend_options["backend"],
)
def test_the_start_command_runs_after_a_cold_start_and_a_snapshot(backend_options, base):
    with fumehood.Sandbox(image=Image(base).start(SERVE, ready=FETCH), cold=True, **backend_options) as sb:
        assert sb.exec(FETCH).ok
        snapshot = sb.snapshot()
    with fumehood.Sandbox(snapshot=snapshot, **backend_options) as sb:
        assert sb.exec(FETCH).ok


@pytest.mark.parametrize("lingering", ["true", "until test -e /tmp/leave; do sleep 0.05; done"], ids=["early", "late"])
def test_a_start_command_may_daemonize_and_its_output_never_blocks_it(base, lingering):
    chatty = "(while :; do cat /bin/busybox; touch /tmp/alive; sleep 0.05; done) & httpd -p 8080"
    beats = "for _ in 1 2 3 4 5; do rm -f /tmp/alive; until test -e /tmp/alive; do sleep 0.05; done; done"
    with fumehood.Sandbox(image=Image(base).start(f"{chatty}; {lingering}", ready=8080)) as sb:
        assert sb.exec(f"touch /tmp/leave; {beats}", timeout=30).ok


@pytest.mark.usefixtures("on_process")
@pytest.mark.parametrize(
    ("command", "timeout", "message"),
    [("echo why; exit 3", 60, r"exited with 3:\n  why"), ("echo still; sleep 99", 3, r"not ready in 3 s:\n  still")],
)
def test_a_start_command_that_is_never_ready_is_explained(command, timeout, message, base):
    with pytest.raises(fumehood.BootFailed, match=message):
        fumehood.exec("true", image=Image(base).start(command, ready=8080, timeout=timeout))


def test_the_start_command_survives_an_export_and_does_not_run_during_a_build(base, tmp_path):
    fumehood.build_image(Image(base).start(SERVE, ready=8080), "serving")
    fumehood.export_image("serving", tmp_path / "serving.tar")
    assert fumehood.import_image(tmp_path / "serving.tar", "served").start == ("/bin/sh", "-c", SERVE)
    assert fumehood.exec(FETCH, image=Image("served").run("! test -e /tmp/starts")).check().stdout.count("\n") == 1
