"""Tensors that a node needs again in a run's later messages, each of which has its own process.

They go in a file of the user's cache, and Flower's context only names it: a process has 5 seconds
and 2 GiB to hand its context back. None of them comes from users' data.
"""

import logging
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from flwr.app import Array, ArrayRecord, ConfigRecord, Context
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor

from fedsim.data import cache_folder
from fedsim.models import weights

_FILES = 8  # the most recently used stay, so that several runs can share a machine

log = logging.getLogger(__name__)


def keep(context: Context, slot: str, tensors: Mapping[str, Tensor]) -> None:
    """Where no file can be written, the context holds them after all."""
    digest = weights.digest(tensors)
    path = _path(digest)
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        weights.save_tensors(path, tensors, {})
    except OSError as error:
        log.warning(
            "Cannot write to the cache %s (%s), so a large model may lose its frozen weights "
            "between rounds. Make the folder writable, or free some space.",
            *(path.parent, error.strerror or error),
        )
        context.state[slot] = ArrayRecord({name: Array(v) for name, v in tensors.items()})
        return
    context.state[slot] = ConfigRecord({"digest": digest})
    with suppress(OSError):  # another node of this machine may be at it too
        for stale in sorted(path.parent.iterdir(), key=os.path.getmtime)[:-_FILES]:
            stale.unlink()


def recall(context: Context, slot: str) -> dict[str, Tensor]:
    """What was kept in `slot`. Nothing if its file is gone or damaged."""
    record = context.state.get(slot)
    if not isinstance(record, ConfigRecord):
        return dict(record.to_torch_state_dict()) if isinstance(record, ArrayRecord) else {}
    path = _path(str(record["digest"]))
    try:
        tensors = load_file(path)
    except (OSError, SafetensorError):
        return {}
    with suppress(OSError):
        os.utime(path)
    return tensors if weights.digest(tensors) == record["digest"] else {}


def _path(digest: str) -> Path:
    return cache_folder() / "nodes" / f"{digest}.safetensors"
