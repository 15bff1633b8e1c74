"""Find and read run folders. One that cannot be used is reported and never stops the rest."""

import csv
import json
import math
import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeGuard

from fedsim.errors import InputError
from fedsim.experiments.runs.folder import FORMAT, GIVEN
from fedsim.experiments.settings import flat
from fedsim.files import parse_json
from fedsim.privacy.trust import TRUSTS

COMMANDS = {
    "train": "Training",
    "estimate": "Mean estimation",
    "privacy": "Privacy guarantees",
    "audit": "Privacy audits",
}
_UNFINISHED = {
    "running": ("unfinished", "still running, or killed"),
    "stopped": ("stopped", "stopped before the end"),
    "failed": ("failed", "no cause was recorded"),
}
# The fields of result.json that are used without a further check, where it has them.
_TYPES = {"objective": str, "trust": str, "metrics": list, "server_only": list, "objects": dict}


@dataclass(frozen=True)
class Run:
    """A finished run. `settings` is flat, with dotted keys such as `optimizer.lr`.

    The `digests` of objects from Python can confirm a guess at private data, so they are compared
    and never shown.
    """

    folder: Path
    command: str
    settings: dict[str, Any]
    result: dict[str, Any]
    finished_at: float = 0
    digests: dict[str, Any] = field(default_factory=dict, repr=False)


@dataclass(frozen=True)
class Omission:
    """A folder that is in no average, and why. `status` is a word or two, such as "failed"."""

    folder: Path
    status: str
    reason: str


def find_runs(folders: Iterable[Path]) -> tuple[list[Run], list[Omission]]:
    """Read every run at or below `folders`, each once however many paths lead to it."""
    found: list[Run | Omission] = []
    seen: set[Path] = set()

    def unreadable(error: OSError) -> None:
        found.append(Omission(Path(error.filename), "unreadable", str(error.strerror)))

    for top in folders:
        for name, children, files in os.walk(top, onerror=unreadable, followlinks=True):
            if (real := Path(name).resolve()) in seen:
                children.clear()
                continue
            seen.add(real)
            if "run.json" in files or ("result.json" in files and ".hydra" in children):
                found.append(read_run(Path(name)))
            children[:] = sorted(child for child in children if not child.startswith("."))
    return [r for r in found if isinstance(r, Run)], [o for o in found if isinstance(o, Omission)]


def read_run(folder: Path) -> Run | Omission:
    try:
        record, path = read_record(folder), folder / "result.json"
        if (status := str(record.get("status"))) in _UNFINISHED and not path.exists():
            label, reason = _UNFINISHED[status]
            return Omission(folder, label, str(record.get("error") or reason))
        result = _read_json(path, mechanism=str)
        _check_result(record["command"], result)
        given = _read_json(folder / GIVEN, digests=dict) if (folder / GIVEN).exists() else {}
        rest = result, path.stat().st_mtime, given.get("digests", {})
    except (InputError, OSError) as error:
        return Omission(folder, "unreadable", str(error))
    return Run(folder, record["command"], record["settings"], *rest)


def read_record(folder: Path) -> dict[str, Any]:
    """The content of `run.json`, with its settings made flat."""
    record = _read_json(folder / "run.json", command=str, settings=dict)
    if record["command"] not in COMMANDS:
        raise InputError("run.json is damaged: it has no known command")
    return record | {"settings": {k: _hashable(v) for k, v in flat(record["settings"]).items()}}


def read_curve(folder: Path, name: str) -> dict[float, float]:
    """A column of `metrics.csv` by epoch, on the rounds that have it."""
    try:
        text = (folder / "metrics.csv").read_text(encoding="utf-8-sig")
        # A kill can tear the last line in the middle of a number.
        rows = csv.DictReader(text[: text.rfind("\n") + 1].splitlines())
        curve = [(float(row["epoch"]), float(row.get(name) or "nan")) for row in rows]
    except (OSError, ValueError, KeyError, TypeError, csv.Error) as error:
        raise InputError(f"{folder / 'metrics.csv'} is missing or damaged.") from error
    return {x: y for x, y in curve if is_number(x) and is_number(y)}


def is_number(value: object) -> TypeGuard[float]:
    """Whether `value` is a real number small enough to average and to plot."""
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e150


def _read_json(path: Path, **required: type) -> dict[str, Any]:
    try:
        content = parse_json(path.read_text(encoding="utf-8-sig"))
    except ValueError as error:
        raise InputError(f"{path.name} is damaged: it is not JSON") from error
    version = content.get("format") if isinstance(content, dict) else None
    if is_number(version) and version > FORMAT:
        raise InputError(f"{path.name} has format {version}: upgrade fedsim to read it")
    if version != FORMAT or not all(isinstance(content.get(k), t) for k, t in required.items()):
        raise InputError(f"{path.name} is damaged: it lacks its format, {' or '.join(required)}")
    return content


def _check_result(command: str, result: dict[str, Any]) -> None:
    wrong = [key for key, kind in _TYPES.items() if not isinstance(result.get(key, kind()), kind)]
    outcomes = {"train": ("accuracy", "validation_accuracy"), "estimate": ("mse",)}.get(command)
    # A result that lists its metrics may leave any of them undefined, as when a run diverges.
    if (
        outcomes
        and not result.get("metrics")
        and not any(map(is_number, map(result.get, outcomes)))
    ):
        wrong.append(outcomes[0])
    if wrong:
        raise InputError(f"result.json is damaged: no usable {', '.join(wrong)}")
    if "trust" in result and result["trust"] not in TRUSTS:
        raise InputError(f"result.json has trust={result['trust']}: upgrade fedsim to read it")


def _hashable(value: Any) -> Any:
    odd = isinstance(value, list) or (isinstance(value, float) and not math.isfinite(value))
    return json.dumps(value) if odd else value
