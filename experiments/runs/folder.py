"""A run's folder: who may write to it, and the record of how far the run has come."""

import json
import logging
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from fedsim.errors import FedsimError, InputError
from fedsim.files import write_json

FORMAT = 1
RECORD, RESULT = "run.json", "result.json"
_WORK = (RESULT, "ledger.sqlite", "checkpoint.safetensors", "mean.npy")

# Where and on what a run executes. These may differ when it is continued.
MOVABLE = ("data.root", "data.path", "device", "nodes", "engine", "resume")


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
    changed = [
        key
        for key in before
        if before[key] != now.get(key) and (key == "data.path" or not is_movable(key))
    ]
    if settings.get("resume"):
        changed = [key for key in changed if not is_movable(key)]
    elif (folder / RESULT).exists():
        finished = (folder / RESULT).stat().st_mtime
        files = {key: Path(now[key]) for key in ("input", "init", "data.path") if now.get(key)}
        changed += [
            f"the content of {key}"
            for key, file in files.items()
            if file.exists() and file.stat().st_mtime > finished
        ]
    if changed or record["command"] != command:
        raise InputError(
            f"{folder} holds another run (it differs in {', '.join(changed[:5]) or 'command'}). "
            "Choose another folder, or continue that run with resume=."
        )


@contextmanager
def claim(folder: Path, command: str, settings: dict[str, Any]) -> Iterator[None]:
    """Hold the folder against other processes, unless it has the work of different settings."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / ".lock").acquire(timeout=0)
    except Timeout:
        raise InputError(f"Another process is running in {folder}. Wait, or stop it.") from None
    except OSError as error:
        raise InputError(f"{folder} cannot be written ({error}). Set hydra.run.dir.") from error
    with lock:
        _refuse_another_run(folder, command, settings)
        for leftover in folder.glob(".*.partial.*"):
            leftover.unlink()
        yield


@contextmanager
def recording(folder: Path, command: str, settings: dict[str, Any], cwd: Path) -> Iterator[None]:
    """Keep run.json and the log up to date. A killed run stays "running"."""

    def record(status: str, error: str | None = None) -> None:
        content = {"command": command, "status": status, "error": error, "cwd": str(cwd)}
        write_json(folder / RECORD, {"format": FORMAT, **content, "settings": settings})

    record("running")
    logger = logging.getLogger("fedsim")
    handler = logging.FileHandler(folder / f"{command}.log", encoding="utf-8")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    logger.addHandler(handler)
    try:
        yield
    except KeyboardInterrupt:
        record("stopped")
        raise
    except (Exception, SystemExit) as error:
        record("failed", str(error) if isinstance(error, FedsimError) else repr(error))
        with (folder / f"{command}.log").open("a", encoding="utf-8") as file:
            traceback.print_exception(error, file=file)
        raise
    else:
        record("finished")
    finally:
        logger.removeHandler(handler)
        handler.close()
