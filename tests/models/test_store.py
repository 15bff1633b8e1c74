import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest

from fedsim.models.features import cache
from fedsim.models.features.cache import opened

KEYS = [b"first", b"second"]
FEATURES = np.array([[1, 2, 3], [4, 5, 77]], np.float32)
SAMPLES = Path(__file__).parents[1] / "samples" / "feature_cache"


def fill(folder):
    """How many rows were there already."""
    with opened(folder, "sample") as store:
        found = store.read(KEYS)
        for key, row in found.items():
            np.testing.assert_array_equal(row, FEATURES[KEYS.index(key)])
        store.add(KEYS, FEATURES)
    return len(found)


def test_rows_are_kept_for_the_owner_alone(tmp_path, caplog):
    folder = tmp_path / "features"
    assert [fill(folder), fill(folder)] == [0, 2]
    assert not any(entry.stat().st_mode & 0o077 for entry in [folder, *folder.iterdir()])
    assert not caplog.text


def test_reads_the_stored_format(tmp_path):
    assert fill(shutil.copytree(SAMPLES, tmp_path / "cache")) == 2


@pytest.mark.parametrize(
    ("damage", "left"),
    [
        (lambda data: b"not a database" * 100, 0),
        (lambda data: data[:5000], 0),
        (lambda data: data.replace(np.float32(77).tobytes(), np.float32(78).tobytes()), 1),
    ],
    ids=["other", "cut", "number"],
)
def test_damage_is_noticed_and_mended(tmp_path, caplog, damage, left):
    fill(tmp_path)
    (path,) = tmp_path.glob("*.sqlite")
    path.write_bytes(damage(path.read_bytes()))
    assert [fill(tmp_path), fill(tmp_path)] == [left, 2]
    assert caplog.text.count("is damaged") == 1


def test_an_unusable_folder_is_announced(tmp_path, caplog):
    (tmp_path / "file").touch()
    assert fill(tmp_path / "file" / "features") == 0
    assert caplog.text.count("Cannot write to the cache") == 1


def test_a_read_only_folder_still_serves(tmp_path, monkeypatch):
    fill(tmp_path)
    monkeypatch.setattr(cache.FileLock, "acquire", Mock(side_effect=PermissionError()))
    assert fill(tmp_path) == 2


def test_a_second_run_waits_for_the_first(tmp_path, monkeypatch):
    waiting = threading.Event()
    monkeypatch.setattr(cache._log, "warning", lambda *_: waiting.set())
    with ThreadPoolExecutor(1) as pool:
        with opened(tmp_path, "sample") as store:
            second = pool.submit(fill, tmp_path)
            assert waiting.wait(30)
            store.add(KEYS, FEATURES)
        assert second.result() == 2
