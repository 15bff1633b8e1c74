"""Images decoded once, in parallel, into a file that is then mapped into memory.

A file is a uint8 .npy followed by JSON, which NumPy's reader ignores: a checksum, and the rows that
could not be decoded. It holds users' data, so only its owner can read it.
"""

import hashlib
import json
import logging
import math
import os
import shutil
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import PIL
from numpy import ndarray
from numpy.lib import format as npy_format
from tqdm import tqdm

from fedsim.data.files import cache_folder
from fedsim.data.images.pixels import Range, decode
from fedsim.data.parts import Part
from fedsim.errors import InputError
from fedsim.files import owner_only
from fedsim.kernels import threads
from fedsim.limits import require_memory

# Raise this whenever the layout of a file, or the pixels computed for an image, change.
FORMAT = 1

_log = logging.getLogger(__name__)
_CHECKED_BYTES = 2**28  # of a larger file, evenly spaced images are checked
_BATCH = 32
_BATCH_BYTES = 2**24


def decoded(part: Part, shape: Sequence[int], span: Range | None = None) -> ndarray:
    """The part's images as uint8 (n, *shape), in memory. One that fails is rejected, and black."""
    size = len(part) * math.prod(shape)
    require_memory(size, f"Decoding {part.name}", "Lower data.size, or use fewer images.")
    pixels = np.empty((len(part), *shape), np.uint8)
    for row, image in enumerate(_each(part, shape, span, {})):
        pixels[row] = image
    return pixels


def cached(part: Part, shape: Sequence[int], span: Range | None = None) -> ndarray:
    """Like `decoded`, for files. Trouble with the cache is logged, and costs only time."""
    from filelock import FileLock  # here, so that an export does without it

    if not len(part):
        return decoded(part, shape)
    folder = cache_folder() / "images"
    stem = f"images-v{FORMAT}-{_hash([part.name, list(shape)])}"
    path = folder / f"{stem}-{_hash([PIL.__version__, *(span or ()), *map(_stamp, part.x)])}.npy"
    found = open_cache(path)
    try:
        if found is None:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            with FileLock(folder / f"{stem}.lock", mode=0o600):
                if (found := open_cache(path)) is None:
                    # The folder's earlier states, and what a killed process left.
                    for stale in folder.glob(f"*{stem}-*"):
                        with suppress(OSError):
                            stale.unlink()
                    _write(path, part, shape, span)
                    found = open_cache(path)
    except (OSError, NotImplementedError) as error:
        _log.warning(
            "Cannot write to the cache %s (%s), so the images are decoded into memory on every "
            "run. Make the folder writable, or free some space.",
            folder,
            getattr(error, "strerror", None) or error,
        )
    if found is None:
        return decoded(part, shape, span)
    part.reject_rows(found[1])
    return found[0]


def open_cache(path: Path) -> tuple[ndarray, dict[int, str]] | None:
    """The pixels and the faults by row, unless the file is missing or damaged."""
    try:
        pixels = npy_format.open_memmap(path, "r")
        with path.open("rb") as file:
            file.seek(pixels.offset + pixels.nbytes)
            about = json.load(file)
        if about["checksum"] == _checksum(pixels):
            return pixels, {int(row): reason for row, reason in about["faults"].items()}
    except Exception:  # NumPy's parser of headers raises many kinds
        pass
    return None


def _write(path: Path, part: Part, shape: Sequence[int], span: Range | None) -> None:
    if (size := len(part) * math.prod(shape)) > shutil.disk_usage(path.parent).free:
        raise OSError(f"it has no room for {size / 1e9:,.1f} GB")
    faults: dict[int, str] = {}
    header = {"descr": "|u1", "fortran_order": False, "shape": (len(part), *shape)}
    # Not through a map: there a full disk would kill the process.
    with owner_only(path) as scratch, scratch.open("wb") as file:
        npy_format.write_array_header_1_0(file, header)
        file.writelines(image.tobytes() for image in _each(part, shape, span, faults))
        file.flush()
        checksum = _checksum(npy_format.open_memmap(scratch, "r"))
        file.write(json.dumps({"checksum": checksum, "faults": faults}).encode())


def _checksum(pixels: ndarray) -> int:
    checksum = zlib.crc32(str((pixels.shape, pixels.dtype)).encode())
    for image in np.asarray(pixels)[:: pixels.nbytes // _CHECKED_BYTES + 1]:
        checksum = zlib.crc32(image.data, checksum)
    return checksum


def _each(
    part: Part, shape: Sequence[int], span: Range | None, faults: dict[int, str]
) -> Iterator[ndarray]:
    def one(row: int) -> ndarray:
        try:
            return decode(part.x[row], shape, span)
        except InputError as error:
            faults[row] = str(error)
            return np.zeros(shape, np.uint8)

    def several(rows: slice) -> list[ndarray]:
        return list(map(one, range(start + rows.start, start + rows.stop)))

    batch = max(1, min(_BATCH, _BATCH_BYTES // math.prod(shape)))
    # A few batches at a time bound the memory, and let a fault or an interrupt stop soon.
    step = 4 * min(16, threads.count()) * batch
    bar = tqdm(total=len(part), desc="Decoding", unit="image", disable=None, delay=1, leave=False)
    with bar:
        for start in range(0, len(part), step):
            for images in threads.each(several, min(step, len(part) - start), batch):
                yield from images
                bar.update(len(images))
            if faults and not part.tolerant:
                break
    part.reject_rows(faults)


def _stamp(path: str) -> Any:
    try:
        status = os.stat(path)  # noqa: PTH116  (pathlib would double the time of a second load)
    except OSError:
        return path
    return path, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _hash(key: Any) -> str:
    return hashlib.sha256(json.dumps(key).encode()).hexdigest()[:24]
