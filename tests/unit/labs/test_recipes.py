import os
import tarfile

import pytest

import fumehood
from fumehood.labs import tarball
from fumehood.labs.project import Project
from fumehood.labs.values import TRANSITIONS
from tests.helpers import lab_recipes
from tests.helpers.oci import entry, layer, link


def project(top, data=None):
    (upload := top.parent / f"{os.urandom(4).hex()}/upload").parent.mkdir()
    upload.write_bytes(tarball.pack(top) if data is None else data)
    return Project(upload)


def test_every_state_leads_to_an_end_and_only_through_ending():
    ends = {state for state, following in TRANSITIONS.items() if not following}
    assert ends == {"ended", "failed"} == set(TRANSITIONS["ending"])
    for state in TRANSITIONS.keys() - ends - {"ending"}:
        assert "ending" in TRANSITIONS[state] and not ends & set(TRANSITIONS[state])


@pytest.mark.parametrize("saved", [("utf-8-sig", "\n"), ("utf-8", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\r")])
def test_a_recipe_is_the_same_in_any_encoding(tmp_path, saved):
    clean, other = (
        project(lab_recipes.recipe(tmp_path / "a")),
        project(lab_recipes.recipe(tmp_path / "b", lab_recipes.COMPOSE, lab_recipes.TOML, *saved)),
    )
    assert other.recipe == clean.recipe
    assert other.write_archive(tmp_path / "b.tar") == clean.write_archive(tmp_path / "a.tar")
    assert other.mentioned_variables() == ["ROLE"]


@pytest.mark.parametrize(
    ("toml", "message"),
    [
        ("memory = 5", "Did you mean 'memory_mib'"),
        ("cpus = ", "lab.toml is not TOML"),
        ('lifetime = "soon"', "lab.toml: lifetime cannot be 'soon'"),
        ("[expose]\nweb = 80", "lab.toml: expose.web cannot be 80\nIt must be a table"),
        ("[expose]\nweb = {}", "'expose.web.port' is missing"),
        ("[expose]\nweb = {port = 80, kind = 'rdp'}", "one of http, desktop, tcp"),
        ("[[ready]]\nservice = 'web'", "takes one command or one port"),
        ("[[personalize]]\nservice = 'web'\nport = 1", "no field 'personalize.port'"),
        ("[evidence]\nweb = ['tmp']", "absolute paths"),
        ("[variables]\nDOCKER_HOST = 'a'", "reserved"),
        ("[variables]\n'a b' = 'a'", "cannot name a variable"),
        ("[variables]\nDAY = 2026-01-01", "variables.DAY"),
        ("[egress]\nallow = ['http://a b']", "a b"),
    ],
)
def test_a_mistake_in_the_toml_is_named(tmp_path, toml, message):
    with pytest.raises(fumehood.InvalidInput, match=message):
        project(lab_recipes.recipe(tmp_path / "a", toml=toml))


def test_packing_keeps_modes_and_links_and_applies_ignores_and_limits(tmp_path):
    top = lab_recipes.recipe(tmp_path / "a")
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
        tarball.pack(top)
    (top / "far").unlink()
    with (top / "huge").open("wb") as file:
        file.truncate(tarball.MAX_BYTES + 1)
    with pytest.raises(fumehood.LimitExceeded, match="64 MiB"):
        tarball.pack(top)
    with pytest.raises(fumehood.NotFound, match=r"no compose\.yaml"):
        tarball.pack(tmp_path)


def test_an_uploaded_recipe_cannot_touch_host_files(tmp_path):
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
