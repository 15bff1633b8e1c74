"""What simulated users keep between rounds. The simulation plays their devices' disks.

States travel beside the messages, so that any Ray worker can serve any user, and the strategy never
sees them. They are as secret as the users' data: the file is its owner's alone, and is deleted when
the run ends.
"""

import sqlite3
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Message

from fedsim import protocol
from fedsim.errors import InputError

FORMAT = 1
NAME = "user_states.sqlite"
_LATEST = "SELECT state FROM states WHERE user = ? ORDER BY round DESC LIMIT 1"
_OUTDATED = """DELETE FROM states WHERE round < (
    SELECT MAX(round) FROM states AS later WHERE later.user = states.user AND later.round <= ?)"""


class UserStates:
    """Goes on after round `done`. A user's rows are dropped only once a checkpoint is past them."""

    def __init__(self, folder: Path | None, done: int) -> None:
        self._path, self._saved = folder and folder / NAME, done
        if self._path and not done:
            self._path.unlink(missing_ok=True)
        try:
            if self._path:
                self._path.touch(0o600)
            self._file = sqlite3.connect(self._path or "")  # "" is a temporary file
            if not done:
                self._file.executescript(
                    "CREATE TABLE states (user TEXT, round INT, state BLOB, PRIMARY KEY (user, "
                    f"round)); PRAGMA user_version = {FORMAT}"
                )
            self._file.execute("PRAGMA secure_delete = ON")
            if self._file.execute("PRAGMA user_version").fetchone() != (FORMAT,):
                raise sqlite3.DatabaseError(f"it is not of format {FORMAT}")
            self._file.execute("DELETE FROM states WHERE round > ?", (done,))
        except (OSError, sqlite3.Error) as error:
            raise InputError(
                f"{self._path}, with the users' own state, is missing or damaged ({error}). "
                "Restore it to resume."
            ) from error

    def of(self, users: Iterable[str]) -> dict[str, Any]:
        """The latest state of each of these users who has one, as safetensors."""
        found = {user: self._file.execute(_LATEST, (user,)).fetchone() for user in users}
        return {user: row[0] for user, row in found.items() if row}

    def attach(self, request: Message) -> None:
        """Add the states of the users whom `request` asks for."""
        told: Any = protocol.record(request.content, protocol.REQUEST, ConfigRecord)
        places = protocol.record(request.content, protocol.USERS, ArrayRecord)[protocol.USERS]
        users = map(str, told["first-user"] + places.numpy())
        request.content[protocol.STATES] = ConfigRecord(self.of(users))

    def detach(self, replies: Iterable[Message], number: int) -> Iterator[Message]:
        for reply in replies:
            states: Any = reply.content.pop(protocol.STATES, {}) if reply.has_content() else {}
            rows = ((user, number, state) for user, state in states.items())
            self._file.executemany("INSERT OR REPLACE INTO states VALUES (?, ?, ?)", rows)
            yield reply

    def save(self, number: int) -> None:
        """Call it before the checkpoint of round `number` is written."""
        self._file.execute(_OUTDATED, (self._saved,))
        self._file.commit()
        self._saved = number

    def close(self) -> None:
        self._file.close()
