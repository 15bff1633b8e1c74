"""A run's folder: who may write to it, and the record of how far the run has come."""

import json
import logging
import os
import shutil
import traceback
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from fedsim.errors import FedsimError, InputError
from fedsim.experiments.settings import defaults, flat
from fedsim.files import owner_only, parse_json, write_json, writing

FORMAT = 1
RECORD, RESULT = "run.json", "result.json"
_WORK = (RESULT, "ledger.sqlite", "checkpoint.safetensors", "mean.npy")

# Where and on what a run executes. These may differ when it is continued.
MOVABLE = ("data.root", "data.path", "data.test", "device", "nodes", "engine", "log", "resume")
_FILES = ("input", "init", "data.path", "data.test")
INPUTS, INPUT_TENSORS = "inputs.json", "inputs.safetensors"
GIVEN, USERS = ".given.json", ".users.json"
_HANDLE_USERS_DATA = ("fedsim.data", "fedsim.clients", "fedsim.experiments.engines")
_FIELDS = {  # that readers rely on
    RECORD: {"command": str, "status": str, "settings": dict, "cwd": str},
    "sweep.json": {"command": str, "arguments": list, "cwd": str},
    GIVEN: {"digests": dict},
}

log = logging.getLogger(__name__)


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = parse_json(path.read_text(encoding="utf-8"))
        version = content["format"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} cannot be read ({error}). Name a folder of fedsim's.") from error
    if version != FORMAT:
        raise InputError(f"{path} has format {version}, not {FORMAT}. Upgrade fedsim.")
    for name, kind in _FIELDS.get(path.name, {}).items():
        if not isinstance(content.get(name), kind):
            raise InputError(f"{path} is damaged: it has no usable {name}. Restore it.")
    return content


def _write_digests(path: Path, **content: Any) -> None:
    with owner_only(path) as scratch:  # a digest of private data can confirm a guess at it
        scratch.write_text(json.dumps({"format": FORMAT, **content}))


def read_record(folder: Path) -> dict[str, Any]:
    """The content of run.json. Runs from before `data.reading` had the first rules."""
    record = read_json(folder / RECORD)
    if isinstance(source := record["settings"].get("data"), dict):
        source.setdefault("reading", 1)
    return record


def has_work(folder: Path) -> bool:
    return any((folder / name).exists() for name in _WORK)


def is_movable(key: str) -> bool:
    return key in MOVABLE or key.partition(".")[0] in MOVABLE


def _refuse_another_run(folder: Path, command: str, settings: dict[str, Any]) -> None:
    if not has_work(folder):
        return
    record = read_record(folder)
    before, now = defaults(command) | flat(record["settings"]), flat(settings)
    changed = [
        key
        for key in before | now
        if before.get(key) != now.get(key) and (key in _FILES or not is_movable(key))
    ]
    if settings.get("resume"):
        changed = [key for key in changed if not is_movable(key)]
    elif (folder / RESULT).exists():
        finished = (folder / RESULT).stat().st_mtime
        files = {key: Path(now[key]) for key in _FILES if now.get(key)}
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


def require_same_objects(
    folder: Path,
    digests: dict[str, str],
    fingerprints: dict[str, str | None] | None = None,
    settled: Collection[str] = (),
) -> None:
    """Settings cannot describe objects from Python, so the folder keeps their digests.

    Earlier releases kept no `fingerprints`. For their runs the digests decide on what is `settled`.
    """
    path, fingerprints = folder / GIVEN, fingerprints or {}
    if not has_work(folder):
        path.unlink(missing_ok=True)
        if digests or fingerprints:
            _write_digests(path, digests=digests, fingerprints=fingerprints)
        return
    stored = read_json(path) if path.exists() else {"digests": {}}
    before = stored["digests"]
    earlier = stored.get("fingerprints")
    if not isinstance(earlier, dict):
        earlier = {name: now if name in settled else None for name, now in fingerprints.items()}
    if (before or earlier) and not (digests or fingerprints):
        raise InputError(
            f"The run in {folder} was given its {' and '.join(before | earlier)} from Python. To "
            "go on, call fedsim.train again with the same arguments."
        )
    pairs = {k: (earlier.get(k, ""), fingerprints.get(k, "")) for k in earlier | fingerprints}
    unknown = " and ".join(name for name, pair in pairs.items() if None in pair)
    changed = [name for name in before | digests if before.get(name) != digests.get(name)]
    changed += [name for name, (old, new) in pairs.items() if None not in (old, new) and old != new]
    if changed:
        raise InputError(
            f"{folder} holds a run with another {' and '.join(dict.fromkeys(changed))}. Choose "
            "another folder, or pass the same as before."
        )
    if unknown and (folder / RESULT).exists():
        raise InputError(
            f"{folder} holds a finished run, whose {unknown} cannot be shown to be this call's. "
            "Choose another folder to train, or open that run with fedsim.load."
        )
    if unknown:
        log.warning("The run in %s goes on, but its %s cannot be checked.", folder, unknown)


def require_same_users(folder: Path, digest: str) -> None:
    """The ledger knows users by their place in the data, so a run goes on only with that data."""
    path, begun = folder / USERS, has_work(folder)
    if begun and path.exists():
        if read_json(path).get("digest") != digest:
            raise InputError(
                f"The training data is not what the run in {folder} began with: it was edited or "
                "reordered. Some users would then report twice, and pass their ε. Restore the data."
            )
        return
    if begun:
        log.warning(
            "The run in %s has no record of its users. Its ε holds only if the training data is "
            "what it began with, in the same order.", folder,
        )  # fmt: skip
    _write_digests(path, digest=digest)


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
                ours = {
                    folder / n for n in (RECORD, GIVEN, USERS, ".lock", ".hydra", f"{command}.log")
                }
                with suppress(OSError):
                    for path in ours.intersection(folder.iterdir()) - before:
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
def recording(folder: Path, command: str, about: dict[str, Any]) -> Iterator[None]:
    """Keep run.json, with the fields in `about`, and the log. A killed run stays "running"."""

    def record(status: str, error: str | None = None) -> None:
        content = {"command": command, "status": status, "error": error}
        write_json(folder / RECORD, {"format": FORMAT, **content, **about})

    record("running")
    logger, path = logging.getLogger("fedsim"), folder / f"{command}.log"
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
