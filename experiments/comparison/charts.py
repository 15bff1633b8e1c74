"""What a plot shows, as plain data, and the plots that a section's groups call for."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from fedsim.errors import InputError
from fedsim.experiments.comparison import labels
from fedsim.experiments.comparison.columns import baseline, score, scores
from fedsim.experiments.comparison.groups import Group, Mean, differing
from fedsim.experiments.comparison.runs import is_number
from fedsim.experiments.comparison.tables import bound, setting


@dataclass(frozen=True)
class Axis:
    """`words` name it in a chart's title, and `name` in that of its files.

    `key` is its field of result.json, and `settings` are those that move a run along it.
    """

    title: str
    words: str = ""
    name: str = ""
    key: str = ""
    settings: tuple[str, ...] = ()
    log: bool = False
    percent: bool = False


@dataclass
class Series:
    """One line: `points` by x, or a `level` that does not depend on x. `gaps` lack a result.

    Its look follows from the `source` of its noise, which is a mechanism or a trust model.
    """

    source: str
    label: str
    points: dict[float, Mean] = field(default_factory=dict)
    level: Mean | None = None
    gaps: list[float] = field(default_factory=list)
    trust: str | None = None


@dataclass(frozen=True)
class Chart:
    """Panels by title, on common axes. A `scatter` has labelled points in place of lines."""

    name: str
    x: Axis
    y: Axis
    panels: dict[str, list[Series]]
    caption: str
    scatter: bool = False

    @property
    def lines(self) -> list[Series]:
        return [series for lines in self.panels.values() for series in lines]

    @property
    def xs(self) -> list[float]:
        return sorted({x for series in self.lines for x in (*series.points, *series.gaps)})


EPOCH = Axis("Epoch", "epoch", "epoch")
EPSILON = Axis("ε per report", "ε per report", "epsilon", "epsilon_per_report")
TOTAL = Axis(
    "Total ε per user (less is more private)", "total ε", "total_epsilon", "epsilon_total", log=True
)
K = Axis("Projection dimension k", "k", "k", "k", ("k",), log=True)
BYTES = Axis("Bytes per report", "bytes", "bytes", "report_bytes", ("k",), log=True)
USERS = Axis("Users", "users", "users", "users", ("max_users", "users"), log=True)
_REPORTING = ("epochs", "max_epochs", "rounds")
REPORTS = Axis(
    "Reports per user",
    "reports per user",
    "reports_per_user",
    "reports_per_user",
    _REPORTING,
    log=True,
)
TRAFFIC = Axis(
    "Bytes per user, in all",
    "bytes per user",
    "bytes_per_user",
    "bytes_per_user",
    (*_REPORTING, "k"),
    log=True,
)
ERROR = Axis("Mean squared error", "Error", "error", "mse", log=True)
BASELINE = "baseline"  # the source of the line for the best constant guess
MOST_SCORES = 6  # plotted; a table has them all

_WORDS = {"rmse": "RMSE", "r2": "R²", "f1": "F1", "auc": "AUC"}
_WORDS |= {"average_precision": "average precision", "balanced_accuracy": "balanced accuracy"}


def score_axis(key: str, *, validation: bool) -> Axis:
    word, percent = _WORDS.get(key, key), key == "accuracy"
    title = f"{'Validation' if validation else 'Test'} {word}{' (%)' * percent}"
    words, name = word[:1].upper() + word[1:], re.sub("[^a-z0-9]+", "_", key.lower())
    return Axis(title, words, name, key, log=key == "perplexity", percent=percent)


def score_axes(groups: Sequence[Group]) -> list[Axis]:
    """Of training runs, the objective first."""
    return [
        score_axis(key, validation=groups[0].validation) for key in scores(groups)[:MOST_SCORES]
    ]


def charts(groups: Sequence[Group]) -> list[Chart]:
    """The plots for the groups of one section, the most telling first."""
    applies = {
        TOTAL: any(group.most(TOTAL.key) for group in groups),
        EPSILON: any("epsilon" in group.settings for group in groups),
        K: "k" in differing(groups),
        USERS: len({group.most(USERS.key) for group in groups} - {None}) > 1,
        BYTES: True,
        **{x: any(group.most(x.key) for group in groups) for x in (REPORTS, TRAFFIC)},
    }
    axes, trusts = [x for x in applies if applies[x]], {g.trust for g in groups if g.trust}
    if groups[0].command == "estimate" and trusts:
        return sorted((chart(groups, x, ERROR) for x in axes), key=lambda c: len(c.xs) < 2)
    if groups[0].command != "train":
        return []
    objective, *others = score_axes(groups)
    first, curves, *rest = [chart(groups, x, objective) for x in (axes[0], EPOCH, *axes[1:])]
    # The most telling plot follows what was varied, or sets trust models side by side.
    swept = [c for c in (first, *rest) if any(len(series.points) > 1 for series in c.lines)]
    lead = swept[0] if swept else first if len(trusts) > 1 else curves
    further = [chart(groups, lead.x if swept else first.x, y) for y in others]
    return [lead, *(c for c in (first, curves, *rest) if c is not lead), *further]


def chart(groups: Sequence[Group], x: Axis, y: Axis) -> Chart:
    """Lines join the groups that differ only along `x`."""
    caption, unread = labels.caption_of(groups, [] if x is EPOCH else [y.key]), set()
    if y is ERROR and not all(group.trust for group in groups):
        groups = [group for group in groups if group.trust]
        caption += " The controls add no noise, and have no place on a logarithmic axis."
    guess = baseline(groups) if y.key == groups[0].metrics[0] else None
    if x in (TOTAL, EPSILON, REPORTS, TRAFFIC):
        groups = [group for group in groups if not group.trust or group.most(x.key)]
    label, panels = labels.labeller(groups, x.settings), {}
    for title, part in _panels(groups, by_budget=x not in (TOTAL, EPSILON)).items():
        lines: dict[str, Series] = {}
        for group in part:
            name, at, mean = label(group), group.most(x.key), group.mean(y.key)
            if name in lines and (at is None or at in lines[name].points):
                name = ", ".join(
                    [name, *labels.overrides(group.settings, [*labels.NOISE, *x.settings])]
                )
            line = Series(labels.noise_source(group), name, trust=group.trust)
            line = lines.setdefault(name, line)
            if x is EPOCH:
                try:
                    line.points = group.curve(y.key)
                except InputError:
                    unread.add(f"{name} {title}".strip())
            elif at is None:
                line.level = mean
            elif mean is None:
                line.gaps.append(at)
            else:
                line.points[at] = mean
        panels[title] = list(lines.values())
    if unread:
        caption += f" Not drawn, for want of readable metrics.csv: {'; '.join(sorted(unread))}."
    if guess:
        name = f"baseline: a constant guess, {score(y.key).show(guess.value)}"
        far = _is_far(guess.value, [line for each in panels.values() for line in each])
        line = Series(BASELINE, name + ", off the axis" * far, level=None if far else guess)
        panels = {title: [*each, line] for title, each in panels.items()}
    return Chart(f"{y.name}_{x.name}", x, y, panels, caption)


def _is_far(level: float, lines: Sequence[Series]) -> bool:
    """Whether an axis that reached `level` would squeeze the lines into a sliver."""
    values = [mean.value for line in lines for mean in (*line.points.values(), line.level) if mean]
    if len(set(values)) < 2:
        return False
    gap = min(abs(value - level) for value in values)
    return gap > max(6 * (max(values) - min(values)), 0.3 * max(map(abs, [level, *values])))


def _panels(groups: Sequence[Group], *, by_budget: bool) -> dict[str, list[Group]]:
    """Groups by their panel's title, with the controls in all.

    An ε of another adjacency, or one that holds only for a larger cohort, gets panels of its own.
    A budget is the ε of a report if that set the noise of all groups, and else the total.
    """
    private = [group for group in groups if group.trust]
    several = len({group.settings["adjacency"] for group in private}) > 1
    per_report = labels.default_trust(private) and all("epsilon" in g.settings for g in private)

    def budget(group: Group) -> float:
        if per_report:
            return group.most(EPSILON.key) or 0
        spent, target = group.most(TOTAL.key) or 0, group.settings.get("total_epsilon")
        return target if is_number(target) and spent >= 0.99 * target else spent

    def title(group: Group) -> str:
        value, scaled, adjacency = budget(group), group.guarantee[1], group.settings["adjacency"]
        words = f"ε = {setting(value)}" if per_report else f"total ε = {bound(value, 3)}"
        return ", ".join([words] * by_budget + [adjacency] * several + ["scaled noise"] * scaled)

    ordered = sorted(private, key=lambda group: (group.guarantee[1:], budget(group)))
    titles = dict.fromkeys(map(title, ordered)) or [""]
    return {each: [g for g in groups if not g.trust or title(g) == each] for each in titles}
