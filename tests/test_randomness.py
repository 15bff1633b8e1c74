import hmac
import subprocess
import sys

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from fedsim.randomness import PrivateRandomness, derive


def test_a_stream_is_aes_of_the_user_and_a_counter():
    key = hmac.digest(derive("private", 3, 4), b"seeds x", "sha256")
    blocks = np.array([[9, 0], [9, 1]], "<u8").tobytes()
    expected = Cipher(algorithms.AES(key), modes.ECB()).encryptor().update(blocks)
    assert PrivateRandomness.seeded(np.array([5, 9]), 3, 4).seeds("x", 2)[1].tobytes() == expected


def test_labels_users_and_fresh_keys_give_unrelated_draws():
    streams = PrivateRandomness.seeded(np.arange(2), 0)
    draws = [*streams.normals("a", 20000), *streams.normals("b", 20000)]
    draws += [PrivateRandomness.fresh(1).normals("a", 20000)[0] for _ in range(2)]
    assert np.abs(np.corrcoef(draws) - np.eye(6)).max() < 7 / 20000**0.5


def test_draws_have_their_laws():
    streams = PrivateRandomness.seeded(np.arange(500), 0)
    assert stats.kstest(streams.normals("a", 401).ravel(), "norm").pvalue > 1e-3
    assert stats.kstest(streams.precise_normals("a", 401).ravel(), "norm").pvalue > 1e-3
    assert stats.kstest(streams.words("a", 41).ravel() / 2**32, "uniform").pvalue > 1e-3
    assert stats.kstest(streams.uniforms("a", 41).ravel(), "uniform").pvalue > 1e-3


def test_the_key_stays_out_of_the_repr():
    streams = PrivateRandomness.fresh(1)
    assert repr(streams._key) not in repr(streams)


def test_the_library_loads_neither_torch_nor_flower_and_silences_them():
    code = (
        "import os, sys; del os.environ['FLWR_TELEMETRY_ENABLED']; import fedsim;"
        "from fedsim.experiments.cli import main; main([]); assert 'numba' not in sys.modules;"
        "fedsim.mechanism('gaussian', dim=3);"
        "assert not {'torch', 'flwr', 'hydra'} & set(sys.modules);"
        "assert os.environ['FLWR_TELEMETRY_ENABLED'] == '0'"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "reproduce" in done.stdout


def test_hypothesis_draws_the_same_examples_whatever_is_loaded(tmp_path, monkeypatch):
    def examples():
        seen = []
        settings(max_examples=200)(given(st.integers())(lambda value: seen.append(value)))()
        return seen

    before = examples()
    (tmp_path / "constants.py").write_text(f"VALUES = {list(range(1001, 1500))}")
    monkeypatch.syspath_prepend(tmp_path)
    __import__("constants")
    assert examples() == before
