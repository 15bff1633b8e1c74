"""What each user of one run has spent, by basic composition."""

from pathlib import Path

import numpy as np
from numpy import ndarray

from fedsim.errors import InputError
from fedsim.privacy import database

FORMAT = 1
NAME = "ledger.sqlite"  # in a run's folder
SLACK = 1 + 1e-9  # so that three reports at 0.1 fit a budget of 0.3


class Ledger:
    """Per user, by their number in the run: `reports` sent, and `epsilon` and `delta` spent.

    With a `path`, each charge is in that SQLite file before `charge` returns. `replay_after` is for
    seeded runs, whose rounds repeat exactly: charges of later rounds stay in the file, but count
    only once they are made again.
    """

    def __init__(
        self, users: int, path: Path | None = None, *, replay_after: int | None = None
    ) -> None:
        self.charges = 0
        self.reports = np.zeros(users, np.int32)
        self.epsilon, self.delta = np.zeros(users), np.zeros(users)
        self._path, self._repeatable = path, replay_after is not None
        if path is None:
            return
        tables = (
            "CREATE TABLE about (format INTEGER, users INTEGER)",
            "CREATE TABLE charges (round INTEGER UNIQUE, epsilon REAL, delta REAL, users BLOB)",
            f"INSERT INTO about VALUES ({FORMAT}, {users:d})",
        )
        database.opened(path, tables, FORMAT)
        with database.transaction(path) as file:
            if (counted := file.execute("SELECT users FROM about").fetchone()[0]) != users:
                raise InputError(
                    f"{path} counts for {counted:,} users, but there are now {users:,}. "
                    "Use the data that it was started with."
                )
            try:
                for number, epsilon, delta, ids in file.execute("SELECT * FROM charges"):
                    if replay_after is None or number is None or number <= replay_after:
                        self._add(np.frombuffer(ids, "<u4"), epsilon, delta)
            except (IndexError, TypeError, ValueError) as error:
                raise database.damaged(path, "a charge is garbled") from error

    def _add(self, users: ndarray, epsilon: float, delta: float) -> None:
        self.charges += 1
        self.reports[users] += 1
        self.epsilon[users] += epsilon
        self.delta[users] += delta

    def charge(self, users: ndarray, epsilon: float, delta: float, round_number: int = 0) -> None:
        """Record one report from each of the distinct `users`. Call it before they send."""
        if self._path is not None:
            key = round_number if self._repeatable else None
            # A seeded run protects nobody, and need not wait for the disk every round.
            with database.transaction(self._path, durable=not self._repeatable) as file:
                file.execute(
                    "INSERT OR REPLACE INTO charges VALUES (?, ?, ?, ?)",
                    (key, epsilon, delta, users.astype("<u4").tobytes()),
                )
        self._add(users, epsilon, delta)


def has_charges(path: Path) -> bool:
    if not path.exists():
        return False
    with database.transaction(path) as file:
        return file.execute("SELECT 1 FROM charges LIMIT 1").fetchone() is not None


def most_spent(path: Path) -> tuple[float, float]:
    """The largest ε and δ of any user. A report without noise is charged 0, and costs infinity."""
    with database.transaction(path) as file:
        (users,) = file.execute("SELECT users FROM about").fetchone()
    spent = Ledger(users, path)
    epsilon = float(spent.epsilon.max())
    return epsilon or (np.inf if spent.reports.any() else 0.0), float(spent.delta.max())
