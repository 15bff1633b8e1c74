"""Gives each core whole batches of users, and keeps their memory at hand."""

import threading
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import torch

from fedsim.kernels import threads

T = TypeVar("T")


def keep_freed_memory() -> None:
    """glibc keeps up to twice the largest block that was ever freed, if that was under 32 MiB.

    With less, it would hand back every batch's activations, and the next batch would fault them in.
    """
    np.empty(2**25 - 2**16, np.uint8)


def one_core_each(work: Callable[[slice], T], length: int, step: int) -> list[T]:
    """Run `work` on slices of range(length) in parallel, with torch on one thread in each.

    A batch's data then stays in its core's cache, and torch's threads have nothing to wait for.
    """
    caller, caller_threads, narrowed = threading.current_thread(), torch.get_num_threads(), []

    def on_one_core(rows: slice) -> T:
        if threading.current_thread() is not caller and torch.get_num_threads() != 1:
            torch.set_num_threads(1)
            narrowed.append(True)
        return work(rows)

    try:
        return list(threads.each(on_one_core, length, step))
    finally:
        if narrowed:  # torch hands the latest setting to new threads
            torch.set_num_threads(caller_threads)
