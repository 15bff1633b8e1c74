"""The SQLite files of ledgers. One that is damaged is refused, and never started afresh."""

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from fedsim.errors import InputError
from fedsim.files import atomic

_UNWRITABLE = ("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_READONLY", "SQLITE_CANTOPEN", "SQLITE_BUSY")


def damaged(path: Path, how: object) -> InputError:
    return InputError(
        f"The ledger {path} is damaged ({how}). Restore it from a backup. Without one, nobody "
        "knows what its users have spent: retire them, and only then move the file away."
    )


@contextmanager
def transaction(
    path: Path, *, durable: bool = True, shown: Path | None = None
) -> Iterator[sqlite3.Connection]:
    """All of the block's changes or none, in a file that exists. `shown` names it in messages."""
    try:
        address = f"{path.absolute().as_uri()}?mode=rw"
        with closing(sqlite3.connect(address, uri=True, isolation_level=None)) as file, file:
            file.execute(f"PRAGMA synchronous = {'EXTRA' if durable else 'OFF'}")
            file.execute("BEGIN")
            yield file
    except sqlite3.Error as error:
        if not getattr(error, "sqlite_errorname", "").startswith(_UNWRITABLE):
            raise damaged(shown or path, error) from error
        raise InputError(
            f"Cannot write the ledger {shown or path}: {error}. Free some space, and make it and "
            "its folder writable. Keep the file: a new one would forget what users have spent."
        ) from error


def opened(path: Path, statements: Iterable[str], newest: int) -> int:
    """The format of the ledger at `path`, which `statements` create if there is no such file."""
    if not path.exists():
        # It appears whole, so an empty file is always a damaged one.
        with atomic(path) as scratch:
            scratch.touch(0o600)
            with transaction(scratch, durable=False, shown=path) as file:
                for statement in statements:
                    file.execute(statement)
    if not path.stat().st_size:
        raise damaged(path, "it is empty")
    with transaction(path) as file:
        (size,) = file.execute("PRAGMA page_size").fetchone()
        (verdict,) = file.execute("PRAGMA quick_check").fetchone()
        about = file.execute("SELECT format FROM about").fetchall()
    if verdict != "ok" or path.stat().st_size % size or len(about) != 1:
        raise damaged(path, "a part of it is missing or garbled")
    if about[0][0] not in range(1, newest + 1):
        raise InputError(f"{path} has ledger format {about[0][0]}. Upgrade fedsim.")
    return about[0][0]
