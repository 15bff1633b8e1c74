"""A run's folder: who may write to it, and the record of how far the run has come."""

import json
import logging
import os
import shutil
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from fedsim.errors import FedsimError, InputError
from fedsim.files import atomic, write_json, writing

FORMAT = 1
RECORD, RESULT = "run.json", "result.json"
_WORK = (RESULT, "ledger.sqlite", "checkpoint.safetensors", "mean.npy")

# Where and on what a run executes. These may differ when it is continued.
MOVABLE = ("data.root", "data.path", "data.test", "device", "nodes", "engine", "log", "resume")
_INPUTS = ("input", "init", "data.path", "data.test")
GIVEN = ".given.json"
# What runs did before these keys existed.
_ONCE_IMPLIED = {
    "task.name": "classification",
    "encoder": None,
    "local.prox": 0,
    "trust": "local",
    "total_epsilon": None,
    "noise_multiplier": None,
    "noise_cohort": None,
    "adjacency": "replace",
    "sampling": "epochs",
}


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        version = content["format"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} cannot be read ({error}). Name a folder of fedsim's.") from error
    if version != FORMAT:
        raise InputError(f"{path} has format {version}, not {FORMAT}. Upgrade fedsim.")
    return content


def _flat(settings: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat = {}
    for key, value in settings.items():
        name = f"{prefix}{key}"
        flat.update(_flat(value, f"{name}.") if isinstance(value, dict) else {name: value})
    return flat


def has_work(folder: Path) -> bool:
    return any((folder / name).exists() for name in _WORK)


def is_movable(key: str) -> bool:
    return key in MOVABLE or key.partition(".")[0] in MOVABLE


def _refuse_another_run(folder: Path, command: str, settings: dict[str, Any]) -> None:
    if not has_work(folder):
        return
    record = read_json(folder / RECORD)
    before, now = _flat(record["settings"]), _flat(settings)
    # A key that a later release added is no difference. One that the user added is.
    before |= {key: before.get(key) for key in now if key.startswith(("mechanism.", "model."))}
    before |= {
        key: value for key, value in _ONCE_IMPLIED.items() if key in now and key not in before
    }
    changed = [
        key
        for key in before
        if before[key] != now.get(key) and (key in _INPUTS or not is_movable(key))
    ]
    if settings.get("resume"):
        changed = [key for key in changed if not is_movable(key)]
    elif (folder / RESULT).exists():
        finished = (folder / RESULT).stat().st_mtime
        files = {key: Path(now[key]) for key in _INPUTS if now.get(key)}
        changed += [
            f"the content of {key}" for key, file in files.items() if _last_change(file) > finished
        ]
    if changed or record["command"] != command:
        raise InputError(
            f"{folder} holds another run (it differs in {', '.join(changed[:5]) or 'command'}). "
            "Choose another folder, or continue that run with resume=."
        )


def _last_change(path: Path) -> float:
    inside = path.rglob("*") if path.is_dir() else [path]
    return max((file.stat().st_mtime for file in inside if file.exists()), default=0)


def require_same_objects(folder: Path, digests: dict[str, str]) -> None:
    """Settings cannot describe a model or data from Python, so the folder keeps their digests."""
    path = folder / GIVEN
    if not has_work(folder):
        path.unlink(missing_ok=True)
        if digests:
            with atomic(path) as scratch:
                scratch.touch(0o600)  # a digest of private data can confirm a guess at it
                scratch.write_text(json.dumps({"format": FORMAT, "digests": digests}))
        return
    before = read_json(path)["digests"] if path.exists() else {}
    if before and not digests:
        raise InputError(
            f"The run in {folder} was given its {' and '.join(before)} from Python. To go on, "
            "call fedsim.train again with the same arguments."
        )
    if changed := [key for key in before | digests if before.get(key) != digests.get(key)]:
        raise InputError(
            f"{folder} holds a run with another {' and '.join(changed)}. Choose another folder, "
            "or pass the same as before."
        )


def missing_parents(folder: Path) -> list[Path]:
    """`folder` and the folders above it that do not exist yet, the innermost first."""
    return [path for path in (folder, *folder.parents) if not os.path.lexists(path)]


def remove_empty(folders: list[Path]) -> None:
    with suppress(OSError):
        for folder in folders:
            folder.rmdir()


@contextmanager
def claim(
    folder: Path, command: str, settings: dict[str, Any], *, keep_refused: bool = False
) -> Iterator[None]:
    """Hold the folder against other processes, unless it has the work of different settings.

    A run that is refused before it has done anything takes back what it wrote.
    """
    made = missing_parents(folder)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        before = set(folder.iterdir())
        try:
            lock = FileLock(folder / ".lock").acquire(timeout=0)
        except Timeout:
            raise InputError(f"Another process is running in {folder}. Wait, or stop it.") from None
    with lock:
        _refuse_another_run(folder, command, settings)
        for leftover in folder.glob(".*.partial.*"):
            leftover.unlink()
        try:
            yield
        except InputError:
            if not keep_refused and not has_work(folder):
                ours = {folder / n for n in (RECORD, GIVEN, ".lock", ".hydra", f"{command}.log")}
                with suppress(OSError):
                    for path in ours.intersection(folder.iterdir()) - before:
                        shutil.rmtree(path) if path.is_dir() else path.unlink()
                remove_empty(made)
            raise


class _Log(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk will stop the run with a message of its own, at the next file that counts."""


@contextmanager
def recording(folder: Path, command: str, settings: dict[str, Any], cwd: Path) -> Iterator[None]:
    """Keep run.json and the log up to date. A killed run stays "running"."""

    def record(status: str, error: str | None = None) -> None:
        content = {"command": command, "status": status, "error": error, "cwd": str(cwd)}
        write_json(folder / RECORD, {"format": FORMAT, **content, "settings": settings})

    record("running")
    logger, path = logging.getLogger("fedsim"), folder / f"{command}.log"
    with writing(path):
        handler = _Log(path, encoding="utf-8", errors="backslashreplace")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    logger.addHandler(handler)
    try:
        yield
    except KeyboardInterrupt:
        with suppress(OSError):
            record("stopped")
        raise
    except (Exception, SystemExit) as error:
        with suppress(OSError):  # the first error is the one to tell of
            record("failed", str(error) if isinstance(error, FedsimError) else repr(error))
            traceback.print_exception(error, file=handler.stream)
        raise
    else:
        record("finished")
    finally:
        logger.removeHandler(handler)
        with suppress(OSError):
            handler.close()
