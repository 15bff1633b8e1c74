"""How far the work has come."""

import importlib.util
import multiprocessing
import time
from typing import Any

from fedsim.experiments.console.streams import error_stream
from fedsim.progress import in_jupyter

_QUIET_SECONDS = 30
_SETTLED_STEPS, _SETTLED_SECONDS = 5, 1.0  # of work after the first step, before a time is named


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
            print(", ".join(filter(None, parts)), file=error_stream(), flush=True)


def _bar(unit: str, total: int, done: int) -> Any:
    from tqdm import tqdm

    layout = "{l_bar}{bar}| {unit} {n_fmt}/{total_fmt}{postfix}"
    options = {"total": total, "initial": done, "unit": unit, "bar_format": layout}
    jupyter = in_jupyter()
    if jupyter and importlib.util.find_spec("ipywidgets"):
        from tqdm.notebook import tqdm as widget

        return widget(**options)
    if jupyter or error_stream().isatty():
        return tqdm(**options, file=error_stream(), dynamic_ncols=not jupyter)
    return None
