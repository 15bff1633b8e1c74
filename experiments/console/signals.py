"""Stopping on Ctrl-C, SIGTERM or SIGHUP without losing work."""

import multiprocessing
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_worker_stopped = threading.Event()


@contextmanager
def handling(handler: Callable[[int], None]) -> Iterator[None]:
    """Call `handler` on a signal to stop. Python allows that in the main thread only."""
    in_main = threading.current_thread() is threading.main_thread()
    numbers = [signal.SIGINT, signal.SIGTERM] if in_main else []
    hang_up = getattr(signal, "SIGHUP", None)  # the terminal has closed; nohup ignores that
    if in_main and hang_up and signal.getsignal(hang_up) is not signal.SIG_IGN:
        numbers.append(hang_up)
    before: list[Any] = [signal.signal(n, lambda number, _: handler(number)) for n in numbers]
    try:
        yield
    finally:
        for number, previous in zip(numbers, before, strict=True):
            signal.signal(number, previous or signal.SIG_DFL)


@contextmanager
def deferred() -> Iterator[threading.Event]:
    """Turn a signal into a request, to be met between rounds. A second Ctrl-C stops at once."""
    in_worker = multiprocessing.parent_process() is not None
    requested, seen = _worker_stopped if in_worker else threading.Event(), set()

    def request(number: int) -> None:
        if number == signal.SIGINT and number in seen:
            raise KeyboardInterrupt
        seen.add(number)
        requested.set()

    with handling(request):
        yield requested


def enter_job() -> None:
    """In a sweep's worker, make signals wait for a checkpoint, and start no job after one.

    A worker that died of the signal would make joblib kill the others in mid-round.
    """
    if multiprocessing.parent_process() is not None:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: _worker_stopped.set())
    if _worker_stopped.is_set():
        raise KeyboardInterrupt


def interrupt(number: int) -> None:
    """A handler that treats SIGTERM as Ctrl-C."""
    raise KeyboardInterrupt
