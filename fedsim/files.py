"""Files that appear whole or not at all, and failed writes that say what to do."""

import errno
import json
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from fedsim.errors import FedsimError

_CURES = {
    errno.ENOSPC: "Free some space",
    errno.EDQUOT: "Free some of your quota",
    errno.EFBIG: "Raise the limit on a file's size (ulimit -f)",
}

_DEEPEST = 100  # lists and objects in JSON, so that no code that walks them runs out of stack


class WriteError(FedsimError, OSError):
    def __str__(self) -> str:
        cure = _CURES.get(self.errno or 0, "Make the folder writable")
        return f"Cannot write {self.filename}: {self.strerror}. {cure}, or choose another folder."


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Name `path`, the cause and the cure if the block cannot write it."""
    try:
        yield
    except WriteError:
        raise
    except OSError as error:
        raise WriteError(error.errno, error.strerror or str(error), str(path)) from error


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path, with the same suffix, that replaces `path` if the block succeeds."""
    scratch = path.with_name(f".{path.stem}.{secrets.token_hex(4)}.partial{path.suffix}")
    try:
        with writing(path):
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            scratch.replace(path)
    finally:
        with suppress(OSError):
            scratch.unlink()


@contextmanager
def owner_only(path: Path) -> Iterator[Path]:
    """Like `atomic`, for a file that other accounts may not read."""
    with atomic(path) as scratch:
        scratch.touch(0o600, exist_ok=False)
        yield scratch


def parse_json(text: str | bytes) -> Any:
    """`json.loads`, which also raises ValueError for absurdly deep nesting."""
    with suppress(RecursionError):
        level = [content := json.loads(text)]
        for _ in range(_DEEPEST):
            if not (nodes := [node for node in level if isinstance(node, dict | list)]):
                return content
            level = [x for node in nodes for x in (node.values() if type(node) is dict else node)]
    raise ValueError("it is nested too deeply")


def write_text(path: Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def write_json(path: Path, content: Any) -> None:
    """Write strict JSON: NaN and infinity raise ValueError."""
    write_text(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


def folder_named(name: object) -> Path | None:
    """The folder that `name` stands for. None for anything else, such as a name on the hub."""
    if not isinstance(name, str) or not name:
        return None
    path = os.path.expanduser(name)  # noqa: PTH111 (pathlib raises for an odd or overlong name)
    return Path(path).absolute() if os.path.isdir(path) else None  # noqa: PTH112
