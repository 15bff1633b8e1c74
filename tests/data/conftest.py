import gzip
import io
import struct
import tarfile

import numpy as np
import pytest

from fedsim.data.built_in import cifar, download


@pytest.fixture(autouse=True)
def no_download(request, monkeypatch):
    """Only a test that has pointed the mirrors at its own server may download."""
    if "server" not in request.fixturenames:
        monkeypatch.setattr(download, "_fetch", lambda *_: pytest.fail("tried to download"))


@pytest.fixture(scope="session")
def idx():
    def idx(values, zipped=False):
        header = bytes([0, 0, 8, values.ndim]) + struct.pack(f">{values.ndim}I", *values.shape)
        content = header + values.astype(np.uint8).tobytes()
        return gzip.compress(content, mtime=0) if zipped else content

    return idx


@pytest.fixture
def digits():
    """A tiny data set in MNIST's layout, by file name."""
    rng = np.random.default_rng(0)
    return {
        "train-images-idx3-ubyte": rng.integers(0, 256, (6, 28, 28), np.uint8),
        "train-labels-idx1-ubyte": np.array([3, 1, 4, 1, 5, 9], np.uint8),
        "t10k-images-idx3-ubyte": rng.integers(0, 256, (2, 28, 28), np.uint8),
        "t10k-labels-idx1-ubyte": np.array([2, 7], np.uint8),
    }


@pytest.fixture
def cifar_batches():
    """One image a batch, labelled with the batch's place: full red, no green, a blue ramp."""
    pixels = bytes([255] * 1024 + [0] * 1024 + list(range(32)) * 32)
    return {name: bytes([label]) + pixels for label, name in enumerate(cifar.BATCHES)}


@pytest.fixture
def cifar_archive(cifar_batches):
    stream = io.BytesIO()
    with tarfile.open(fileobj=stream, mode="w:gz") as archive:
        for name, content in reversed(cifar_batches.items()):
            member = tarfile.TarInfo(f"cifar-10-batches-bin/{name}")
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return stream.getvalue()
