import io
import os
import tarfile

import pytest

import fumehood
from fumehood.labs import packing
from fumehood.labs.project import Project
from fumehood.labs.values import TRANSITIONS
from tests.images.making import entry, layer, link
from tests.labs import making


def project(top, data=None):
    (upload := top.parent / f"{os.urandom(4).hex()}/upload").parent.mkdir()
    upload.write_bytes(packing.pack(top) if data is None else data)
    return Project(upload)


def test_every_state_leads_to_an_end_and_only_through_ending():
    ends = {state for state, following in TRANSITIONS.items() if not following}
    assert ends == {"ended", "failed"} == set(TRANSITIONS["ending"])
    for state in TRANSITIONS.keys() - ends - {"ending"}:
        assert "ending" in TRANSITIONS[state] and not ends & set(TRANSITIONS[state])


@pytest.mark.parametrize("saved", [("utf-8-sig", "\n"), ("utf-8", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\r")])
def test_a_recipe_saved_the_ordinary_way_is_the_same_recipe(tmp_path, saved):
    clean, other = (
        project(making.recipe(tmp_path / "a")),
        project(making.recipe(tmp_path / "b", making.COMPOSE, making.TOML, *saved)),
    )
    assert other.recipe == clean.recipe
    assert other.write_archive(tmp_path / "b.tar") == clean.write_archive(tmp_path / "a.tar")
    assert other.mentioned_variables() == ["ROLE"]


@pytest.mark.parametrize(
    ("toml", "said"),
    [
        ("memory = 5", "Did you mean 'memory_mib'"),
        ("cpus = ", "lab.toml is not TOML"),
        ('lifetime = "soon"', "lifetime in lab.toml cannot be 'soon'"),
        ("[expose]\nweb = 80", "expose.web in lab.toml is not a table"),
        ("[expose]\nweb = {}", "lacks port"),
        ("[expose]\nweb = {port = 80, kind = 'rdp'}", "one of http, desktop, tcp"),
        ("[[ready]]\nservice = 'web'", "takes one command or one port"),
        ("[[personalize]]\nservice = 'web'\nport = 1", "no entry 'personalize.port'"),
        ("[evidence]\nweb = ['tmp']", "absolute paths"),
        ("[variables]\nDOCKER_HOST = 'a'", "reserved"),
        ("[variables]\n'a b' = 'a'", "cannot name a variable"),
        ("[variables]\nDAY = 2026-01-01", "variables.DAY"),
        ("[egress]\nallow = ['http://a b']", "a b"),
    ],
)
def test_a_mistake_in_the_toml_is_named(tmp_path, toml, said):
    with pytest.raises(fumehood.InvalidInput, match=said):
        project(making.recipe(tmp_path / "a", toml=toml))


def test_what_is_sent_and_what_reaches_the_guest(tmp_path):
    top = making.recipe(tmp_path / "a")
    for name, content in {".gitignore": ".env", ".env": "A=1", ".fumehoodignore": "*.log", "big.log": ""}.items():
        (top / name).write_text(content)
    (top / "www/run").touch(0o750)
    (top / "near").symlink_to(top / "www/run")
    project(top).write_archive(tmp_path / "sent.tar")
    with tarfile.open(tmp_path / "sent.tar") as archive:
        members = {each.name: each for each in archive}
    assert ".env" in members and not {"big.log", "lab.toml"} & members.keys()
    assert (members["www/run"].mode, members["near"].linkname) == (0o750, "www/run")

    (top / "far").symlink_to(tmp_path)
    with pytest.raises(fumehood.InvalidInput, match="the link far leads out"):
        packing.pack(top)
    (top / "far").unlink()
    with (top / "huge").open("wb") as file:
        file.truncate(packing.MAX_BYTES + 1)
    with pytest.raises(fumehood.LimitExceeded, match="64 MiB"):
        packing.pack(top)
    with pytest.raises(fumehood.NotFound, match=r"no compose\.yaml"):
        packing.pack(tmp_path)


def test_an_upload_reaches_nothing_of_the_hosts(tmp_path):
    (secret := tmp_path / "secret").write_text("a")
    data = layer(
        entry("compose.yaml"),
        entry("../../up"),
        link("out", str(tmp_path)),
        entry("out/new"),
        link("Dockerfile", str(secret)),
    )
    (top := tmp_path / "top").mkdir()
    Project.unpack(project(top, data), top / "unpacked")
    assert not [each for each in (top / "unpacked").rglob("*") if each.is_symlink()]
    assert (top / "unpacked/up").exists() and not (tmp_path / "new").exists() and not (tmp_path / "up").exists()
    with pytest.raises(fumehood.LimitExceeded, match="5000 files"):
        project(top, layer(*(entry(str(number)) for number in range(5002))))
    with pytest.raises(fumehood.InvalidInput, match="the recipe"):
        project(top, b"not a tar file" * 100)


@pytest.mark.slow
def test_a_recipe_is_checked_by_compose_when_it_is_added(alice, tenant, tmp_path):
    def refusal(kind, service, toml=""):
        with pytest.raises(kind) as caught:
            alice.labs.add(making.recipe(tmp_path, f"services:\n  web: {service}", toml), "mine")
        return str(caught.value)

    assert "Additional property imagee" in refusal(fumehood.InvalidInput, "{imagee: base}")
    assert "Did you mean 'web'?" in refusal(fumehood.InvalidInput, "{image: base}", "[expose]\nwebb = {port = 80}")
    assert "the image of web" in refusal(fumehood.FumehoodError, "{image: base}")  # Only the operator has that.
    assert "leads out of the recipe" in refusal(fumehood.InvalidInput, "{build: ../etc}")
    assert "import it here as lab-web" in refusal(fumehood.NotFound, "{build: www}")
    assert "10.0.0.0/8" in refusal(fumehood.AccessDenied, "{image: base}", "[egress]\nallow = ['10.0.0.0/8']")
    assert [each.name for each in alice.labs.recipes()] == ["small"]

    making.give_busybox(alice)
    with pytest.raises(fumehood.AccessDenied, match="admin"):
        alice.labs.add(making.recipe(tmp_path), "mine", shared=True)
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w:gz") as archive:
        archive.add(tmp_path, ".")
    added = alice.put("/lab-recipes/mine", content=packed.getvalue()).json()
    assert (added["services"], added["expose"]) == ({"shell": "base", "web": "base"}, {"web": "http", "raw": "tcp"})
    bob = tenant()
    bob.refused(404, "POST", "/labs", {"recipe": "mine"})
    bob.refused(403, "DELETE", "/lab-recipes/small")
    alice.labs.remove("mine")
    assert [each.name for each in alice.labs.recipes()] == ["small"]
