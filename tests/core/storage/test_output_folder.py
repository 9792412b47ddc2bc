import json
import os
import subprocess
import sys

import pytest

from dpfm_core import DpfmError
from dpfm_core.storage.files import atomic_file, check_writable, remove_abandoned
from dpfm_core.storage.output_folder import OutputFolder

ITEMS = {"item": ["a", "b"]}
# It stops with `a` written, and a draft of `b` and of a folder.
HALF_DONE = """
import sys
from pathlib import Path
from dpfm_core.storage.files import atomic_file, atomic_folder
from dpfm_core.storage.output_folder import OutputFolder

folder = OutputFolder(Path(sys.argv[1]), "test")
with folder.claimed({"item": ["a", "b"]}), folder.writing("item", ["a", "b"], "key", 1):
    with atomic_file(folder.path / "a") as stream:
        stream.write(b"a")
    with atomic_file(folder.path / "b"), atomic_folder(folder.path / "c"):
        print(flush=True)
        sys.stdin.read()
"""


@pytest.fixture
def folder(tmp_path):
    return OutputFolder(tmp_path / "out", "test")


def fill(folder, key="key"):
    with folder.claimed(ITEMS), folder.writing("item", ITEMS["item"], key, 1):
        for name in ITEMS["item"]:
            with atomic_file(folder.path / name) as stream:
                stream.write(key.encode())


def test_a_live_run_keeps_others_out_and_a_killed_one_leaves_nothing(folder):
    command = [sys.executable, "-c", HALF_DONE, folder.path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as run:
        run.stdout.readline()
        with pytest.raises(DpfmError, match="another run"):
            fill(folder)
        remove_abandoned(folder.path, grace=0)
        assert len([*folder.path.glob("*.part")]) == 2
        run.kill()
    assert folder.finished("item", "key", ITEMS["item"]) is None
    fill(folder)
    assert sorted(path.name for path in folder.path.iterdir()) == [".dpfm", "a", "b"]
    assert [folder.finished("item", key, ITEMS["item"]) for key in ("key", "other")] == [1, None]


def test_any_output_clears_its_folder_of_dead_drafts(tmp_path):
    for name in f".{'0' * 32}.part", "download.part":
        (tmp_path / name).touch()
        os.utime(tmp_path / name, (0, 0))
    check_writable(tmp_path / "match.npz")
    assert [path.name for path in tmp_path.iterdir()] == ["download.part"]


@pytest.mark.skipif(sys.platform == "win32", reason="links need a privilege")
def test_nothing_is_written_through_a_link(folder, tmp_path):
    fill(folder)
    (folder.path / "a").rename(tmp_path / "mine")
    (folder.path / "a").symlink_to(tmp_path / "mine")
    fill(folder, "other")
    assert [(tmp_path / "mine").read_text(), (folder.path / "a").read_text()] == ["key", "other"]


def test_a_record_cannot_reach_outside_its_folder(folder, tmp_path):
    fill(folder)
    (tmp_path / "mine").write_text("mine")
    record = folder.path / folder.private_name("item", ".json")
    record.write_text(json.dumps(json.loads(record.read_text()) | {"files": {"../mine": ""}}))
    folder.withdraw("item")
    assert (tmp_path / "mine").exists()
