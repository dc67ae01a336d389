"""The agent serves plain paths itself and starts commands without forking. It must act as a forked helper does."""

import pytest

import fumehood
from tests.helpers import matrix

pytestmark = [matrix.on("live", firecracker=False), pytest.mark.thorough_on("qemu")]

TREE = """
mkdir -p $1/d/e; cd $1; echo old >f; chmod 600 f; ln -s f link; ln -s none dead; ln -s /etc abs; ln -s d dlink
mkfifo fifo; head -c 300K /dev/zero >big; touch -h -d @5 * d/e
"""
NAMES = [
    "f",
    "link",
    "dead",
    "d",
    "d/",
    "f/",
    "f/x",
    "dlink/e",
    "abs/debian_version",
    "big",
    "none",
    "none/x",
    "d/../f",
]


def outcome(call, *arguments, **options):
    try:
        value = call(*arguments, **options)
    except fumehood.FumehoodError as error:
        return type(error), error.cause
    describe = lambda info: (info.name, info.kind, info.mode, info.uid, info.target)  # noqa: E731
    return (
        list(map(describe, value)) if isinstance(value, list) else describe(value) if hasattr(value, "kind") else value
    )


def next_pid(sb):
    return int(sb.exec("echo $$").stdout)


@pytest.mark.thorough_on("gvisor")
def test_each_request_has_the_outcome_that_it_has_through_a_link(backend_options):
    def outcomes(top):
        sb.exec(["sh", "-c", TREE, "sh", "/tmp/real/tree"]).check()
        files, found = sb.files, []
        for call in (files.read, files.stat, files.exists, files.list):
            found += [outcome(call, f"{top}/{name}") for name in (*NAMES, ".")]
        found += [outcome(files.stat, f"{top}/{name}", follow_links=True) for name in NAMES]
        found += [outcome(files.write, f"{top}/{name}", "new", append=True) for name in NAMES[:8] + NAMES[9:]]
        found += [outcome(files.write, f"{top}/{name}", "", mode=0o4711) for name in ("f", "a/b/c")]
        found += [outcome(files.mkdir, f"{top}/{name}") for name in ("d", "f", "link", "m/n", "dlink/o")]
        found.append(sb.exec("find /tmp/real/tree -printf '%P %y %m %U %G %s\\n' | grep -v ' d ' | sort").stdout)
        found += [outcome(files.remove, f"{top}/{name}") for name in ("link", "f", "f", "d", "big", "fifo", "d/e/")]
        sb.exec("rm -rf /tmp/real/tree").check()
        return repr(found).replace(top, "TOP").split("), (")

    with fumehood.Sandbox(user=1000, **backend_options) as sb:
        sb.exec("mkdir /tmp/real; ln -s real /tmp/link").check()
        assert outcomes("/tmp/real/tree") == outcomes("/tmp/link/tree")


def test_small_requests_start_no_process(sb):
    before = next_pid(sb)
    sb.files.write("a/b", "text")
    sb.files.mkdir("c")
    assert (sb.files.read("a/b"), sb.files.stat("a/b").size, sb.files.exists("a/c")) == (b"text", 4, False)
    assert [each.name for each in sb.files.list()] == ["a", "c"]
    sb.files.remove("a/b")
    assert sb.exec(["cp", "x", "y"], files={"x": "in"}, collect=["y", "z"]).files == {"y": b"in"}
    assert next_pid(sb) == before + 2


def test_no_link_leads_the_agent_out_of_the_workload_or_blocks_it(sb):
    sb.exec("ln -s /run/agent out; ln -s ../../../../run/agent up; mkfifo fifo").check()
    for path in ("out/__main__.py", "up/__main__.py", "/../run/agent/__main__.py", "/proc/1/root/run/agent"):
        with pytest.raises(fumehood.FumehoodError, match=r"No such file|Permission denied"):
            sb.files.read(path)
    reader = sb.spawn("exec 3<>fifo; echo open; head -n1 <&3")
    next(iter(reader))
    sb.files.write("fifo", "through\n")
    assert reader.wait().stdout == "open\nthrough\n"
    assert sb.exec("rm /etc/group; mkfifo /etc/group").ok
    assert sb.exec(["true"], timeout=0.5).timed_out
    assert sb.processes() == []


@pytest.mark.parametrize("cwd", ["/tmp/real", "/tmp/link"], ids=["spawned", "forked"])
def test_a_command_that_cannot_start_says_why(sb, cwd):
    setup = "mkdir /tmp/real; ln -s real /tmp/link; cd /tmp/real; echo '#!/none' >lost; echo x >text; cp text data"
    sb.exec(f"{setup}; chmod +x lost text").check()
    expected = {
        "nope": (127, "command not found"),
        "./lost": (127, "its interpreter or loader is missing"),
        "./text": (126, "Exec format error"),
        "./data": (126, "Permission denied"),
    }
    for name, (code, reason) in expected.items():
        result = sb.exec([name], cwd=cwd)
        assert (result.exit_code, result.stderr) == (code, f"fumehood: {name}: {reason}\n")
    with pytest.raises(fumehood.InvalidInput, match="no interpreter for this: tried ruby"):
        sb.run("", language="ruby", cwd=cwd)
    assert sb.exec(["true"], cwd=cwd, env={"PATH": "/none:" * 500 + "/usr/bin"}).ok


@pytest.mark.parametrize("user", ["root", "nobody"])
def test_a_spawned_command_has_the_state_and_rights_of_a_forked_one(sb, user):
    script = "grep -E '^(Uid|Gid|Groups|Sig[BIC]|Cap|NoNew|Seccomp:|Umask)' /proc/self/status; cat /proc/self/limits"
    script += (
        "; ls /proc/self/fd; stat -Lc %u /dev/stdout; cat /proc/self/oom_score_adj; nice; test $$ = $(ps -o sid= $$)"
    )
    sb.exec("ln -s /tmp /link").check()
    forked, spawned = (sb.exec(script, user=user, cwd=cwd).check().stdout for cwd in ("/link", "/tmp"))
    sb.exec("sleep 99 >/dev/null 2>&1 &")
    assert forked == spawned == sb.exec(script, user=user).check().stdout


def test_a_workload_that_stops_every_process_cannot_stall_the_agent(sb):
    hostile = sb.spawn("while :; do kill -STOP -1; done 2>/dev/null")
    for _ in range(5):
        sb.exec(["true"], timeout=0.2)
    hostile.kill()
    assert (hostile.wait().signal, sb.exec(["true"]).ok) == (9, True)
