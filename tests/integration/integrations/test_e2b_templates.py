import e2b
import pytest
from e2b import Sandbox, Template

from tests.helpers import oci

pytestmark = pytest.mark.slow


@pytest.mark.thorough
def test_a_template_is_built_started_tagged_and_removed(alice, tmp_path):
    (tmp_path / "site").mkdir()
    (tmp_path / "site/index.html").write_text("page")
    (tmp_path / "site/link.html").symlink_to("index.html")
    (tmp_path / "site/left.txt").touch()
    template = (
        Template(file_context_path=tmp_path)
        .from_base_image()
        .set_workdir("/app")
        .copy("site/*.html", "www", mode=0o640)
        .set_envs({"WHERE": "www", "PATH": "/opt:$PATH"})
        .run_cmd("echo built by $(whoami) | tee /etc/note", user="root")
        .set_start_cmd("cd $WHERE && python3 -m http.server 8000", "curl -fs localhost:8000")
    )
    lines = []
    built = Template.build(template, "site:v1", memory_mb=256, on_build_logs=lambda entry: lines.append(entry.message))
    assert "built by root" in lines and Template.exists("site") and not Template.exists("other")
    with pytest.raises(e2b.SandboxException, match="no build with the tag 'default'"):
        Sandbox.create("site")
    assert Template.assign_tags("site:v1", "default").build_id == built.build_id
    assert {each.tag for each in Template.get_tags(built.template_id)} == {"v1", "default"}

    sandbox = Sandbox.create("site")
    output = sandbox.commands.run(
        "pwd; curl -s localhost:8000/link.html; stat -c ' %n %U %a' www/*; cat /etc/note"
    ).stdout
    assert output == "/app\npage www/index.html user 640\n www/link.html user 777\nbuilt by root\n"
    assert (sandbox.get_info().name, sandbox.get_info().memory_mb) == ("site", 256)
    assert Sandbox.delete_snapshot("site") and not Template.exists("site")
    assert not [each for each in alice.ok("GET", "/images") if built.template_id in each["name"]]
    assert sandbox.is_running()


def test_a_step_that_fails_is_named(alice):
    with pytest.raises(e2b.BuildException, match=r"(?s)step 2, RUN echo why; exit 3: it exited with 3:\s+why"):
        Template.build(Template().from_template("base").set_envs({"A": "b"}).run_cmd("echo why; exit 3"), "broken")
    with pytest.raises(e2b.BuildException, match="fromImageRegistry is not supported"):
        Template.build(Template().from_image("registry.test/a", username="me", password="secret"), "broken")
    with pytest.raises(e2b.BuildException, match=r"step base: this server fetches nothing"):
        Template.build(Template().from_image("127.0.0.1:1/a"), "broken")
    assert not Template.exists("broken")
    assert ((info := Template.get_info("broken")).build_status, info.default_build) == ("error", None)


def test_templates_are_built_on_any_image_or_a_snapshot_and_are_listed(alice):
    assert alice.put("/images/tiny", content=oci.busybox()).status_code == 201
    Template.build(Template().from_image("tiny"), "tiny", memory_mb=128)
    sandbox = Sandbox.create("tiny")
    assert alice.exec(f"/sandboxes/{sandbox.sandbox_id}", "id -un; touch a; pwd")["stdout"] == "user\n/home/user\n"

    sandbox.kill()
    sandbox = Sandbox.create("tiny", envs={"A": "b"})
    alice.exec(f"/sandboxes/{sandbox.sandbox_id}", "echo saved >note; rm /etc/shadow", user="root")
    snapshot = sandbox.create_snapshot().snapshot_id
    built = Template.build(Template().from_template(snapshot).set_envs({"C": "$A"}), "on-snapshot", memory_mb=128)
    assert Sandbox.delete_snapshot(snapshot)
    path = f"/sandboxes/{Sandbox.create('on-snapshot').sandbox_id}"
    assert alice.exec(path, "id -un; cat note; test -e /etc/shadow || echo $C")["stdout"] == "user\nsaved\nb\n"

    pages, listed = Template.list(limit=1), {}
    while pages.has_next:
        listed |= {each.names[0]: each for each in pages.next_items()}
    assert (listed["tiny"].spawn_count, listed["tiny"].memory_mb, listed["on-snapshot"].build_id) == (
        2,
        128,
        built.build_id,
    )
    info = Template.get_info("on-snapshot")
    assert (info.build_status, info.build_count, info.default_build.build_id) == ("ready", 1, built.build_id)
    assert [each.tags for each in Template.list_builds("tiny", tags=["default"]).next_items()] == [["default"]]
    assert Template.list_builds("tiny", statuses=["error"]).next_items() == []
    with pytest.raises(e2b.TemplateNotFoundException):
        Template.get_info("other")
