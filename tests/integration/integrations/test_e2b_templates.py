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


def test_any_image_gets_e2bs_user_account(alice):
    assert alice.put("/images/tiny", content=oci.busybox()).status_code == 201
    Template.build(Template().from_image("tiny"), "tiny", memory_mb=128)
    sandbox = Sandbox.create("tiny")
    assert alice.exec(f"/sandboxes/{sandbox.sandbox_id}", "id -un; touch a; pwd")["stdout"] == "user\n/home/user\n"
