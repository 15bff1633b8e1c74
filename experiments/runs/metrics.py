"""metrics.csv: a row per round, written as the run goes. `log=` also hands it to another tool."""

import csv
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path

from fedsim.checks import one_of
from fedsim.errors import InputError, refusing, require_extra
from fedsim.files import write_text, writing

NAME = "metrics.csv"
COLUMNS = (
    "round", "epoch", "reports", "dropped", "seconds", "learning_rate", "epsilon_total",
    "bytes_up", "bytes_down", "accuracy", "loss",
)  # fmt: skip
_COUNTS = ("round", "reports", "dropped", "bytes_up", "bytes_down")
_METRIC = re.compile(r"[^\W\d][\w.@/ -]{0,63}")
_TAKEN = {*COLUMNS, "format", "command", "task", "metrics", "objective", "versions"} - {"accuracy"}

Row = dict[str, float | None]


def checked_metrics(found: Mapping[str, float | None]) -> dict[str, float | None]:
    """Names that are safe as columns and keys, and None for a value that is no number."""
    for name in found.keys() - {"loss"}:
        if name in _TAKEN or not _METRIC.fullmatch(name):
            raise InputError(
                f"A metric cannot be called {name!r}. Choose a name of letters, digits and "
                "underscores that metrics.csv does not have already."
            )
    return {name: v if v is not None and math.isfinite(v) else None for name, v in found.items()}


def read_rows(folder: Path, rounds: int) -> list[Row]:
    """The first `rounds` rows, without those that a crash left beyond."""
    path = folder / NAME
    text = path.read_text(encoding="utf-8", errors="replace") if path.exists() else ""
    with refusing(f"{path} has been edited", "Restore it to resume."):
        rows = [_parsed(row) for row in csv.DictReader(text.splitlines()[: 1 + rounds])]
    if len(rows) < rounds:
        raise InputError(f"{path} lacks rounds up to {rounds}. Restore it to resume.")
    return rows


def _parsed(cells: Mapping[str, str]) -> Row:
    row: Row = {key: float(cells[key]) if cells[key] else None for key in (*COLUMNS, *cells)}
    return row | {key: int(float(cells[key])) for key in _COUNTS}


class Metrics:
    """The rows so far, as the file has them. A task's own metrics follow the usual columns."""

    def __init__(self, folder: Path | None, rounds: int) -> None:
        self._path = folder and folder / NAME
        self.rows = read_rows(folder, rounds) if folder else []
        self._columns = list(self.rows[0] if self.rows else COLUMNS)
        self._rewrite()

    def _rewrite(self) -> None:
        if self._path:
            lines = (self._columns, *(self._cells(row).values() for row in self.rows))
            write_text(self._path, "".join(map(_line, lines)))

    def _cells(self, row: Mapping[str, float | None]) -> dict[str, str]:
        return {key: "" if row.get(key) is None else f"{row[key]:.15g}" for key in self._columns}

    def add(self, row: Mapping[str, float | None]) -> Row:
        if new := [key for key in row if key not in self._columns]:
            self._columns += new
            self.rows = [earlier | dict.fromkeys(new) for earlier in self.rows]
            self._rewrite()
        cells = self._cells(row)
        self.rows.append(_parsed(cells))
        if self._path:
            with writing(self._path), self._path.open("a", encoding="utf-8", newline="") as file:
                file.write(_line(cells.values()))
        return dict(self.rows[-1])

    def sync(self) -> None:
        """Put the rows on disk, before a checkpoint that relies on them."""
        if self._path:
            with writing(self._path), self._path.open("ab") as file:
                os.fsync(file.fileno())

    def column(self, name: str) -> list[float]:
        return [value for row in self.rows if (value := row.get(name)) is not None]


def _line(cells: Iterable[str]) -> str:
    return ",".join(cells) + "\n"


def check_tracker(name: str | None, folder: Path | None) -> None:
    if name is None:
        return
    one_of("log", name, ["tensorboard"])
    require_extra("log=tensorboard", "tensorboard", extra="tensorboard")
    if folder is None:
        raise InputError("log=tensorboard writes to the run's folder. Name one with out=.")


@contextmanager
def tracker(name: str | None, folder: Path | None, done: int) -> Iterator[Callable[[Row], None]]:
    """Rounds after `done` that a crash left in the log are hidden, since they are made again."""
    if name is None or folder is None:
        yield lambda row: None
        return
    from torch.utils.tensorboard import SummaryWriter

    def add(row: Row) -> None:
        for key, value in row.items():
            if value is not None and key != "round":
                writer.add_scalar(key, value, row["round"])

    with closing(SummaryWriter(folder / name, purge_step=done + 1, flush_secs=5)) as writer:
        yield add
