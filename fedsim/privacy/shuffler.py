"""The simulated shuffler's own note of who has yet to be asked in an epoch.

It is written before each round's charge, so a killed run loses that round and no more. Without it
the epoch is shuffled, and paid for, again. Format 1 was written at a stop, and had no checksum.
"""

import logging
import zlib
from pathlib import Path

import numpy as np
from numpy import ndarray
from safetensors import SafetensorError
from safetensors.numpy import load_file
from safetensors.numpy import save as serialised

from fedsim.files import owner_only
from fedsim.privacy.sampling import Place

FORMAT = 2
NAME = "shuffler.safetensors"

log = logging.getLogger(__name__)


def write(folder: Path, charges: range, epoch: int, waiting: ndarray) -> None:
    """`waiting` is (users,) bool. It is true of a ledger that holds one of these many `charges`."""
    bits, about = np.packbits(waiting), [FORMAT, charges[0], charges[-1], epoch]
    note: dict[str, ndarray] = {"waiting": bits}
    note["about"] = np.array([*about, _checksum(about, bits)], np.int64)
    with owner_only(folder / NAME) as scratch:
        scratch.write_bytes(serialised(note))


def _checksum(about: list[int], bits: ndarray) -> int:
    return zlib.crc32(repr(about).encode() + bits.tobytes())


def read(folder: Path, charges: int, users: int, place: Place) -> tuple[Place, ndarray | None]:
    """`place` moved past any round that was lost, and (users,) bool of who waits, if known."""
    if not (path := folder / NAME).exists():
        return place, None
    try:
        note = load_file(path)
        about, bits = note["about"].tolist(), note["waiting"]
        waiting = np.unpackbits(bits, count=users).astype(bool)
        if about == [1, charges]:
            return place, waiting
        version, first, last, epoch, checksum = about
        if (version, checksum) == (FORMAT, _checksum(about[:-1], bits)) and (
            first <= charges <= last
        ):
            position = int((~waiting).sum()) % len(waiting)
            return Place(epoch, position), waiting
    except (OSError, SafetensorError, KeyError, TypeError, ValueError):
        log.debug("%s cannot be read.", path, exc_info=True)
    if place.position:
        log.warning("%s is out of date or damaged, so its epoch starts, and is paid, again.", path)
    return place, None
