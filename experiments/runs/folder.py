"""A run's folder: its records, and whether they are those of the run at hand."""

import json
import logging
from collections.abc import Collection
from pathlib import Path
from typing import Any

from fedsim.errors import InputError, refusing
from fedsim.experiments.settings import defaults, flat
from fedsim.files import owner_only, parse_json

FORMAT = 1
RECORD, RESULT, SWEEP = "run.json", "result.json", "sweep.json"
_WORK = (RESULT, "ledger.sqlite", "checkpoint.safetensors", "mean.npy")

# Where and on what a run executes. These may differ when it is continued.
MOVABLE = ("data.root", "data.path", "data.test", "device", "nodes", "engine", "log", "resume")
_FILES = ("input", "init", "data.path", "data.test")
INPUTS, INPUT_TENSORS = "inputs.json", "inputs.safetensors"
GIVEN, USERS = ".given.json", ".users.json"
_FIELDS: dict[str, dict[str, type]] = {  # that readers rely on
    RECORD: {"command": str, "status": str, "settings": dict, "cwd": str},
    SWEEP: {"command": str, "arguments": list, "cwd": str},
    GIVEN: {"digests": dict},
}

log = logging.getLogger(__name__)


def read_json(path: Path) -> dict[str, Any]:
    with refusing(f"{path} cannot be read", "Name a folder of fedsim's."):
        content = parse_json(path.read_text(encoding="utf-8"))
        version = content["format"]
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


def require_same_settings(folder: Path, command: str, settings: dict[str, Any]) -> None:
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
        if now.get("trust") == "secure" or command == "plan":  # each node adds a share of noise
            changed += ["nodes"] * (before["nodes"] != now["nodes"])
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
