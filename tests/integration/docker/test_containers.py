"""Containers, through the real `docker` command."""

import json
import signal
import subprocess
import urllib.request

import pytest

from tests.helpers.docker import IMAGE
from tests.support import wait_until


def test_run_passes_streams_options_and_the_exit_code(docker):
    script = 'cat; echo "$A $B $HOSTNAME $PWD $(id -u):$(id -G)"; echo oops >&2; exit 3'
    flags = ["-i", "--rm", "-e", "A=1 2", "-e", "B", "-h", "db", "-w", "/a/b", "-u", "web", "--group-add", "staff"]
    done = docker.attempt("run", *flags, IMAGE, "sh", "-c", script, input="in\n")
    assert (done.returncode, done.stdout, done.stderr) == (3, "in\n1 2  db /a/b 33:34 50\n", "oops\n")
    assert docker("ps", "-aq") == ""
    assert (
        docker.sh("cat; echo no input; echo $PWD $HOME ${PATH-unset}", "-e", "PATH=/bin") == "no input\n/ /root /bin\n"
    )


def test_binary_data_passes_whole_in_both_directions(docker):
    data = bytes(range(256)) * (40 << 10)
    assert docker("run", "-i", "--rm", IMAGE, "cat", input=data) == data


def test_a_command_that_cannot_run_has_dockers_exit_codes(docker):
    def code(*arguments):
        return docker.attempt("run", "--rm", *arguments).returncode

    assert [code(IMAGE, "missing"), code("-t", IMAGE, "/missing"), code(IMAGE, "/etc/passwd")] == [127, 127, 126]
    assert [code("-u", "nobody", IMAGE, "true"), code("--pull=never", "missing", "true")] == [125, 125]
    docker.refused("run", "--name", "bad", IMAGE, "missing")
    state = docker.state("bad")
    assert (state["Status"], state["ExitCode"], "not found in $PATH" in state["Error"]) == ("created", 127, True)
    container = docker.start()
    assert [docker.attempt("exec", container, each).returncode for each in ("missing", "/etc")] == [127, 126]


def test_an_entry_point_and_a_command_combine_as_in_docker(docker):
    docker("build", "-t", "greet", "-", input=f'FROM {IMAGE}\nENTRYPOINT ["echo", "entry"]\nCMD ["cmd"]\nENV A=image')

    def argv(*arguments):
        found = docker.inspect(docker("create", *arguments).strip())
        return [found["Path"], *found["Args"]]

    assert docker("run", "--rm", "greet") == "entry cmd\n"
    assert argv("greet", "mine") == ["echo", "entry", "mine"]
    assert argv("--entrypoint", "ls", "greet") == ["ls"]
    assert argv("--entrypoint", "", "greet", "ls") == ["ls"]
    assert "no command specified" in docker.refused("create", "--entrypoint", "", "greet")
    assert docker("run", "--rm", "-e", "A", "--entrypoint", "sh", "greet", "-c", "echo ${A-unset}") == "unset\n"


def test_a_stopped_container_keeps_its_files_and_holds_no_sandbox(docker):
    script = """if test -e /n; then ls -A /srv /new; stat -c '%h %a %u' /hard; cat /n; exit; fi
        echo kept >/n; ln /n /hard; chown 33 /n; chmod 4750 /n; rm -r /srv /etc/group; mkdir -p /srv/other /new/deep
        sleep 1000 &"""
    docker("run", "--name", "keep", IMAGE, "sh", "-c", script)
    wait_until(lambda: not docker.server.run_dirs())
    assert docker("start", "-a", "keep") == "/new:\ndeep\n\n/srv:\nother\n2 4750 33\nkept\n"
    changes = {"A /hard", "A /n", "A /new", "A /new/deep", "C /etc", "D /etc/group", "C /srv", "A /srv/other"}
    assert set(docker("diff", "keep").splitlines()) == changes | {"D /srv/seed"}


def test_stop_sends_the_signal_to_the_first_process_alone_and_then_kills(docker):
    script = "sleep 1000 & trap 'kill -0 $! && echo child lives; exit 7' USR1; echo ready; wait"
    polite = docker.start("--stop-signal", "USR1", script=script)
    stubborn = docker.start(script="trap '' TERM; echo ready; while :; do sleep 1; done")
    for each in (polite, stubborn):
        wait_until(lambda each=each: docker("logs", each) == "ready\n")
    docker("stop", "-t", "600", polite)
    docker("stop", "-t", "0", stubborn)
    assert docker("wait", polite, stubborn) == "7\n137\n"
    assert docker("logs", polite) == "ready\nchild lives\n"
    assert "is not running" in docker.refused("kill", polite)
    assert "is not running" in docker.refused("exec", polite, "true")
    docker("restart", stubborn)
    assert "stop the container before removing" in docker.refused("rm", stubborn)
    docker("rm", "-f", stubborn)


def test_exec_shares_the_containers_files_and_outlives_its_client(docker):
    container = docker.start("-e", "A=container", "-w", "/srv")
    done = docker.attempt(
        "exec", "-i", "-u", "33", "-e", "B=exec", container, "sh", "-c", "cat >f; echo $A $B $PWD; exit 9", input="x"
    )
    assert (done.returncode, done.stdout) == (9, "container exec /srv\n")
    assert docker("exec", "-w", "/", container, "stat", "-c", "%u %s", "srv/f") == "33 1\n"
    waiting = "echo started; until test -e go; do sleep 0.05; done; echo late; touch done"
    with docker.popen("exec", container, "sh", "-c", waiting, stdout=subprocess.PIPE) as client:
        assert client.stdout.readline() == b"started\n"
        client.kill()
    assert "sleep 1000" in docker("top", container)
    docker("exec", "-d", container, "touch", "go")
    docker("exec", container, "sh", "-c", "until test -e done; do sleep 0.05; done")


def test_a_terminal_has_a_size_and_can_be_left_and_attached_to_again(docker):
    container = docker("run", "-dit", "-e", "PS1=ready>", IMAGE).strip()
    assert docker("exec", "-t", container, "sh", "-c", "test -t 1 && echo $TERM", input=b"") == b"xterm\r\n"
    docker.api.post(f"/containers/{container}/resize", params={"h": 33, "w": 77}).raise_for_status()
    with docker.hijacked(f"/containers/{container}/attach?stream=1&stdin=1&stdout=1") as terminal:
        terminal.sendall(b"kept=$(stty size)\n\x10\x11")
        while terminal.recv(4096):
            pass
    with docker.hijacked(f"/containers/{container}/attach?stream=1&stdin=1&stdout=1") as terminal:
        terminal.sendall(b"echo $kept; exit 4\n")
        assert b"33 77\r\n" in b"".join(iter(lambda: terminal.recv(4096), b""))
    assert docker("wait", container) == "4\n"


def test_logs_select_streams_lines_and_times_and_follow(docker):
    container = docker.start(script="seq 3; echo err >&2; until test -e /go; do sleep 0.05; done; printf end")
    wait_until(lambda: docker.attempt("logs", container).stderr == "err\n")
    with docker.popen("logs", "-f", "--tail", "0", container, stdout=subprocess.PIPE) as follower:
        with docker.api.stream("GET", f"/containers/{container}/logs?stdout=1&follow=1&tail=1") as followed:
            tail = next(pieces := followed.iter_raw())  # The headers are sent before the tail is looked for.
            docker("exec", "-d", container, "touch", "/go")
            assert b"".join([tail, *pieces]) == b"\x01\0\0\0\0\0\0\x023\n\x01\0\0\0\0\0\0\x03end"
        assert follower.stdout.read() in (b"end", b"")
    times, lines = zip(*(each.split(" ") for each in docker("logs", "-t", container).splitlines()), strict=True)
    assert (lines, docker("logs", "--since", times[-1], container)) == (("1", "2", "3", "end"), "end")
    capped = docker.start("--log-opt", "max-size=1m", script="seq 1000000")
    docker("wait", capped)
    kept = list(map(int, docker("logs", capped).split()))
    assert (kept[0] > 1, kept) == (True, list(range(kept[0], 1_000_001)))


def test_ps_filters_and_names(docker):
    web = docker.start("--name", "web", "-l", "app=shop", "-l", "tier=front")
    docker.attempt("run", "--name", "web-job", "-l", "app=shop", IMAGE, "false")
    docker("create", "--name", "other", IMAGE)

    def names(*filters):
        return docker("ps", "-a", "--format", "{{.Names}}", *(f"--filter={each}" for each in filters)).split()

    assert (names(), docker("ps", "-q").strip()) == (["other", "web-job", "web"], web[:12])
    assert (names("label=app=shop", "label=tier"), names("name=web"), names("name=^/web$")) == (
        ["web"],
        ["web-job", "web"],
        ["web"],
    )
    assert (names("status=created", "status=running"), names("exited=1")) == (["other", "web"], ["web-job"])
    assert (names(f"ancestor={IMAGE}", "since=web"), names(f"id={web[:5]}")) == (["other", "web-job"], ["web"])
    assert "invalid filter" in docker.refused("ps", "--filter", "colour=red")
    assert "is already in use" in docker.refused("create", "--name", "web", IMAGE)
    docker("rename", "web", "front")
    docker("container", "prune", "-f", "--filter", "label=app")
    assert names() == ["other", "front"]


def test_health_checks_and_events(docker):
    dockerfile = f"FROM {IMAGE}\nHEALTHCHECK --interval=20ms --start-period=1h --start-interval=20ms CMD cat /ok"
    docker("build", "-t", "checked", "-", input=dockerfile)
    with docker.api.stream("GET", "/events", params={"filters": '{"container": ["sick"]}'}) as stream:
        docker("run", "-d", "--name", "sick", "--health-retries", "2", "checked", "sleep", "1000")
        wait_until(lambda: docker.state("sick")["Health"]["Log"])
        assert "(health: starting)" in docker("ps")
        docker("exec", "sick", "sh", "-c", "echo fine >/new; mv /new /ok")
        wait_until(lambda: docker.state("sick")["Health"]["Status"] == "healthy")
        assert docker.state("sick")["Health"]["Log"][-1]["Output"] == "fine\n"
        docker("exec", "sick", "rm", "/ok")
        wait_until(lambda: docker.state("sick")["Health"]["Status"] == "unhealthy")
        docker("rm", "-f", "sick")
        actions = []
        for event in map(json.loads, stream.iter_lines()):
            if (action := event["Action"]) == "destroy":
                break
            actions += [action] * (not action.startswith("exec"))
    assert actions == ["create", "start", "health_status: healthy", "health_status: unhealthy", "kill", "die"]


def test_a_restart_policy_counts_failures_and_yields_to_stop(docker):
    failing = docker.start("--restart", "on-failure:2", script="echo run >>/runs; wc -l </runs; exit 1")
    always = docker.start("--restart", "always", script="true")
    wait_until(lambda: docker.state(failing)["Status"] == "exited")
    assert (docker("logs", failing), docker.inspect(failing)["RestartCount"]) == ("1\n2\n3\n", 2)
    wait_until(lambda: docker.inspect(always)["RestartCount"])
    docker("stop", always)
    assert docker.state(always)["Status"] == "exited"


def test_limits_stats_and_pause(docker):
    assert docker.sh("cat /sys/fs/cgroup/memory.max") == f"{256 << 20}\n"
    wait_until(lambda: not docker.server.run_dirs())  # A removed container's sandbox ends in the background.
    container = docker.start("-m", "128m", script="until test -e /go; do sleep 0.05; done; echo resumed")
    stats = docker.api.get(f"/containers/{container}/stats?stream=0&one-shot=1").json()
    assert stats["memory_stats"]["limit"] == 128 << 20
    assert min(stats["memory_stats"]["usage"], stats["cpu_stats"]["cpu_usage"]["total_usage"]) > 0
    docker("pause", container)
    assert (docker.state(container)["Paused"], docker.server.run_dirs()) == (True, [])
    assert "is paused" in docker.refused("exec", container, "true")
    docker("unpause", container)
    docker("exec", "-d", container, "touch", "/go")
    assert (docker("wait", container), docker("logs", container)) == ("0\n", "resumed\n")


def test_published_ports_are_on_loopback(docker):
    done = docker.attempt("run", "-d", "-p", "80", "-p", "0.0.0.0::81", IMAGE, "httpd", "-f", "-h", "/srv")
    container = done.stdout.strip()
    addresses = [line.split(" -> ")[1] for line in docker("port", container).splitlines()]
    assert ([each.partition(":")[0] for each in addresses], "127.0.0.1 only" in done.stderr) == (
        ["127.0.0.1"] * 2,
        True,
    )
    docker("exec", container, "sh", "-c", "until wget -qO- 127.0.0.1/seed; do sleep 0.05; done")
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://{addresses[0]}/seed") as reply:
        assert reply.read() == b"from the image\n"
    assert "already in use" in docker.refused("run", "-p", f"{addresses[0]}:80", IMAGE, "true")
    assert "docker_publish_address" in docker.refused("create", "-p", "192.0.2.1::80", IMAGE)


@pytest.mark.parametrize(
    "flag",
    [
        *("--privileged", "--network=host", "--network=container:x", "--pid=host", "--ipc=host", "--uts=host"),
        *("--userns=host", "--cgroupns=host", "--device=/dev/null", "--gpus=all", "--cap-add=SYS_ADMIN"),
        *("--cap-drop=ALL", "--security-opt=no-new-privileges", "--read-only", "--ulimit=nofile=9", "--sysctl=net.a=1"),
        *("--dns=192.0.2.1", "--link=a:b", "--cpus=0.5", "--cpu-shares=2", "--runtime=kata", "-p=53/udp", "-m=8m"),
        "--add-host=host.docker.internal:host-gateway",
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(_docker, flag):
    message = _docker.refused("create", flag, IMAGE)
    assert "fumehood cannot honour" in message
    assert f"({flag.partition('=')[0]})" in message


def test_a_capability_that_root_has_may_be_added(docker):
    added = ("SETPCAP", "cap_net_bind_service", "SYS_CHROOT", "MKNOD", "AUDIT_WRITE", "SETFCAP")
    held = int(docker.sh("grep CapEff /proc/self/status", *(f"--cap-add={each}" for each in added)).split()[1], 16)
    assert [held >> bit & 1 for bit in (8, 10, 18, 27, 29, 31)] == [1] * len(added)
    assert "unknown capability: 'FLY'" in docker.refused("create", "--cap-add=FLY", IMAGE)


def test_ctrl_c_reaches_the_container(docker):
    script = "trap 'echo interrupted; exit 5' INT; echo ready; while :; do sleep 0.05; done"
    with docker.popen("run", "--rm", IMAGE, "sh", "-c", script, stdout=subprocess.PIPE) as client:
        assert client.stdout.readline() == b"ready\n"
        client.send_signal(signal.SIGINT)
        assert (client.stdout.read(), client.wait()) == (b"interrupted\n", 5)
