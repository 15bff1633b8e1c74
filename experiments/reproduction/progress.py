"""What a reproduction's folder holds so far: finished runs, and why others are missing."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

from fedsim.errors import InputError
from fedsim.experiments.comparison.runs import Run, read_run
from fedsim.experiments.reproduction.plan import Point
from fedsim.files import write_json

FORMAT = 1


@dataclass(frozen=True)
class Gap:
    """Why a point has no result. `status` is a word or two, such as "cut off" or "refused"."""

    status: str
    reason: str


class Progress:
    """The runs below `out`/runs, and the gaps recorded in `out`/gaps.json."""

    def __init__(self, out: Path) -> None:
        self.out = out
        self._path = out / "gaps.json"
        self._gaps = _read_gaps(self._path) if self._path.exists() else {}

    def folder(self, point: Point) -> Path:
        return self.out / "runs" / point.name

    def reached(self, point: Point) -> bool:
        return point.name in self._gaps or bool(self._started(point))

    def outcome(self, point: Point) -> Run | Gap:
        """The finished run with the most repeats, which the cut-off may have made fewer."""
        gap = Gap("not run", "not started yet")
        for found in map(read_run, self._started(point)):
            if isinstance(found, Run):
                return found
            gap = Gap(found.status, found.reason) if found else gap
        return self._gaps.get(point.name, gap)

    def _started(self, point: Point) -> list[Path]:
        fewer = map(point.repeated, range(point.settings.get("repeats", 1) - 1, 0, -1))
        return [folder for folder in map(self.folder, [point, *fewer]) if folder.exists()]

    def record(self, point: Point, gap: Gap | None) -> None:
        """Remember why `point` has no result; None forgets an earlier reason."""
        if self._gaps.pop(point.name, None) or gap:
            self._gaps |= {point.name: gap} if gap else {}
            gaps = {name: asdict(gap) for name, gap in self._gaps.items()}
            write_json(self._path, {"format": FORMAT, "gaps": gaps})


def _read_gaps(path: Path) -> dict[str, Gap]:
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        if content["format"] == FORMAT:
            return {
                name: Gap(str(gap["status"]), str(gap["reason"]))
                for name, gap in content["gaps"].items()
            }
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged. Delete it: the finished runs are kept.") from error
    raise InputError(f"{path} has format {content['format']!r}. Upgrade fedsim to read it.")
