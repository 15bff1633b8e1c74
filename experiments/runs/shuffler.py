"""The simulated shuffler's own note of who has yet to report in an epoch that was stopped.

It exists only until that epoch ends. Without it the epoch is shuffled, and paid for, again.
"""

import logging
from pathlib import Path

import numpy as np
from numpy import ndarray
from safetensors import SafetensorError
from safetensors.numpy import load_file
from safetensors.numpy import save as serialised

from fedsim.files import atomic
from fedsim.privacy.ledger import Ledger

FORMAT = 1
NAME = "shuffler.safetensors"

log = logging.getLogger(__name__)


def save(folder: Path, ledger: Ledger, waiting: ndarray | None) -> None:
    if waiting is None:
        (folder / NAME).unlink(missing_ok=True)
        return
    note: dict[str, ndarray] = {"about": np.array([FORMAT, ledger.charges], np.int64)}
    note["waiting"] = np.packbits(waiting)
    with atomic(folder / NAME) as scratch:
        scratch.touch(0o600)
        scratch.write_bytes(serialised(note))


def read(folder: Path, ledger: Ledger) -> ndarray | None:
    """(users,) bool, unless there is no note or a round has begun since it was written."""
    if not (path := folder / NAME).exists():
        return None
    try:
        note = load_file(path)
        if note["about"].tolist() == [FORMAT, ledger.charges]:
            return np.unpackbits(note["waiting"], count=len(ledger.reports)).astype(bool)
    except (OSError, SafetensorError, KeyError, TypeError):
        log.debug("%s cannot be read.", path, exc_info=True)
    log.warning("%s is out of date or damaged, so its epoch starts again, and is paid again.", path)
    return None
