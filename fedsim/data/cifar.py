"""CIFAR-10, from its binary version: the Python version is a pickle, and a pickle can run code."""

import re
import tarfile
import zlib
from pathlib import Path, PurePosixPath

import numpy as np
from numpy.typing import NDArray

from fedsim.data.built_in import assemble_pixels
from fedsim.data.dataset import Dataset
from fedsim.data.download import Remote, find_or_download
from fedsim.data.folders import candidates, data_root, entries
from fedsim.data.parts import Request
from fedsim.data.sources import first_bytes
from fedsim.errors import InputError

ARCHIVE = "cifar-10-binary.tar.gz"
ARCHIVE_MD5 = "c32a1d4ab5d03f1284b67883e8d87530"
BATCHES = (*(f"data_batch_{number}.bin" for number in range(1, 6)), "test_batch.bin")
MEAN = (0.4914, 0.4822, 0.4465)
DEVIATION = (0.2470, 0.2435, 0.2616)
CLASSES = ("airplane", "automobile", "bird", "cat", "deer", "dog", "frog", "horse", "ship", "truck")

_RECORD = 1 + 3 * 32 * 32  # a label, then the red, green and blue planes
_BATCH_BYTES = 10_000 * _RECORD
_FOLDER = re.compile(r"cifar(?:[-_ ]?10(?![\d.]).*)?")
_ARCHIVE = re.compile(r"cifar-?10[-_]binary(?: ?\(\d+\))?\.(?:tar|tgz|tar(?: ?\(\d+\))?\.gz)")
_PICKLED = ("cifar-10-python.tar.gz", "cifar-10-python.tar", "data_batch_1")
_CURE = "Replace it with a good copy."


def read(request: Request) -> Dataset:
    root = data_root(request.source.root)
    paths = find_or_download("CIFAR-10", root, "CIFAR10", lambda: _find(root), _remote)
    batches = _read_archive(paths[0]) if len(paths) == 1 else [_read_batch(path) for path in paths]
    train, test = (
        (records[:, 1:].reshape(-1, 3, 32, 32), records[:, 0])
        for records in (np.concatenate(batches[:-1]), batches[-1])
    )
    del batches
    return assemble_pixels(request, train, test, MEAN, DEVIATION, CLASSES)


def _remote() -> Remote:
    from torchvision.datasets import CIFAR10

    return Remote([CIFAR10.url.rpartition("/")[0] + "/"], [(ARCHIVE, ARCHIVE_MD5)])


def _find(root: Path) -> list[Path] | None:
    """The six batches, or else the archive alone, or None if there is no trace of CIFAR-10."""
    folders = {
        folder: [entry.name for entry in entries(folder)]
        for folder in candidates(root, _FOLDER.fullmatch)
    }
    for folder, names in folders.items():
        if all(batch in names for batch in BATCHES):
            return [folder / batch for batch in BATCHES]
    for folder, names in folders.items():
        for name in names:
            if _ARCHIVE.fullmatch(name.lower()):
                return [folder / name]
    cure = f"Put {ARCHIVE} there, or set data.root to an empty folder for a fresh download."
    for folder, names in folders.items():
        if any(batch in names for batch in BATCHES):
            missing = ", ".join(batch for batch in BATCHES if batch not in names)
            raise InputError(f"{folder} holds only a part of CIFAR-10: it lacks {missing}. {cure}")
        if any(name in names for name in _PICKLED):
            raise InputError(
                f"{folder} holds only the Python version of CIFAR-10. That is a pickle, which "
                f"fedsim never loads. Two ways work. (1) {cure} (2) Save the images as "
                "train/CLASS/*.png and test/CLASS/*.png, and use data=images data.path=FOLDER."
            )
    return None


def _read_batch(path: Path) -> NDArray[np.uint8]:
    first_bytes(path)
    with path.open("rb") as stream:
        return _records(stream.read(_BATCH_BYTES + 1), str(path))


def _read_archive(path: Path) -> list[NDArray[np.uint8]]:
    """Read the batches in one pass, unpacking nothing to disk."""
    first_bytes(path)
    batches = {}
    try:
        with tarfile.open(path) as archive:
            for member in archive:
                name = PurePosixPath(member.name).name
                if name in BATCHES and member.isfile() and (stream := archive.extractfile(member)):
                    batches[name] = _records(stream.read(_BATCH_BYTES + 1), f"{name} in {path}")
            # tarfile stops short of the end, which is where gzip verifies its checksum.
            while archive.fileobj and archive.fileobj.read(2**20):
                pass
    except (tarfile.TarError, EOFError, zlib.error, OSError) as error:
        raise InputError(f"{path} is truncated or damaged. {_CURE}") from error
    if missing := [name for name in BATCHES if name not in batches]:
        raise InputError(f"{path} lacks {', '.join(missing)}. {_CURE}")
    return [batches[name] for name in BATCHES]


def _records(content: bytes, what: str) -> NDArray[np.uint8]:
    if len(content) > _BATCH_BYTES:
        raise InputError(f"{what} is longer than a batch of 10,000 images. {_CURE}")
    if not content or len(content) % _RECORD:
        raise InputError(f"{what} is truncated: it ends inside an image. {_CURE}")
    records = np.frombuffer(content, np.uint8).reshape(-1, _RECORD)
    if (label := records[:, 0].max()) > 9:
        raise InputError(f"{what} is no CIFAR-10 batch: it has the label {label}. {_CURE}")
    return records
