"""An image's start command."""

import pytest

import fumehood
from fumehood import Image
from tests.ways import declares, on

SERVE = "echo $HOSTNAME >>/tmp/starts; sleep 0.3; exec httpd -f -p 8080 -h /tmp"
ASK = "wget -qO- http://127.0.0.1:8080/starts"


@pytest.mark.thorough_on("firecracker", "qemu")
@on("live")
def test_every_sandbox_has_it_running(way, base):
    image = Image(base).start(SERVE, ready=8080)
    first = fumehood.exec(ASK, image=image, **way).check().stdout
    with fumehood.Sandbox(image=image, **way) as sb:
        second = sb.exec(ASK).check().stdout
    assert first.count("\n") == 1
    assert (first == second) == declares(way, "templates")


@pytest.mark.parametrize("way", [{"backend": "gvisor"}, {"backend": "process"}], ids=lambda way: way["backend"])
def test_it_runs_after_a_cold_start_and_a_snapshot(way, base):
    with fumehood.Sandbox(image=Image(base).start(SERVE, ready=ASK), cold=True, **way) as sb:
        assert sb.exec(ASK).ok
        snapshot = sb.snapshot()
    with fumehood.Sandbox(snapshot=snapshot, **way) as sb:
        assert sb.exec(ASK).ok


@pytest.mark.parametrize("lingering", ["true", "until test -e /tmp/leave; do sleep 0.05; done"], ids=["early", "late"])
def test_a_daemon_may_leave_its_first_process_and_its_output_never_blocks_it(base, lingering):
    chatty = "(while :; do cat /bin/busybox; touch /tmp/alive; sleep 0.05; done) & httpd -p 8080"
    beats = "for _ in 1 2 3 4 5; do rm -f /tmp/alive; until test -e /tmp/alive; do sleep 0.05; done; done"
    with fumehood.Sandbox(image=Image(base).start(f"{chatty}; {lingering}", ready=8080)) as sb:
        assert sb.exec(f"touch /tmp/leave; {beats}", timeout=30).ok


@pytest.mark.parametrize(
    ("command", "said"),
    [("echo why; exit 3", r"exited with 3:\n  why"), ("echo still; sleep 99", r"not ready in 1 s:\n  still")],
)
def test_one_that_is_never_ready_is_explained(command, said, base):
    with pytest.raises(fumehood.BootFailed, match=said):
        fumehood.exec("true", image=Image(base).start(command, ready=8080, timeout=1))


def test_it_survives_an_export_and_does_not_run_during_a_later_build(base, tmp_path):
    fumehood.build_image(Image(base).start(SERVE, ready=8080), "serving")
    fumehood.export_image("serving", tmp_path / "serving.tar")
    assert fumehood.import_image(tmp_path / "serving.tar", "served").start == ("/bin/sh", "-c", SERVE)
    assert fumehood.exec(ASK, image=Image("served").run("! test -e /tmp/starts")).check().stdout.count("\n") == 1
