import shutil

from fumehood.sandbox.workspace import history


def keep_version(opened):
    (file := opened.new_path()).write_bytes(b"1234")
    opened.kept(file, is_yours=False)
    return file


def test_versions_that_were_removed_with_the_history_no_longer_count_against_its_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(history, "MAX_BYTES", 8)
    (top := tmp_path / "project").mkdir()
    with history.History(tmp_path / "home", top, "sandbox") as opened:
        for _ in range(2):
            keep_version(opened)
        shutil.rmtree(opened.path)  # As `git clean` does to a history that is inside the directory.
        versions = [keep_version(opened) for _ in range(3)]
    assert [each.exists() for each in versions] == [False, True, True]
