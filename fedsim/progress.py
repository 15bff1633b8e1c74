"""The progress bar of long work before a run, such as encoding."""

import sys
from typing import Any


def in_jupyter() -> bool:
    return type(sys.stderr).__module__.startswith("ipykernel")


def progress_bar(title: str, total: int, unit: str, done: int = 0, *, shown: bool = True) -> Any:
    """A tqdm bar. In a log file it is a line every ten seconds."""
    from tqdm import tqdm

    redraws = sys.stderr.isatty() or in_jupyter()
    return tqdm(
        desc=title,
        total=total,
        initial=done,
        disable=not shown,
        unit=f" {unit}",
        file=sys.stderr if redraws else _Lines(),
        mininterval=0.1 if redraws else 10,
        ncols=None if redraws else 0,
    )


class _Lines:
    """Turns a progress bar's redrawing into whole lines."""

    def write(self, text: str) -> None:
        if line := text.strip():
            print(line, file=sys.stderr, flush=True)
