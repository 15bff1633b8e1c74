"""No state of the cache of compiled code may be fatal, or change a result."""

import errno
import os

import numba
import pytest

from fedsim.kernels import cache, compiler


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Gives the kernel as a new process would have it: with nothing but the files."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    cache.say_uncached.cache_clear()

    def fresh():
        def double(x):
            return 2 * x

        return compiler.kernel(double)

    return fresh


def is_loaded(kernel):
    assert kernel(21) == 42
    return bool(kernel.stats.cache_hits)


def _flip_the_middle(data):
    middle = len(data) // 2
    return data[:middle] + bytes([data[middle] ^ 255]) + data[middle + 1 :]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[: len(data) // 2], _flip_the_middle],
    ids=["emptied", "cut", "flipped"],
)
def test_a_damaged_file_is_replaced(start, tmp_path, suffix, damage):
    assert not is_loaded(start())
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert not is_loaded(start())
    assert is_loaded(start())


def test_the_code_of_another_signature_is_not_run(start, tmp_path):
    kernel = start()
    assert (kernel(21), kernel(0.25)) == (42, 0.5)
    for_integers, for_floats = sorted(tmp_path.rglob("*.nbc"))
    for_floats.write_bytes(for_integers.read_bytes())
    assert start()(0.25) == 0.5


def test_a_failed_write_is_said_once(start, monkeypatch, caplog):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", full)
    assert not is_loaded(start())
    assert not is_loaded(start())
    assert caplog.text.count("Set NUMBA_CACHE_DIR") == 1


def test_a_folder_in_place_of_a_file_costs_a_compilation(start, tmp_path):
    start()(21)
    for path in list(tmp_path.rglob("*.nb?")):
        path.unlink()
        path.mkdir()
    assert not is_loaded(start())
