"""Find and read run folders. One that cannot be used is reported and never stops the rest."""

import csv
import json
import math
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeGuard

from fedsim.errors import InputError
from fedsim.experiments.runs.folder import FORMAT, GIVEN

COMMANDS = ("train", "estimate", "privacy", "audit")
# In the order of what they ask of users.
TRUSTS = {
    "local": "each user adds the noise, and trusts nobody",
    "shuffle": "each user adds the noise, and trusts a shuffler to hide who sent what",
    "central": "users only clip their updates, and trust the server to add the noise",
}

_NUMBERS = (
    "accuracy", "validation_accuracy", "mse", "mse_expected", "ratio_to_optimum", "report_bytes",
    "client_seconds", "server_seconds", "seconds_per_round", "rounds", "epsilon_per_report",
    "epsilon_total", "delta_total", "epsilon_shuffled", "epsilon_lower", "noise_multiplier",
)  # fmt: skip
_WORDS = ("task", "objective", "trust", "adjacency")
_UNFINISHED = {
    "running": ("unfinished", "still running, or killed"),
    "stopped": ("stopped", "stopped before the end"),
    "failed": ("failed", "no cause was recorded"),
}


@dataclass(frozen=True)
class Run:
    """A finished run. `settings` is flat, with dotted keys such as `optimizer.lr`.

    `given` has the digests of objects from Python. They can confirm a guess at private data, so
    they are compared and never shown.
    """

    folder: Path
    command: str
    settings: dict[str, Any]
    result: dict[str, Any]
    finished_at: float
    given: dict[str, str] = field(default_factory=dict, repr=False)


@dataclass(frozen=True)
class Omission:
    """A folder that is in no average, and why."""

    folder: Path
    status: str
    reason: str


def find_runs(folders: Iterable[Path]) -> tuple[list[Run], list[Omission]]:
    """Read every run at or below `folders`, each once however many paths lead to it."""
    runs: list[Run] = []
    omissions: list[Omission] = []

    def unreadable(error: OSError) -> None:
        omissions.append(Omission(Path(error.filename), "unreadable", str(error.strerror)))

    seen: set[Path] = set()
    for top in folders:
        for name, children, files in os.walk(top, onerror=unreadable, followlinks=True):
            folder = Path(name)
            if (real := folder.resolve()) in seen:
                children.clear()
                continue
            seen.add(real)
            started = "run.json" in files or ("result.json" in files and ".hydra" in children)
            children[:] = sorted(child for child in children if not child.startswith("."))
            if not started:
                continue
            found = read_run(folder)
            if isinstance(found, Run):
                runs.append(found)
            else:
                omissions.append(found)
    return runs, omissions


def read_run(folder: Path) -> Run | Omission:
    try:
        record = read_record(folder)
        status = str(record.get("status"))
        if status in _UNFINISHED and not (folder / "result.json").exists():
            label, reason = _UNFINISHED[status]
            return Omission(folder, label, str(record.get("error") or reason))
        result = _read_json(folder / "result.json")
        _check_result(record["command"], result)
        finished_at = (folder / "result.json").stat().st_mtime
        given = _read_digests(folder / GIVEN)
    except (InputError, OSError) as error:
        return Omission(folder, "unreadable", str(error))
    return Run(folder, record["command"], record["settings"], result, finished_at, given)


def read_record(folder: Path) -> dict[str, Any]:
    """The content of `run.json`, with its settings made flat."""
    record = _read_json(folder / "run.json")
    if record.get("command") not in COMMANDS or not isinstance(record.get("settings"), dict):
        raise InputError("run.json is damaged: it lacks the command or the settings")
    return record | {"settings": dict(flatten(record["settings"]))}


def read_curves(folder: Path) -> dict[str, dict[float, float]]:
    """Each column of `metrics.csv` by epoch, on the rounds that have it."""
    try:
        text = (folder / "metrics.csv").read_text(encoding="utf-8-sig")
        # A kill can tear the last line in the middle of a number.
        table = csv.DictReader(text[: text.rfind("\n") + 1].splitlines())
        rows = [(float(row["epoch"]), row) for row in table]
        curves = {
            name: [(epoch, float(row[name])) for epoch, row in rows if row[name]]
            for name in table.fieldnames or ()
        }
    except OSError as error:
        raise InputError(f"metrics.csv cannot be read: {error.strerror}") from error
    except (ValueError, KeyError, TypeError, csv.Error) as error:
        raise InputError("metrics.csv is damaged: it lacks epochs or numbers") from error
    return {
        name: {x: y for x, y in curve if is_number(x) and is_number(y)}
        for name, curve in curves.items()
    }


def is_number(value: object) -> TypeGuard[float]:
    """Whether `value` is a real number small enough to average and to plot."""
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e150


def _read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path.name} cannot be read: {error.strerror}") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path.name} is damaged: it is not JSON") from error
    version = content.get("format") if isinstance(content, dict) else None
    if is_number(version) and version > FORMAT:
        raise InputError(f"{path.name} has format {version}: upgrade fedsim to read it")
    if version != FORMAT:
        raise InputError(f"{path.name} is damaged: it has no known format")
    return content


def _read_digests(path: Path) -> dict[str, str]:
    digests = _read_json(path).get("digests") if path.exists() else {}
    if not isinstance(digests, dict):
        raise InputError(f"{path.name} is damaged: it has no digests")
    return {name: str(digest) for name, digest in digests.items()}


def _check_result(command: str, result: dict[str, Any]) -> None:
    wrong = [key for key in _NUMBERS if not (result.get(key) is None or is_number(result[key]))]
    wrong += [key for key in _WORDS if not isinstance(result.get(key, ""), str)]
    if not isinstance(result.get("mechanism"), str):
        wrong.append("mechanism")
    if "trust" not in wrong and result.get("trust", "local") not in TRUSTS:
        wrong.append("trust")
    for key in ("metrics", "server_only"):
        names = result.get(key, [])
        if not (isinstance(names, list) and all(isinstance(name, str) for name in names)):
            wrong.append(key)
    bounds = result.get("mse_interval") if command == "estimate" else None
    if bounds is not None and not (
        isinstance(bounds, list) and len(bounds) == 2 and all(map(is_number, bounds))
    ):
        wrong.append("mse_interval")
    outcomes = {"train": ("accuracy", "validation_accuracy"), "estimate": ("mse",)}.get(command)
    # A result that lists its metrics may leave any of them undefined, as when a run diverges.
    if outcomes and not result.get("metrics") and all(result.get(key) is None for key in outcomes):
        wrong.append(outcomes[0])
    if wrong:
        raise InputError(f"result.json is damaged: no usable {', '.join(wrong)}")


def flatten(settings: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Dotted keys with hashable values."""
    for key, value in settings.items():
        if isinstance(value, dict):
            yield from flatten(value, f"{prefix}{key}.")
        elif isinstance(value, list) or (isinstance(value, float) and not math.isfinite(value)):
            yield prefix + key, json.dumps(value)
        else:
            yield prefix + key, value
