import errno
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest

from fedsim.models.features import cache

ARRAY = np.arange(6, dtype=np.float32).reshape(2, 3)
SAMPLES = Path(__file__).parents[1] / "samples" / "feature_cache"


def fetch(folder, key="key"):
    """Whether the array had to be computed."""
    compute = Mock(return_value=ARRAY)
    np.testing.assert_array_equal(cache.cached(folder, "sample", key, (2, 3), compute), ARRAY)
    return compute.called


def test_computes_once_for_each_key(tmp_path, caplog):
    assert [fetch(tmp_path, key) for key in "abab"] == [True, True, False, False]
    assert not caplog.text


def test_reads_the_stored_format(tmp_path):
    assert not fetch(shutil.copytree(SAMPLES, tmp_path / "cache"))


def test_files_are_plain_npy_for_the_owner_alone(tmp_path):
    folder = tmp_path / "features"
    fetch(folder)
    (path,) = folder.glob("*.npy")
    np.testing.assert_array_equal(np.load(path, allow_pickle=False), ARRAY)
    assert not any(entry.stat().st_mode & 0o077 for entry in [folder, *folder.iterdir()])


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[:-40],
        lambda data: data + b"\0",
        lambda data: data.replace(b"(2, 3)", b"(3, 2)"),
        lambda data: data.replace(np.float32(5).tobytes(), np.float32(7).tobytes()),
    ],
    ids=["empty", "cut", "longer", "shape", "number"],
)
def test_a_damaged_file_is_replaced_with_a_notice(tmp_path, caplog, damage):
    fetch(tmp_path)
    (path,) = tmp_path.glob("*.npy")
    path.write_bytes(damage(path.read_bytes()))
    assert fetch(tmp_path)
    assert "is damaged" in caplog.text
    assert not fetch(tmp_path)


def test_an_unusable_folder_is_announced(tmp_path, caplog):
    (tmp_path / "file").touch()
    assert fetch(tmp_path / "file" / "features")
    assert "Cannot write to the cache" in caplog.text


def test_a_full_disk_keeps_the_result_and_leaves_no_file(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr("os.fsync", Mock(side_effect=OSError(errno.ENOSPC, "No space left")))
    assert fetch(tmp_path)
    assert "No space left" in caplog.text
    assert not list(tmp_path.glob("*.npy"))


def test_a_read_only_folder_still_serves(tmp_path, monkeypatch):
    fetch(tmp_path)
    monkeypatch.setattr(cache.FileLock, "acquire", Mock(side_effect=PermissionError()))
    assert not fetch(tmp_path)


def test_what_a_killed_process_left_is_removed(tmp_path):
    fetch(tmp_path)
    (path,) = tmp_path.glob("*.npy")
    stale = path.rename(tmp_path / f".{path.stem}.0123abcd.partial.npy")
    assert fetch(tmp_path)
    assert not stale.exists()


def test_a_second_caller_waits_for_the_first(tmp_path, monkeypatch):
    started, waiting = threading.Event(), threading.Event()
    monkeypatch.setattr(cache._log, "warning", lambda *_: waiting.set())

    def slow():
        started.set()
        assert waiting.wait(30)
        return ARRAY

    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(cache.cached, tmp_path, "sample", "key", (2, 3), slow)
        assert started.wait(30)
        assert not fetch(tmp_path)
        first.result()
