"""Output that cannot end a run, whatever the console's encoding and whether it is still there."""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

_SPELT = {
    "ε": "epsilon", "δ": "delta", "σ": "sigma", "µ": "u", "×": "x", "≥": ">=", "≤": "<=", "–": "-",
    "−": "-", "…": "...", "²": "^2", "±": "+-",
}  # fmt: skip


class _Sturdy:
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


def error_stream() -> Any:
    """Whatever stderr is now, for a library that leaves the process's own streams alone."""
    return _Sturdy(sys.stderr)
