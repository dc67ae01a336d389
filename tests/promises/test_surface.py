import shutil

import pytest

import fumehood
from tests.promises import adapters, surface


def broken():
    """Return the promises that no longer hold. A required parameter may become optional."""
    now = surface.today()
    return sorted(each for each in surface.promised() - now if (each[0], f"{each[1]}?") not in now)


def test_every_promised_name_still_exists():
    assert broken() == []


def test_nothing_is_public_by_accident():
    hint = "Make it private, or promise it for ever with `python -m tests.promises.surface`."
    assert sorted(surface.today() - surface.promised()) == [], hint


@pytest.mark.parametrize("changed", [lambda title: None, lambda *, volume: None, lambda other=1, volume=2: None])
def test_a_changed_argument_is_noticed(monkeypatch, changed):
    monkeypatch.setattr(fumehood, "remove_volume", changed)
    assert broken() == [("fumehood.remove_volume()", "0:volume")]


def test_a_changed_adapter_is_noticed(monkeypatch, tmp_path):
    source = shutil.copytree(adapters._ROOT, tmp_path / "integrations") / "deepagents.py"
    source.write_text(source.read_text().replace("*, timeout: float", "*, limit: float"))
    monkeypatch.setattr(adapters, "_ROOT", source.parent)
    assert broken() == [("fumehood.integrations.deepagents.FumehoodSandbox()", "timeout?")]
