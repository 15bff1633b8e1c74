"""What a plot shows, as plain data, and the plots that a section's groups call for."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fedsim.errors import InputError
from fedsim.experiments.comparison.columns import scores
from fedsim.experiments.comparison.groups import Group, Mean, differing, group_runs
from fedsim.experiments.comparison.labels import caption_of, labeller, noise, sender
from fedsim.experiments.comparison.runs import Run, is_number, read_record
from fedsim.experiments.comparison.tables import bound, setting


@dataclass(frozen=True)
class Axis:
    title: str
    log: bool = False
    percent: bool = False


@dataclass
class Series:
    """One line: `points` by x, or a `level` that does not depend on x. `gaps` lack a result."""

    mechanism: str
    label: str
    points: dict[float, Mean] = field(default_factory=dict)
    level: Mean | None = None
    gaps: list[float] = field(default_factory=list)
    trust: str | None = None


@dataclass(frozen=True)
class Chart:
    """Panels by title, on common axes. `named` writes the labels beside the points."""

    name: str
    title: str
    x: Axis
    y: Axis
    panels: dict[str, list[Series]]
    caption: str
    named: bool = False

    @property
    def lines(self) -> list[Series]:
        return [series for lines in self.panels.values() for series in lines]

    @property
    def xs(self) -> list[float]:
        return sorted({x for series in self.lines for x in (*series.points, *series.gaps)})


EPOCH = Axis("Epoch")
EPSILON = Axis("ε per report")
TOTAL = Axis("Total ε per user (less is more private)", log=True)
K = Axis("Projection dimension k", log=True)
BYTES = Axis("Bytes per report", log=True)
ERROR = Axis("Mean squared error", log=True)
MOST_SCORES = 6  # plotted; a table has them all

_WORDS = {"rmse": "RMSE", "r2": "R²", "f1": "F1"}
# By the end of its file's name: the words for an x axis, the axis, and the field of result.json.
_VIEWS = {
    "total_epsilon": ("total ε", TOTAL, "epsilon_total"),
    "epsilon": ("ε per report", EPSILON, "epsilon_per_report"),
    "k": ("k", K, "k"),
    "bytes": ("bytes", BYTES, "report_bytes"),
}

Panels = dict[str, list[Group]]


def score_axis(name: str, *, validation: bool) -> Axis:
    percent = name == "accuracy"
    title = f"{'Validation' if validation else 'Test'} {_WORDS.get(name, name)}{' (%)' * percent}"
    return Axis(title, log=name == "perplexity", percent=percent)


def charts(groups: Sequence[Group]) -> list[Chart]:
    """The plots for the groups of one section, the most telling first."""
    if groups[0].command == "train":
        return list(_of_training(groups))
    private = [group for group in groups if group.private]
    if groups[0].command != "estimate" or not private:
        return []
    caption = caption_of(groups)
    if len(private) < len(groups):
        caption += " The controls add no noise, and have no place on a logarithmic axis."
    found = [_against(view, private, "mse", ERROR, caption) for view in _views(private)]
    return sorted(found, key=lambda chart: len(chart.xs) < 2)


def _of_training(groups: Sequence[Group]) -> Iterator[Chart]:
    caption, (objective, *others) = caption_of(groups), scores(groups)

    def against(view: str, name: str) -> Chart:
        y = score_axis(name, validation=groups[0].validation)
        return _against(view, groups, name, y, caption)

    first, *rest = [against(view, objective) for view in _views(groups)]
    curves = _curves(groups, objective)
    # The most telling plot sets trust models side by side, or follows what was varied.
    swept = [c for c in (first, *rest) if any(len(series.points) > 1 for series in c.lines)]
    trusts = {group.trust for group in groups if group.private}
    lead = first if len(trusts) > 1 else swept[0] if swept else curves
    yield lead
    yield from (against(_views(groups)[0], name) for name in others[: MOST_SCORES - 1])
    yield from (chart for chart in (first, curves, *rest) if chart is not lead)


def _views(groups: Sequence[Group]) -> list[str]:
    applies = {
        "total_epsilon": any(group.most("epsilon_total") for group in groups),
        "epsilon": any("epsilon" in group.settings for group in groups),
        "k": "k" in differing(groups),
        "bytes": True,
    }
    return [view for view, shown in applies.items() if shown]


def _named(score: str, view: str, words: str) -> tuple[str, str]:
    """A chart's name, which is that of its files, and its title."""
    word = _WORDS.get(score, score)
    word = word.title() if score in ("accuracy", "perplexity", "loss", "error") else word
    return f"{re.sub('[^a-z0-9]+', '_', score.lower())}_{view}", f"{word} against {words}"


def _against(view: str, groups: Sequence[Group], score: str, y: Axis, caption: str) -> Chart:
    words, x, key = _VIEWS[view]
    if x in (TOTAL, EPSILON):
        groups = [group for group in groups if not group.private or group.most(key)]
        parts = _split(groups, lambda group: (0, ""))
    else:
        parts = _split(groups, _budget(groups))
    panels = {title: _lines(part, score, key, groups) for title, part in parts.items()}
    return Chart(*_named("error" if y is ERROR else score, view, words), x, y, panels, caption)


def learning_charts(folder: Path, result: dict[str, Any]) -> list[Chart]:
    """A chart for each metric of one run, the objective first."""
    groups, _ = group_runs([Run(folder, "train", read_record(folder)["settings"], result, 0)])
    return [_curves(groups, name) for name in scores(groups)[:MOST_SCORES]]


def _curves(groups: Sequence[Group], score: str) -> Chart:
    y, caption = score_axis(score, validation=groups[0].validation), caption_of(groups)
    panels: dict[str, list[Series]] = defaultdict(list)
    label, unread = labeller(groups), set()
    for title, part in _split(groups, _budget(groups)).items():
        for group in part:
            series = _series(group, label(group))
            if any(other.label == series.label for other in panels[title]):
                series.label += noise(group)
            try:
                series.points = group.curve(score)
            except InputError:
                unread.add(f"{series.label} {title}".strip())
            panels[title].append(series)
    if unread:
        caption += f" Not drawn, for want of readable metrics.csv: {'; '.join(sorted(unread))}."
    return Chart(*_named(score, "epoch", "epoch"), EPOCH, y, panels, caption)


def _budget(groups: Sequence[Group]) -> Callable[[Group], tuple[float, str]]:
    """The ε of a report, if that is what set the noise of all groups, and else the total."""
    if all(g.trust == "local" and "epsilon" in g.settings for g in groups if g.private):
        return lambda g: (
            g.most("epsilon_per_report") or 0,
            f"ε = {setting(g.settings['epsilon'])}",
        )

    def total(group: Group) -> tuple[float, str]:
        spent, target = group.most("epsilon_total") or 0, group.settings.get("total_epsilon")
        value = target if is_number(target) and spent >= 0.99 * target else spent
        return value, f"total ε = {bound(value, 3)}"

    return total


def _split(groups: Sequence[Group], place: Callable[[Group], tuple[float, str]]) -> Panels:
    """A panel for each title, with the controls in all.

    An ε of another adjacency, or one that holds only for a larger cohort, gets panels of its own.
    """
    private = [group for group in groups if group.private]
    several = len({group.settings["adjacency"] for group in private}) > 1

    def title(group: Group) -> str:
        budget, adjacency = place(group)[1], group.settings["adjacency"]
        parts = [budget, (adjacency if budget else f"adjacency={adjacency}") * several]
        return ", ".join(filter(None, [*parts, "scaled noise" * group.scaled]))

    ordered = sorted(private, key=lambda g: (g.promise[1:], place(g)))
    titles = dict.fromkeys(map(title, ordered)) or [""]
    return {each: [g for g in groups if not g.private or title(g) == each] for each in titles}


def _series(group: Group, label: str) -> Series:
    return Series(sender(group), label, trust=group.trust)


def _lines(groups: Sequence[Group], score: str, key: str, among: Sequence[Group]) -> list[Series]:
    """Join the groups that differ only in `key`, labelled to stand out `among` all."""
    # k moves a mechanism along the axis of bytes too.
    label = labeller(among, ["k"] if key in ("k", "report_bytes") else [])
    lines: dict[str, Series] = {}
    for group in groups:
        x: Any = group.most(key)
        name, mean = label(group), group.mean(score)
        if name in lines and (x is None or x in lines[name].points):
            name += noise(group)
        series = lines.setdefault(name, _series(group, name))
        if x is None:
            series.level = mean
        elif mean is None:
            series.gaps.append(x)
        else:
            series.points[x] = mean
    return list(lines.values())
