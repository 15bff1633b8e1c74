"""metrics.csv: a row per round, written as the run goes."""

import csv
import os
from collections.abc import Mapping
from pathlib import Path

from fedsim.errors import InputError
from fedsim.files import write_text

COLUMNS = (
    "round", "epoch", "reports", "dropped", "seconds", "learning_rate", "epsilon_total",
    "bytes_up", "bytes_down", "accuracy", "loss",
)  # fmt: skip


class Metrics:
    """Opens the file with its first `rounds` rows, and without those that a crash left beyond."""

    def __init__(self, folder: Path, rounds: int) -> None:
        self._path = folder / "metrics.csv"
        lines = (
            self._path.read_text(errors="replace").splitlines()[: 1 + rounds]
            if self._path.exists()
            else []
        )
        try:
            self.rows: list[dict[str, float | None]] = [
                {key: float(row[key]) if row[key] else None for key in COLUMNS}
                for row in csv.DictReader(lines)
            ]
        except (KeyError, ValueError) as error:
            raise InputError(f"{self._path} has been edited. Restore it to resume.") from error
        if len(self.rows) < rounds:
            raise InputError(f"{self._path} lacks rounds up to {rounds}. Restore it to resume.")
        write_text(self._path, "".join([",".join(COLUMNS), "\n", *map(_line, self.rows)]))

    def add(self, row: Mapping[str, float | None]) -> None:
        self.rows.append(dict(row))
        with self._path.open("a", newline="") as file:
            file.write(_line(row))

    def sync(self) -> None:
        """Put the rows on disk, before a checkpoint that relies on them."""
        with self._path.open("a") as file:
            os.fsync(file.fileno())

    def column(self, name: str) -> list[float]:
        return [value for row in self.rows if (value := row.get(name)) is not None]


def _line(row: Mapping[str, float | None]) -> str:
    values = (row.get(name) for name in COLUMNS)
    return ",".join("" if value is None else f"{value:.15g}" for value in values) + "\n"
