"""Notices, warnings and summaries."""

import logging
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from fedsim.experiments.console.streams import error_stream


class _Terminal(logging.Handler):
    """Writes above a progress bar, to whatever stderr is now."""

    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        tqdm.write(prefix + self.format(record), file=error_stream(), nolock=True)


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
