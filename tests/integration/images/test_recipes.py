"""`fumehood.Image`, built in real sandboxes."""

import asyncio
import os

import pytest

import fumehood
from fumehood import Image
from tests import support
from tests.helpers.matrix import on

RANDOM = "cat /proc/sys/kernel/random/uuid 2>/dev/null || echo $HOSTNAME"


def output(command, image, **options):
    return fumehood.exec(command, image=image, **{"backend": "process"} | options).check().stdout


@pytest.mark.slow
def test_a_real_apt_and_a_real_pip_package():
    code = "import cowsay, os; print(cowsay.__name__, flush=True); os.system('hello')"
    for _ in range(2):
        done = support.cli("run", "--apt", "hello", "--pip", "cowsay>=6,<7", "-c", code, text=True)
        assert (done.stdout, done.stderr) == ("cowsay\nHello, world!\n", "")


@pytest.mark.thorough
@pytest.mark.slow
def test_a_real_npm_package(built):
    built("@node")
    code = """console.log(require("semver").major("7.1.2"));
import("semver").then(found => console.log(found.default.minor("7.1.2")));
console.log(require("child_process").execSync("cd / && semver --increment 7.1.2").toString().trim());"""
    done = support.cli("run", "--npm", "semver@7", "-l", "javascript", "-c", code, text=True)
    assert (done.stdout, done.stderr) == ("7\n7.1.3\n1\n", "")


@pytest.mark.thorough_on("firecracker", "qemu")
@pytest.mark.slow
@on("live", "kernel")
def test_steps_run_in_a_vm_too(backend_options, base):
    image = (
        Image(base).run(f"mkdir /{backend_options['backend']} && mv /tmp /moved && rm /bin/wget").run("chown 5 /moved")
    )
    assert output("stat -c %u:%a /moved; ls /tmp /bin/wget || true", image, cold=True, **backend_options).startswith(
        "5:1777\n"
    )


def test_each_kind_of_step(base, tmp_path):
    (tmp_path / "project/sub").mkdir(parents=True)
    (tmp_path / "project/sub/a file").write_text("copied")
    image = (
        Image(base)
        .env({"A": "it's $1"}, B="2")
        .copy(tmp_path / "project", "/src")
        .user(1234)
        .workdir("/home/own")
        .copy(tmp_path / "project/sub/a file", "here/")
        .run('echo "$A $B $(id -u)" >made')
        .run(["cp", "/src/sub/a file", "$B"])
    )
    assert output("pwd; id -u; cat made '$B' here/*", image) == "/home/own\n1234\nit's $1 2 1234\ncopiedcopied"


@pytest.mark.thorough_on("qemu")
@on("live", firecracker=False)
def test_a_steps_removals_and_renames_are_recorded(backend_options, base):
    first = Image(base).run("mkdir -p /t/gone /t/new /t/from/in; touch /t/file /t/gone/a /t/new/old /t/from/in/a")
    fumehood.build_image(first, "before")
    script = "rm -r /t/file /t/gone /t/new; mkdir /t/new; touch /t/new/b; mv /t/from /t/to; mkdir /t/x; touch /t/x/a"
    image = (
        Image("before")
        .env(ON=backend_options["backend"])
        .run(script)
        .run("mv /t/x /t/y; ln /t/y/a /t/y/b; rm /t/new/b")
    )
    text = output("find /t | sort; stat -c %h /t/y/a", image, cold=True, **backend_options)
    assert text.split() == ["/t", "/t/new", "/t/to", "/t/to/in", "/t/to/in/a", "/t/y", "/t/y/a", "/t/y/b", "2"]


@pytest.mark.usefixtures("on_process")
def test_only_the_steps_after_a_change_are_rebuilt(base, tmp_path):
    def built(cache=True):
        image = Image(base).run(f"({RANDOM}) >/first").copy(tmp_path, "/src").run(f"({RANDOM}) >/second")
        return output("cat /first /second", fumehood.build_image(image, "cached", cache=cache).name).split()

    (source := tmp_path / "source").write_text("1")
    first = built()
    os.utime(source, (1, 1))
    assert built() == first
    source.write_text("2")
    second = built()
    assert second[0] == first[0] and second[1] != first[1]
    assert not set(built(cache=False)) & {*first, *second}


@pytest.mark.usefixtures("on_process")
def test_a_step_that_fails_is_named_and_those_before_it_are_kept(base, caplog):
    image = Image(base).run("echo kept >/kept")
    with pytest.raises(fumehood.BuildFailed, match=r"run echo why >&2; exit 3: it exited with 3:\n  why"):
        fumehood.build_image(image.run("echo why >&2; exit 3"), "failed")
    assert "failed:latest" not in [each.name for each in fumehood.list_images()]
    with caplog.at_level("INFO", "fumehood"):
        assert output("cat /kept", image.run("true")) == "kept\n"
    assert [each for each in caplog.messages if each.startswith("run ") and " took " not in each] == ["run true"]


@pytest.mark.usefixtures("on_process")
def test_a_step_has_a_timeout_and_what_it_leaves_running_is_ended(base, monkeypatch):
    leaving = Image(base).run("(until test -e /go; do sleep 0.1; done; touch /late) >/dev/null 2>&1 &")
    assert output("ls /late || true", leaving.run("touch /go; sleep 1")) == ""
    monkeypatch.setenv("FUMEHOOD_BUILD_TIMEOUT", "0.5")
    with pytest.raises(fumehood.BuildFailed, match="Raise build_timeout"):
        fumehood.build_image(Image(base).run("sleep 99"), "slow")


def test_a_step_reaches_only_what_the_build_allows(base):
    image = Image(base, network=fumehood.Network(["allowed.example.com"])).run("wget -q http://other.example.com/")
    with pytest.raises(fumehood.BuildFailed, match=r"The gateway says: .*other\.example\.com"):
        fumehood.build_image(image, "refused")


def test_no_call_or_gateway_setting_stays_in_the_image(base):
    network = fumehood.Network(secrets=[fumehood.Secret("KEY", "real-value", hosts=["api.example.com"])])
    image = Image(base, network=network).run('echo "${KEY:+set} $CALL" >/seen')
    text = output("cat /seen; env", image, env={"CALL": "call"})
    assert text.startswith("set \n") and "KEY" not in text and "proxy" not in text.lower()
    files = "find / -xdev ! -type d | sort"
    assert set(output(files, image).split()) - set(output(files, base).split()) == {"/seen"}


def test_a_script_replaces_no_file_of_the_image(tmp_path):
    (tmp_path / "main.py").write_text("value = 42")
    image = Image().workdir("/app").copy(tmp_path, ".").env(PYTHONPATH="/more")
    assert fumehood.run("import main, sys; print(main.value, sys.path[1])", image=image).stdout == "42 /more\n"


@pytest.mark.usefixtures("on_process")
def test_two_builds_at_once_run_each_step_once_and_a_cancelled_one_leaves_nothing(base):
    async def main():
        image = Image(base).run(f"({RANDOM}) >/once")
        both = await asyncio.gather(*(fumehood.aio.exec("cat /once", image=image, backend="process") for _ in "ab"))
        assert both[0].stdout == both[1].stdout != ""
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(fumehood.aio.build_image(Image(base).run("sleep 98"), "cancelled"), 2)

    asyncio.run(main())


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Image().pip("--index-url=x"), "is an option"),
        (lambda: Image().apt(5), "a package for apt"),
        (lambda: Image().run(""), "the command"),
        (lambda: Image().env({"A=B": "c"}), "A=B"),
        (lambda: Image().start("x", ready=70000), "ready"),
        (lambda: Image(None), "the base image"),
        (lambda: fumehood.build_image(Image(), "@python"), "built-in"),
        (lambda: fumehood.build_image("Dockerfile", "name"), "fumehood.Image"),
        (lambda: fumehood.build_image(Image().start(), "name"), "no ENTRYPOINT or CMD"),
        (lambda: fumehood.build_image(Image().copy("/no/such/file", "/"), "name"), "/no/such/file"),
    ],
)
def test_an_invalid_recipe_is_rejected(mistake, message):
    with pytest.raises((fumehood.InvalidInput, fumehood.NotFound), match=message):
        mistake()
