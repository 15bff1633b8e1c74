"""What a reproduction's folder holds so far: finished runs, and why others are missing."""

from pathlib import Path

from fedsim.errors import InputError, refusing
from fedsim.experiments.comparison.runs import Omission, Run, read_run
from fedsim.experiments.reproduction.plan import Point
from fedsim.files import parse_json, write_json

FORMAT = 1
NOT_RUN = "not run"


class Progress:
    """The runs below `out`/runs, and the gaps recorded in `out`/gaps.json."""

    def __init__(self, out: Path) -> None:
        self.out = out
        self._path = out / "gaps.json"
        self._gaps = _read_gaps(self._path) if self._path.exists() else {}

    def folder(self, point: Point) -> Path:
        return self.out / "runs" / point.name

    def outcome(self, point: Point) -> Run | Omission:
        """The finished run with the most repeats, which the cut-off may have made fewer."""
        fewer = map(point.repeated, range(point.settings.get("repeats", 1) - 1, 0, -1))
        found: Run | Omission = Omission(self.folder(point), NOT_RUN, "not started yet")
        for folder in filter(Path.exists, map(self.folder, [point, *fewer])):
            if isinstance(found := read_run(folder), Run):
                return found
        return Omission(found.folder, **gap) if (gap := self._gaps.get(point.name)) else found

    def record(self, point: Point, status: str = "", reason: str = "") -> None:
        """Remember why `point` has no result. Without a `status`, forget an earlier reason."""
        if self._gaps.pop(point.name, None) or status:
            self._gaps |= {point.name: {"status": status, "reason": reason}} if status else {}
            write_json(self._path, {"format": FORMAT, "gaps": self._gaps})


def _read_gaps(path: Path) -> dict[str, dict[str, str]]:
    with refusing(f"{path} is damaged", "Delete it: the finished runs are kept."):
        content = parse_json(path.read_text(encoding="utf-8"))
        if content["format"] == FORMAT:
            gaps = content["gaps"].items()
            return {name: {k: str(gap[k]) for k in ("status", "reason")} for name, gap in gaps}
    raise InputError(f"{path} has format {content['format']!r}. Upgrade fedsim to read it.")
