"""What a node's users have spent over all runs, by their own ids, so that they may come and go."""

import hashlib
import hmac
import json
import logging
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from filelock import FileLock
from numpy import ndarray

from fedsim.errors import InputError
from fedsim.files import writing
from fedsim.privacy import database
from fedsim.privacy.ledger import SLACK, Ledger

FORMAT = 2

_TABLES = (
    "CREATE TABLE spent (user TEXT PRIMARY KEY, epsilon REAL NOT NULL, delta REAL NOT NULL)",
    "CREATE TABLE rosters (digest TEXT PRIMARY KEY, name TEXT NOT NULL)",
)
_ABOUT = ("CREATE TABLE about (format INTEGER)", f"INSERT INTO about VALUES ({FORMAT})")

log = logging.getLogger(__name__)


class NodeLedger:
    """`ids` are those of the users who live on the node now, in the order that a server counts.

    `name` is random, and stays while `ids` do. A server knows the node by it after a restart.
    """

    def __init__(self, path: Path, ids: Sequence[str]) -> None:
        self._path, self._ids = path, ids
        roster = hashlib.sha256(json.dumps(list(ids)).encode()).hexdigest()
        with self._locked():
            if database.opened(path, (*_ABOUT, *_TABLES), FORMAT) == 1:
                self._migrate()
            self.name = self._kept(roster)

    def _kept(self, key: str) -> str:
        """A random text that is drawn once for `key`."""
        with database.transaction(self._path) as file:
            fresh = (key, secrets.token_hex(16))
            file.execute("INSERT OR IGNORE INTO rosters VALUES (?, ?)", fresh)
            found = file.execute("SELECT name FROM rosters WHERE digest = ?", (key,))
            return str(found.fetchone()[0])

    def secret_order(self) -> ndarray:
        """The users in an order that lasts, and that nobody can tell without this file."""
        with self._locked():
            key = self._kept("the order's key").encode()
        return np.argsort([hmac.digest(key, ascii(id).encode(), "sha256") for id in self._ids])

    @contextmanager
    def _locked(self) -> Iterator[None]:
        with writing(self._path):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with FileLock(f"{self._path}.lock"):
                yield

    def _migrate(self) -> None:
        """Format 1 knew users by their place in the data alone. Its charges stay in the file."""
        with database.transaction(self._path) as file:
            (counted,) = file.execute("SELECT users FROM about").fetchone()
        if counted != len(self._ids):
            raise InputError(
                f"{self._path} knows {counted:,} users by their place in the data, and there are "
                f"now {len(self._ids):,}. Connect to one run with the data that it was kept for. "
                "It then knows users by id, and they may come and go."
            )
        old = Ledger(counted, self._path)
        rows = zip(self._ids, old.epsilon.tolist(), old.delta.tolist(), strict=True)
        with database.transaction(self._path) as file:
            for statement in (*_TABLES, f"UPDATE about SET format = {FORMAT}"):
                file.execute(statement)
            file.executemany("INSERT INTO spent VALUES (?, ?, ?)", rows)
        log.warning("The ledger %s now knows users by id, as today's data has them.", self._path)

    def spent(self, users: ndarray) -> ndarray:
        """(n, 2): the ε and δ of these users."""
        query = "SELECT epsilon, delta FROM spent WHERE user = ?"
        with database.transaction(self._path) as file:
            rows = [file.execute(query, (self._ids[u],)).fetchone() or (0, 0) for u in users]
        return np.array(rows, float).reshape(-1, 2)

    def quote(
        self, users: ndarray, cost: tuple[float, float], budget: tuple[float, float]
    ) -> tuple[ndarray, ndarray]:
        """Those of `users` who can pay `cost`, and the (ε, δ) that each would then have spent."""
        totals = self.spent(users) + cost
        able = (totals <= np.multiply(budget, SLACK)).all(axis=1)
        return users[able], totals[able]

    def spend(
        self, users: ndarray, cost: tuple[float, float], budget: tuple[float, float]
    ) -> ndarray:
        """Charge the (ε, δ) of `cost` to those of `users` who can pay, on disk, and return them."""
        with self._locked():
            able, totals = self.quote(users, cost, budget)
            rows = zip(able.tolist(), totals.tolist(), strict=True)
            with database.transaction(self._path) as file:
                file.executemany(
                    "INSERT OR REPLACE INTO spent VALUES (?, ?, ?)",
                    ((self._ids[user], *total) for user, total in rows),
                )
        return able
