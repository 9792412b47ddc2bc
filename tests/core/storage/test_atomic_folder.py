from pathlib import Path

import pytest

from dpfm_core import DpfmError
from dpfm_core.data.make_pairs import write_pairs
from dpfm_core.storage import files


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/old").touch()
    return tmp_path / "out"


def replace(folder):
    with files.atomic_folder(folder) as draft:
        (draft / "new").touch()


def names(folder):
    return sorted(path.name for path in folder.parent.rglob("*"))


def test_there_is_no_moment_without_the_folder(folder, monkeypatch):
    if not files._exchanged(folder, folder):
        pytest.skip("this file system cannot swap folders")
    rename = Path.rename

    def watched(path, target):
        rename(path, target)
        assert folder.exists()

    monkeypatch.setattr(Path, "rename", watched)
    replace(folder)
    assert names(folder) == ["new", "out"]


def test_without_a_swap_an_interruption_puts_the_old_folder_back(folder, monkeypatch):
    rename = Path.rename

    def interrupted(path, target):
        if path.suffix == ".part":
            raise KeyboardInterrupt
        rename(path, target)

    monkeypatch.setattr(files, "_exchanged", lambda *_: False)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "rename", interrupted)
        replace(folder)
    assert names(folder) == ["old", "out"]
    replace(folder)
    assert names(folder) == ["new", "out"]


def test_two_runs_cannot_make_one_folder_and_files_that_arrive_are_kept(tmp_path):
    def pairs():
        with pytest.raises(DpfmError, match="another run"):
            write_pairs([], tmp_path / "out")
        (tmp_path / "out").mkdir()
        (tmp_path / "out/mine").touch()
        yield from ()

    with pytest.raises(DpfmError, match="already exists"):
        write_pairs(pairs(), tmp_path / "out")
    assert names(tmp_path / "out") == ["mine", "out"]
