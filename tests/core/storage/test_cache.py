import os
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from dpfm_core import DpfmError
from dpfm_core.storage.cache import Cache, content_key
from dpfm_core.storage.files import atomic_file, atomic_folder

VALUES = np.arange(1000.0)


class Counting:
    calls = 0

    def __call__(self):
        self.calls += 1
        return {"values": VALUES}


def test_keys_follow_content_and_layout():
    assert content_key(VALUES, "a") == content_key(VALUES.copy(), "a")
    others = [(VALUES, "b"), (VALUES + 1e-9, "a"), (VALUES.reshape(10, -1), "a")]
    assert content_key(VALUES, "a") not in {content_key(*parts) for parts in others}


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b"",
        lambda b: b[:-40],
        lambda b: b[:4000] + b"\1" * 8 + b[4008:],
        lambda b: b[::-1],
    ],
)
def test_a_damaged_entry_is_computed_again_and_replaced(tmp_path, damage):
    cache, compute, key = Cache(tmp_path), Counting(), content_key(1)
    cache.get(key, compute)
    cache.path(key).write_bytes(damage(cache.path(key).read_bytes()))
    for _ in range(2):
        np.testing.assert_array_equal(cache.get(key, compute)["values"], VALUES)
    assert compute.calls == 2


def test_the_oldest_entries_go_first_and_other_files_stay(tmp_path):
    cache = Cache(tmp_path, limit=30_000)
    (tmp_path / "mine.npz").write_bytes(bytes(50_000))
    for number in range(6):
        cache.get(content_key(number), Counting())
        os.utime(cache.path(content_key(number)), (number, number))
    assert set(tmp_path.iterdir()) == {tmp_path / "mine.npz"} | {
        cache.path(content_key(number)) for number in (3, 4, 5)
    }


def test_a_full_cache_keeps_its_limit_without_listing_itself_at_every_write(tmp_path, monkeypatch):
    scans, scandir = [], os.scandir
    monkeypatch.setattr(os, "scandir", lambda folder: scans.append(folder) or scandir(folder))
    cache = Cache(tmp_path, limit=1e6)  # about 114 entries
    for number in range(200):
        cache.get(content_key(number), Counting())
    assert len(scans) < 50
    assert 0.9e6 < sum(path.stat().st_size for path in tmp_path.iterdir()) <= 1e6


@pytest.mark.parametrize(("platform", "content"), [("win32", b"new"), ("linux", b"old")])
def test_only_windows_waits_for_a_file_that_is_open(tmp_path, monkeypatch, platform, content):
    refusals, replace = [PermissionError(13, "in use")] * 2, Path.replace

    def busy(draft, final):
        if refusals:
            raise refusals.pop()
        return replace(draft, final)

    (tmp_path / "out").write_bytes(b"old")
    with monkeypatch.context() as patch, suppress(DpfmError):
        patch.setattr(sys, "platform", platform)
        patch.setattr(Path, "replace", busy)
        with atomic_file(tmp_path / "out") as stream:
            stream.write(b"new")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [content]


def test_a_cache_that_cannot_be_written_still_answers(tmp_path):
    (tmp_path / "file").touch()
    found = Cache(tmp_path / "file" / "cache", 1e6).get(content_key(1), Counting())
    np.testing.assert_array_equal(found["values"], VALUES)


def test_caches_that_share_and_trim_one_folder_always_answer_rightly(tmp_path):
    def use(number):
        number %= 5
        found = Cache(tmp_path, 20_000).get(content_key(number), lambda: {"v": VALUES + number})
        return (found["v"] == VALUES + number).all()

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(use, range(100)))


def test_a_failed_write_leaves_the_old_content_and_no_litter(tmp_path):
    (tmp_path / "out").write_text("old")
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder" / "kept").touch()
    for writer, name in (atomic_file, "out"), (atomic_folder, "folder"):
        with pytest.raises(DpfmError, match="No space"), writer(tmp_path / name):
            raise OSError(28, "No space left on device")
    assert (tmp_path / "out").read_text() == "old"
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["folder", "kept", "out"]
