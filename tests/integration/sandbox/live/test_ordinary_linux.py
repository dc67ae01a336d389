"""What programs and people expect of any Linux: other users, a terminal, and limits that they can see."""

import os
import shlex
from unittest import mock

import pytest

import fumehood
from tests import support
from tests.helpers import matrix
from tests.helpers.terminals import terminal

except_firecracker = matrix.on("live", firecracker=False)


@except_firecracker
def test_the_cases_that_need_only_a_shell(sb, backend_options):
    is_process = backend_options["backend"] == "process"
    sb.exec("cp /usr/bin/id /usr/local/bin/sid; chmod 4755 /usr/local/bin/sid").check()
    assert sb.exec("sid -u; sid -ru", user=1000).stdout.split() == ["1000" if is_process else "0", "1000"]
    assert sb.exec("script -qec 'echo x >/dev/tty' /dev/null").check().stdout.strip() == "x"
    assert "No such device" in sb.exec("echo x >/dev/tty").stderr

    sb.exec("tar --owner=501 -cf /tmp/a.tar -C /etc passwd && tar -xf /tmp/a.tar -C /tmp && useradd -m bob").check()
    result = sb.exec("chmod 444 /tmp/passwd; echo >>/tmp/passwd && stat -c %u /tmp/passwd; runuser -u bob whoami")
    assert result.stdout == "501\nbob\n"

    named = "whoami; git config --global a.b c; python3 -c 'import getpass; print(getpass.getuser())'; cat ~/.gitconfig"
    assert sb.exec(named, user="4242:4243").check().stdout.split() == ["4242", "4242", "[a]", "b", "=", "c"]


@pytest.mark.thorough_on("qemu")
@except_firecracker
def test_programs_see_the_sandboxs_size(backend_options):
    total, limit, processors = fumehood.exec(
        "free -m | awk '/Mem/ {print $2}'; cat /sys/fs/cgroup/memory.max; nproc",
        memory_mib=512,
        cpus=1,
        **backend_options,
    ).stdout.split()
    assert (400 < int(total) <= 512, 350 < int(limit) >> 20 <= 512, processors) == (True, True, "1")


@pytest.mark.thorough_on("qemu")
@except_firecracker
def test_code_can_free_a_full_disk(backend_options):
    with fumehood.Sandbox(disk_mib=64, **backend_options) as sb:
        sb.files.write("helper.py", "PATH = '/tmp/f'")
        assert "No space" in sb.exec("cat /dev/zero >/tmp/f").stderr
        with pytest.raises(fumehood.InvalidInput, match="disk_mib"):
            sb.files.write("large", bytes(1 << 20))
        sb.run("import helper, os; os.remove(helper.PATH)" + "#" * 100_000).check()
        assert sb.exec("ls -A /tmp /dev/shm").stdout == "/dev/shm:\n\n/tmp:\n"


@except_firecracker
def test_sparse_and_special_files(sb, tmp_path):
    sb.exec("mkdir d; cd d; echo a >f; truncate -s 200M f; echo z >>f; truncate -s 201M f; mkfifo p").check()
    link = sb._inner._controller._guest.agent.connection._session.link
    with mock.patch.object(link, "receive", wraps=link.receive) as receive:
        assert sb.files.download("d", tmp_path).skipped == ("p",)
    assert 0 < sum(len(call.args[0]) for call in receive.call_args_list) < 1 << 20
    status, content = (tmp_path / "f").stat(), (tmp_path / "f").read_bytes()
    assert (status.st_size, status.st_blocks < 1024, os.listdir(tmp_path)) == (201 << 20, True, ["f"])
    assert (content[:2], content[200 << 20 :][:2], content.count(0)) == (b"a\n", b"z\n", (201 << 20) - 4)
    with pytest.raises(fumehood.InvalidInput, match="not a regular file"):
        sb.files.read("d/p")


def test_sudo_on_gvisor_obeys_its_rules_and_its_command_is_limited_like_any_other(built):
    built("@e2b")
    with fumehood.Sandbox(image="@e2b", backend="gvisor") as sb:
        result = sb.exec("cd /tmp; echo in | A=b sudo -nE sh -c 'echo $A $SUDO_USER $(id -u) $PWD; cat; exit 7'")
        assert (result.stdout, result.stderr, result.exit_code) == ("b user 0 /tmp\nin\n", "", 7)
        assert "password is required" in sb.exec("sudo -n id", user="nobody").stderr
        assert (
            "LD_"
            not in sb.exec("cp /usr/bin/env /senv; chmod 4755 /senv; LD_BIND_NOW=1 runuser -u user /senv", user=0)
            .check()
            .stdout
        )
        killed = sb.spawn("sudo sh -c 'echo; exec sleep 99'")
        next(iter(killed))
        killed.kill()
        killed.wait()
        support.wait_until(lambda: not sb.exec(["pgrep", "-fx", "sleep 99"]).ok)
        sleeping = sb.spawn(["sudo", "sh", "-c", "trap 'exit 9' TERM; echo; while :; do sleep 0.1; done"])
        next(iter(sleeping))
        sleeping.kill("TERM")
        assert sleeping.wait().exit_code == 9


@pytest.mark.slow
def test_a_password_prompt_and_job_control_under_sudo_and_su_on_gvisor(built, tmp_path):
    built("@e2b")
    with terminal(tmp_path) as tmux:
        shell = shlex.join([*support.COMMAND, "shell", "--image", "@e2b", "--backend", "gvisor"])
        tmux.type(f"{shell}; echo code $?", "Enter", then="user@")
        set_password = 'sudo sed -i "s|^root:[^:]*|root:$(openssl passwd -6 s3cret)|" /etc/passwd'
        tmux.type(f"{set_password}; clear; su", "Enter", then="Password:")
        tmux.type("s3cret", "Enter", then="root@", after=0.3)
        assert "s3cret" not in tmux.screen
        tmux.type("sh -c 'echo $((6*7)); exec sleep 99'", "Enter", then="42\n")
        tmux.type("C-c", then="42\n\nroot@")
        tmux.type("echo status $?", "Enter", then="status 130")
        tmux.type("clear; exit", "Enter", then="user@")
        tmux.type("sudo sh -c 'echo $((7*7)); read x </dev/tty; echo $x $(stty size)'", "Enter", then="49\n")
        tmux.type("typed", "Enter", then="typed 30 100")
        support.wait_until(lambda: tmux.screen.rstrip().endswith("$"))
        tmux.type("clear; seq 100 | more", "Enter", then="--More--")
        tmux.type("q", then="user@")
        tmux.type("exit 3", "Enter", then="code 3")
