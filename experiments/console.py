"""The terminal: what a person sees while fedsim works, and how they stop it."""

import importlib.util
import io
import logging
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from fedsim.progress import in_jupyter

_SPELT = {
    "ε": "epsilon", "δ": "delta", "σ": "sigma", "µ": "u", "×": "x", "≥": ">=", "≤": "<=", "–": "-",
    "−": "-", "…": "...", "²": "^2", "±": "+-",
}  # fmt: skip
_QUIET_SECONDS = 30
_SETTLED_STEPS, _SETTLED_SECONDS = 5, 1.0  # of work after the first step, before a time is named
_worker_stopped = threading.Event()


class _Sturdy:
    """Output that cannot end a run, whatever its encoding and whether it is still there."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream or io.StringIO()  # Python has None for one that was never open

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._unless_lost():
            try:
                self._stream.write(text)
            except UnicodeEncodeError:
                self._stream.write("".join(map(self._spelt, text)))
        return len(text)

    def flush(self) -> None:
        with self._unless_lost():
            self._stream.flush()

    def close(self) -> None:
        """Nothing. absl closes the stream that it was loaded with, unless that is stderr now."""

    def isatty(self) -> bool:
        return not getattr(self._stream, "closed", False) and self._stream.isatty()

    def _spelt(self, character: str) -> str:
        encoding = self._stream.encoding
        if character.encode(encoding, "ignore"):
            return character
        return _SPELT.get(character) or character.encode("ascii", "backslashreplace").decode()

    @contextmanager
    def _unless_lost(self) -> Iterator[None]:
        try:
            yield
        except OSError:
            # What is still buffered then goes nowhere, and does not fail again at exit.
            with suppress(OSError, ValueError), open(os.devnull, "wb") as nowhere:  # noqa: PTH123
                os.dup2(nowhere.fileno(), self._stream.fileno())
        except ValueError:  # it has been closed
            pass


@contextmanager
def sturdy_streams() -> Iterator[None]:
    before = sys.stdout, sys.stderr
    sys.stdout, sys.stderr = ours = [_Sturdy(stream) for stream in before]
    try:
        yield
    finally:
        for stream in ours:
            stream.flush()
        sys.stdout, sys.stderr = before


class _Terminal(logging.Handler):
    """Writes above a progress bar, to whatever stderr is now."""

    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        tqdm.write(prefix + self.format(record), file=_Sturdy(sys.stderr), nolock=True)


_logger, _terminal = logging.getLogger("fedsim"), _Terminal()
# Hydra prints every logger's notices: these tell of font caches, each request and each file.
_TALKATIVE = ("matplotlib", "httpx", "httpx2", "timm", "sentence_transformers", "peft")
_lock = threading.Lock()
_callers: list[int] = []  # the logger's own level, once for each call that shows messages


def log_to_terminal() -> None:
    """For a process that fedsim owns."""
    _logger.addHandler(_terminal)
    _logger.setLevel(logging.INFO)
    _logger.propagate = False
    for name in _TALKATIVE:
        logging.getLogger(name).setLevel(logging.WARNING)


@contextmanager
def showing_messages(level: int) -> Iterator[None]:
    """For a call from Python: show fedsim's messages meanwhile, unless the caller logs them."""
    with _lock:
        if ours := bool(_callers) or not _logger.hasHandlers():
            _callers.append(_callers[0] if _callers else _logger.level)
            _logger.addHandler(_terminal)
            _logger.setLevel(_callers[0] or level)
    try:
        yield
    finally:
        with _lock:
            if ours:
                before = _callers.pop()
                if not _callers:
                    _logger.removeHandler(_terminal)
                    _logger.setLevel(before)


def print_summary(lines: Mapping[str, object]) -> None:
    width = max(map(len, lines))
    print("".join(f"\n{key:<{width}}  {value}" for key, value in lines.items()), flush=True)


class Progress:
    """A bar on a terminal or in Jupyter. In a file, or beside other jobs, a line now and then."""

    def __init__(
        self, unit: str, total: int, done: int = 0, job: str = "", shown: bool = True
    ) -> None:
        alone = multiprocessing.parent_process() is None
        self._job = "" if alone or not job else f"job {job}"
        self._bar, self._shown = _bar(unit, total, done) if shown and alone else None, shown
        self._unit, self._total, self._first, self._done = unit, total, done + 1, done
        self._start = self._printed = time.monotonic()
        self._note = ""

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    @property
    def seconds_left(self) -> float:
        """0 until the pace is known. The first step does not count: it compiles and warms up."""
        steps, seconds = self._done - self._first, time.monotonic() - self._start
        if steps < 1 or seconds < (_SETTLED_SECONDS if steps >= _SETTLED_STEPS else _QUIET_SECONDS):
            return 0.0
        return seconds / steps * max(0, self._total - self._done)

    def advance(self, note: str = "") -> None:
        self._done, self._note = self._done + 1, note or self._note
        if self._done == self._first:
            self._start = time.monotonic()
        left = round(self.seconds_left)
        notes = [self._note, f"{left // 60}:{left % 60:02d} left" if left else ""]
        if self._bar is not None:
            self._bar.set_postfix_str(", ".join(filter(None, notes)), refresh=False)
            self._bar.update()
        elif self._shown and (note or time.monotonic() - self._printed > _QUIET_SECONDS):
            self._printed = time.monotonic()
            parts = [self._job, f"{self._unit} {self._done}/{self._total}", *notes]
            print(", ".join(filter(None, parts)), file=_Sturdy(sys.stderr), flush=True)


def _bar(unit: str, total: int, done: int) -> Any:
    from tqdm import tqdm

    layout = "{l_bar}{bar}| {unit} {n_fmt}/{total_fmt}{postfix}"
    options = {"total": total, "initial": done, "unit": unit, "bar_format": layout}
    jupyter = in_jupyter()
    if jupyter and importlib.util.find_spec("ipywidgets"):
        from tqdm.notebook import tqdm as widget

        return widget(**options)
    if jupyter or _Sturdy(sys.stderr).isatty():
        return tqdm(**options, file=_Sturdy(sys.stderr), dynamic_ncols=not jupyter)
    return None


@contextmanager
def on_signal(handler: Callable[[int, Any], object]) -> Iterator[None]:
    """Call `handler` on Ctrl-C, SIGTERM or SIGHUP. Only the main thread can."""
    in_main = threading.current_thread() is threading.main_thread()
    numbers = [signal.SIGINT, signal.SIGTERM] if in_main else []
    hang_up = getattr(signal, "SIGHUP", None)  # the terminal has closed; nohup ignores that
    if in_main and hang_up and signal.getsignal(hang_up) is not signal.SIG_IGN:
        numbers.append(hang_up)
    before: list[Any] = [signal.signal(number, handler) for number in numbers]
    try:
        yield
    finally:
        for number, previous in zip(numbers, before, strict=True):
            signal.signal(number, previous or signal.SIG_DFL)


@contextmanager
def deferred_signals() -> Iterator[threading.Event]:
    """Turn a signal into a request, to be met between rounds. A second Ctrl-C stops at once."""
    in_worker = multiprocessing.parent_process() is not None
    requested, seen = _worker_stopped if in_worker else threading.Event(), set()

    def request(number: int, frame: object) -> None:
        if number == signal.SIGINT and number in seen:
            raise KeyboardInterrupt
        seen.add(number)
        requested.set()

    with on_signal(request):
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
