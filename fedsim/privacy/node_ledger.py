"""What a node's users have spent over all runs, by their own ids, so that they may come and go."""

import functools
import hashlib
import hmac
import json
import logging
import re
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock
from numpy import ndarray

from fedsim.errors import InputError
from fedsim.files import write_text, writing
from fedsim.mechanisms import concentrated
from fedsim.privacy import database
from fedsim.privacy.ledger import SLACK, Ledger

FORMAT = 3

Cost = tuple[float, float]  # ε and δ

_NOTHING = (0.0, 0.0)
_TABLES = (
    "CREATE TABLE spent (user TEXT PRIMARY KEY, epsilon REAL NOT NULL, delta REAL NOT NULL)",
    "CREATE TABLE rosters (digest TEXT PRIMARY KEY, name TEXT NOT NULL)",
)
_MASKED_TABLES = (  # format 3 added these
    "CREATE TABLE masked (user TEXT PRIMARY KEY, rho REAL NOT NULL)",
    "CREATE TABLE masks (digest BLOB PRIMARY KEY)",
    "CREATE TABLE conversion (alpha REAL NOT NULL, epsilon REAL NOT NULL, delta REAL NOT NULL)",
)
_SPENT = "SELECT epsilon, delta FROM spent WHERE user = ?"
_ABOUT = ("CREATE TABLE about (format INTEGER)", f"INSERT INTO about VALUES ({FORMAT})")
_CHARGED_DATA = "the data at the last charge"  # a key of `rosters`
_SELF = "this ledger"  # and another
_COUNTED = re.compile(r"([0-9a-f]{32})-\d+")  # a digest of a row, and which of its copies this is

log = logging.getLogger(__name__)


class NodeLedger:
    """`ids` are those of the users who live on the node now, in the order that a server counts.

    `name` is random, and stays while `ids` do. A server knows the node by it after a restart.

    Ids that are made from content cannot always follow a user through a change of the data. So the
    first charge after a change of `ids` or of `edition` assumes the worst: each of several
    identical rows has spent the most that any of them has. If `shifting`, a deletion may also give
    the remaining content new ids, and each new user has spent the most that any who left has.
    """

    def __init__(
        self, path: Path, ids: Sequence[str], *, edition: str = "", shifting: bool = False
    ) -> None:
        self._path, self._ids, self._edition, self._shifting = path, ids, edition, shifting
        roster = hashlib.sha256(json.dumps(list(ids)).encode()).hexdigest()
        with self._locked():
            version = database.opened(path, (*_ABOUT, *_TABLES, *_MASKED_TABLES), FORMAT)
            if version == 1:
                self._migrate()
            if version < FORMAT:
                with database.transaction(path) as file:
                    for statement in (*_MASKED_TABLES, f"UPDATE about SET format = {FORMAT}"):
                        file.execute(statement)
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
            for statement in (*_TABLES, "UPDATE about SET format = 2"):
                file.execute(statement)
            file.executemany("INSERT INTO spent VALUES (?, ?, ?)", rows)
        log.warning("The ledger %s now knows users by id, as today's data has them.", self._path)

    def _follow_change(self) -> None:
        now = hashlib.sha256(json.dumps([sorted(self._ids), self._edition]).encode()).hexdigest()
        with database.transaction(self._path) as file:
            last = file.execute("SELECT name FROM rosters WHERE digest = ?", (_CHARGED_DATA,))
            if last.fetchone() == (now,):
                return
            spent = {user: (e, d) for user, e, d in file.execute("SELECT * FROM spent")}
            most: dict[str, Cost] = {}
            for user, cost in spent.items():
                most[_content(user)] = _larger(cost, most.get(_content(user), _NOTHING))
            # Rows that differed may have traded places, so each pays for the conversion anew.
            unequal = {_content(user) for user in spent if spent[user] != most[_content(user)]}
            file.executemany(
                "DELETE FROM masked WHERE user = ?", [(u,) for u in spent if _content(u) in unequal]
            )
            left = spent.keys() - self._ids if self._shifting else ()
            unknown = functools.reduce(_larger, (spent[user] for user in left), _NOTHING)
            for user in self._ids:
                cost = most.get(_content(user), _NOTHING)
                cost = cost if user in spent else _larger(cost, unknown)
                if cost != spent.get(user, _NOTHING):
                    file.execute("INSERT OR REPLACE INTO spent VALUES (?, ?, ?)", (user, *cost))
            file.execute("INSERT OR REPLACE INTO rosters VALUES (?, ?)", (_CHARGED_DATA, now))

    def spent(self, users: ndarray) -> ndarray:
        """(n, 2): the ε and δ of these users."""
        with database.transaction(self._path) as file:
            rows = [file.execute(_SPENT, (self._ids[u],)).fetchone() or (0, 0) for u in users]
        return np.array(rows, float).reshape(-1, 2)

    def quote(self, users: ndarray, cost: Cost, budget: Cost) -> tuple[ndarray, ndarray]:
        """Those of `users` who can pay `cost`, and the (ε, δ) that each would then have spent."""
        totals = self.spent(users) + cost
        able = (totals <= np.multiply(budget, SLACK)).all(axis=1)
        return users[able], totals[able]

    def spend(self, users: ndarray, cost: Cost, budget: Cost) -> ndarray:
        """Charge the (ε, δ) of `cost` to those of `users` who can pay, on disk, and return them."""
        with self._locked():
            self._follow_change()
            able, totals = self.quote(users, cost, budget)
            rows = zip(able.tolist(), totals.tolist(), strict=True)
            with database.transaction(self._path) as file:
                file.executemany(
                    "INSERT OR REPLACE INTO spent VALUES (?, ?, ?)",
                    ((self._ids[user], *total) for user, total in rows),
                )
        return able

    def spend_masked(
        self, users: ndarray, rho: float, budget: Cost, delta: float, mask: bytes, key: Path
    ) -> ndarray:
        """`spend` for a masked sum that costs `rho`, and record that its `mask` is used.

        The ledger fixes one Rényi order α and `delta` for good, so a server gains nothing by
        adapting its requests. A user's ε grows by αρ, and once by the conversion to (ε, δ).
        """
        with self._locked():
            self._follow_change()
            identity = self._kept(_SELF)
            with database.transaction(self._path) as file:
                if file.execute("SELECT 1 FROM masks WHERE digest = ?", (mask,)).fetchone():
                    raise InputError("This round's masks are used, and a second use would leak.")
                (used,) = file.execute("SELECT COUNT(*) FROM masks").fetchone()
                _count_masks(key, identity, used)  # if that cannot be written, nobody pays
                if not (terms := file.execute("SELECT * FROM conversion").fetchone()):
                    terms = (*concentrated.best_order(budget[0], delta), delta)
                    file.execute("INSERT INTO conversion VALUES (?, ?, ?)", terms)
                alpha, *once = terms
                able = [u for u in users.tolist() if self._pay(file, u, rho, alpha, once, budget)]
                file.execute("INSERT INTO masks VALUES (?)", (mask,))
            _count_masks(key, identity, used + 1)
        return np.array(able, np.int64)

    def _pay(
        self, file: Any, place: int, rho: float, alpha: float, once: list[float], budget: Cost
    ) -> bool:
        user = self._ids[place]
        spent = file.execute(_SPENT, (user,)).fetchone() or _NOTHING
        before = file.execute("SELECT rho FROM masked WHERE user = ?", (user,)).fetchone()
        epsilon = spent[0] + alpha * rho + (0 if before else max(0, once[0]))
        delta = spent[1] + (0 if before else once[1])
        if able := epsilon <= budget[0] * SLACK and delta <= budget[1] * SLACK:
            total = rho + (before[0] if before else 0)
            file.execute("INSERT OR REPLACE INTO spent VALUES (?, ?, ?)", (user, epsilon, delta))
            file.execute("INSERT OR REPLACE INTO masked VALUES (?, ?)", (user, total))
        return able


def _count_masks(key: Path, identity: str, used: int) -> None:
    """A file beside the key says which ledger has recorded its masks, and how many by then."""
    if (path := key.with_name(f"{key.name}.used")).exists():
        ledger, _, count = path.read_text(encoding="utf-8", errors="replace").partition(" ")
        if ledger != identity or not count.strip().isdecimal() or int(count) > used:
            raise InputError(
                f"This ledger has been replaced or restored, and no longer knows every mask of the "
                f"key {key}. Make a new key with fedsim keygen, and give the peers its public key."
            )
    write_text(path, f"{identity} {used}\n")


def _content(user: str) -> str:
    """The same for the ids of identical rows."""
    return f"{found[1]}-0" if (found := _COUNTED.fullmatch(user)) else user


def _larger(first: Cost, second: Cost) -> Cost:
    return max(first[0], second[0]), max(first[1], second[1])
