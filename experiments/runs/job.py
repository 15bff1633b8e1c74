"""Runs one command in one folder: from the start, from where it stopped, or not again."""

import importlib.metadata
import logging
import os
import platform
import shutil
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from fedsim.errors import FedsimError, InputError
from fedsim.experiments.runs.folder import (
    FORMAT,
    GIVEN,
    RECORD,
    RESULT,
    USERS,
    has_work,
    read_json,
    require_same_settings,
)
from fedsim.files import write_json, write_text, writing

_HANDLE_USERS_DATA = ("fedsim.data", "fedsim.clients", "fedsim.experiments.engines")
_PACKAGES = ("fedsim", "dp-accounting", "flwr", "hydra-core", "numba", "numpy", "scipy", "torch")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    """`config` is the command's dataclass of settings. Without a `folder` nothing is written."""

    command: str
    config: Any
    folder: Path | None
    cwd: Path  # where its own modules are
    default_seed: bool = False  # nobody chose the seed
    named: list[str] = field(default_factory=list)  # the keys that the caller gave
    files: dict[str, str] = field(default_factory=dict)  # the launcher's own record
    keep_refused: bool = False  # where the folder is the only place to read of a refusal


def execute(
    job: Job,
    work: Callable[[], dict[str, Any]],
    reuse: Callable[[Path, dict[str, Any]], None] = lambda folder, result: None,
) -> dict[str, Any]:
    """The result of `work`; or the folder's finished one, unless `reuse` raises."""

    def result() -> dict[str, Any]:
        found = {"format": FORMAT, "command": job.command, **work()}
        installed = {name: importlib.metadata.version(name) for name in _PACKAGES}
        return found | {"versions": {"python": platform.python_version(), **installed}}

    with importing_from(job.cwd):
        if (folder := job.folder) is None:
            return result()
        with _claim(job, folder):
            if (folder / RESULT).exists():
                reuse(folder, found := read_json(folder / RESULT))
                log.info(
                    "Nothing was run: %s holds the finished run of these settings. If your code "
                    "has changed, choose another folder.", folder,
                )  # fmt: skip
            else:
                with _recording(job, folder):
                    write_json(folder / RESULT, found := result())
    return found


@contextmanager
def importing_from(folder: Path) -> Iterator[None]:
    """Let a `_target_` name a module in `folder`. It comes last, so it shadows nothing."""
    sys.path.append(entry := str(folder))
    try:
        yield
    finally:
        with suppress(ValueError):
            del sys.path[-1 - sys.path[::-1].index(entry)]


def missing_parents(folder: Path) -> list[Path]:
    """`folder` and the folders above it that do not exist yet, the innermost first."""
    return [path for path in (folder, *folder.parents) if not os.path.lexists(path)]


def remove_empty(folders: list[Path]) -> None:
    with suppress(OSError):
        for folder in folders:
            folder.rmdir()


@contextmanager
def _claim(job: Job, folder: Path) -> Iterator[None]:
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
        require_same_settings(folder, job.command, asdict(job.config))
        for leftover in folder.glob(".*.partial.*"):
            leftover.unlink()
        try:
            yield
        except InputError:
            if not job.keep_refused and not has_work(folder):
                ours = (RECORD, GIVEN, USERS, ".lock", ".hydra", f"{job.command}.log")
                with suppress(OSError):
                    for path in {x for x in folder.iterdir() if x.name in ours} - before:
                        shutil.rmtree(path) if path.is_dir() else path.unlink()
                remove_empty(made)
            raise


class _Log(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk will stop the run with a message of its own, at the next file that counts."""


def _for_everyone(error: BaseException, log_name: str) -> str:
    """The error for run.json, unless it may quote a user's label, id or value."""
    cause: BaseException | None = error
    while isinstance(cause, FedsimError | OSError):
        frames = traceback.walk_tb(cause.__traceback__)
        if any(f.f_globals.get("__name__", "").startswith(_HANDLE_USERS_DATA) for f, _ in frames):
            break
        if (cause := cause.__cause__) is None:
            return str(error) if isinstance(error, FedsimError) else repr(error)
    return f"{type(error).__name__}. The cause is in {log_name}, as it may quote users' data."


@contextmanager
def _recording(job: Job, folder: Path) -> Iterator[None]:
    """Keep run.json and the log up to date. A killed run stays "running"."""

    def record(status: str, error: str | None = None) -> None:
        state = {"format": FORMAT, "command": job.command, "status": status, "error": error}
        about = {"cwd": str(job.cwd), "default_seed": job.default_seed}
        write_json(folder / RECORD, state | about | {"settings": asdict(job.config)})

    for name, text in job.files.items():
        with writing(folder / name):
            (folder / name).parent.mkdir(exist_ok=True)
        write_text(folder / name, text)
    record("running")
    logger, path = logging.getLogger("fedsim"), folder / f"{job.command}.log"
    with writing(path):
        path.touch(0o600)  # warnings quote labels and ids
        with suppress(OSError):  # an earlier release made it
            path.chmod(0o600)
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
            record("failed", _for_everyone(error, path.name))
            traceback.print_exception(error, file=handler.stream)
        raise
    else:
        record("finished")
        (folder / USERS).unlink(missing_ok=True)
    finally:
        logger.removeHandler(handler)
        with suppress(OSError):
            handler.close()
