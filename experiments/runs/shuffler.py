"""The simulated shuffler's own note of who has yet to be asked in an epoch.

It is written before each round's charge, so a killed run loses that round and no more. Without it
the epoch is shuffled, and paid for, again. Format 1 was written at a stop, and had no checksum.
"""

import logging
import zlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy import ndarray
from safetensors import SafetensorError
from safetensors.numpy import load_file
from safetensors.numpy import save as serialised

from fedsim.files import owner_only
from fedsim.privacy.ledger import Ledger
from fedsim.privacy.sampling import Sampler
from fedsim.strategies.state import State

FORMAT = 2
NAME = "shuffler.safetensors"

log = logging.getLogger(__name__)


class NotingLedger(Ledger):
    """Calls `before_charge` with the users: a cohort has been drawn then, and nobody asked."""

    before_charge: Callable[[ndarray], None] | None = None

    def charge(self, users: ndarray, epsilon: float, delta: float, round_number: int = 0) -> None:
        if self.before_charge:
            self.before_charge(users)
        super().charge(users, epsilon, delta, round_number)


def write_ahead(folder: Path, ledger: Ledger, sampler: Sampler, charged: ndarray) -> None:
    """Note who waits once the cohort just drawn is gone, and which ledgers that is true of."""
    if (waiting := sampler.waiting()) is None and not (folder / NAME).exists():
        return
    bits = np.packbits(np.zeros(len(ledger.reports), bool) if waiting is None else waiting)
    # A note that begins an epoch holds only once that epoch is paid for.
    about = [FORMAT, ledger.charges + bool(len(charged)), ledger.charges + 1, sampler.place.epoch]
    note = {"about": np.array([*about, _checksum(about, bits)], np.int64), "waiting": bits}
    with owner_only(folder / NAME) as scratch:
        scratch.write_bytes(serialised(note))


def _checksum(about: list[int], bits: ndarray) -> int:
    return zlib.crc32(repr(about).encode() + bits.tobytes())


def read(folder: Path, ledger: Ledger, state: State) -> tuple[State, ndarray | None]:
    """`state` moved past any round that was lost, and (users,) bool of who waits, if known."""
    if not (path := folder / NAME).exists():
        return state, None
    try:
        note = load_file(path)
        about, bits = note["about"].tolist(), note["waiting"]
        waiting = np.unpackbits(bits, count=len(ledger.reports)).astype(bool)
        if about == [1, ledger.charges]:
            return state, waiting
        version, first, last, epoch, checksum = about
        if (version, checksum) == (FORMAT, _checksum(about[:-1], bits)) and (
            first <= ledger.charges <= last
        ):
            position = int((~waiting).sum()) % len(waiting)
            return replace(state, epoch=epoch, position=position), waiting
    except (OSError, SafetensorError, KeyError, TypeError, ValueError):
        log.debug("%s cannot be read.", path, exc_info=True)
    if state.position:
        log.warning("%s is out of date or damaged, so its epoch starts, and is paid, again.", path)
    return state, None
