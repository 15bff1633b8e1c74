"""CIFAR-10, from its binary version: the Python version is a pickle, and a pickle can run code."""

import io
import re
import tarfile
from pathlib import Path, PurePosixPath

import numpy as np
from numpy.typing import NDArray

from fedsim.data.built_in import assemble_pixels
from fedsim.data.built_in.download import (
    Remote,
    candidates,
    complete_set,
    entries,
    find_or_download,
)
from fedsim.data.dataset import Dataset
from fedsim.data.files import naming_damage, read_bytes
from fedsim.data.parts import ReadRequest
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


def read(request: ReadRequest) -> Dataset:
    paths = find_or_download("CIFAR-10", request.source.root, "CIFAR10", _find, _remote)
    batches = _unpack(paths[0]) if len(paths) == 1 else [_records(read_bytes(x), x) for x in paths]
    train, test = (
        (records[:, 1:].reshape(-1, 3, 32, 32), records[:, 0])
        for records in (np.concatenate(batches[:-1]), batches[-1])
    )
    del batches
    return assemble_pixels(request, train, test, MEAN, DEVIATION, CLASSES)


def _remote() -> Remote:
    from torchvision.datasets import CIFAR10

    return [CIFAR10.url.rpartition("/")[0] + "/"], [(ARCHIVE, ARCHIVE_MD5)]


def _find(root: Path) -> list[Path] | None:
    """The six batches, or else the archive alone, or None if there is no trace of CIFAR-10."""
    folders = {x: {y.name: y for y in entries(x)} for x in candidates(root, _FOLDER.fullmatch)}
    files = [file for found in folders.values() for file in found.values()]
    archives = [file for file in files if _ARCHIVE.fullmatch(file.name.lower())]
    if archives and not any(found.keys() >= set(BATCHES) for found in folders.values()):
        return archives[:1]
    if batches := complete_set("CIFAR-10", BATCHES, folders):
        return batches
    if pickled := next((file for file in files if file.name in _PICKLED), None):
        raise InputError(
            f"{pickled.parent} holds only the Python version of CIFAR-10. That is a pickle, which "
            f"fedsim never loads. Two ways work. (1) Put {ARCHIVE} there, or set data.root to an "
            "empty folder for a fresh download. (2) Save the images as train/CLASS/*.png and "
            "test/CLASS/*.png, and use data=images data.path=FOLDER."
        )
    return None


def _unpack(path: Path) -> list[NDArray[np.uint8]]:
    """The archive's batches. Nothing is written to disk."""
    batches = {}
    with naming_damage(path), tarfile.open(fileobj=io.BytesIO(read_bytes(path))) as archive:
        for member in archive:
            name = PurePosixPath(member.name).name
            if name in BATCHES and member.isfile() and (stream := archive.extractfile(member)):
                batches[name] = _records(stream.read(_BATCH_BYTES + 1), f"{name} in {path}")
    if missing := [name for name in BATCHES if name not in batches]:
        raise InputError(f"{path} lacks {', '.join(missing)}. {_CURE}")
    return [batches[name] for name in BATCHES]


def _records(content: bytes, what: object) -> NDArray[np.uint8]:
    if len(content) > _BATCH_BYTES:
        raise InputError(f"{what} is longer than a batch of 10,000 images. {_CURE}")
    if not content or len(content) % _RECORD:
        raise InputError(f"{what} is truncated: it ends inside an image. {_CURE}")
    records = np.frombuffer(content, np.uint8).reshape(-1, _RECORD)
    if (label := records[:, 0].max()) > 9:
        raise InputError(f"{what} is no CIFAR-10 batch: it has the label {label}. {_CURE}")
    return records
