"""What is told of a section's groups: the table, its notes, and the rows of the CSV."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from fedsim.experiments.comparison.groups import Group, Mean, differing
from fedsim.experiments.comparison.runs import TRUSTS
from fedsim.experiments.comparison.tables import (
    ABSENT,
    Table,
    bound,
    duration,
    number,
    plain,
    setting,
)

ADJACENCIES = {
    "replace": "ε hides what a user's data is",
    "add_remove": "ε hides whether a user took part, which takes about half the noise",
}
_GUARANTEES = ("epsilon_total", "delta_total", "epsilon_shuffled")


@dataclass(frozen=True)
class Column:
    """A field of `result.json`, and how to show it. The scores are those with an interval."""

    key: str
    title: str
    show: Callable[[float], str] = number
    with_interval: bool = False

    def mean(self, group: Group) -> Mean | None:
        if self.key not in _GUARANTEES:
            return group.mean(self.key)
        return None if (most := group.most(self.key)) is None else Mean(most)

    def numbers(self, group: Group) -> dict[str, float | None]:
        """In full precision, under the name that `result.json` has."""
        mean, key = self.mean(group), group.field(self.key)
        low, high = mean.interval if mean and mean.interval else (None, None)
        interval = {f"{key}_low": low, f"{key}_high": high} if self.with_interval else {}
        return {key: mean.value if mean else None} | interval

    def cell(self, group: Group) -> str:
        if (mean := self.mean(group)) is None:
            return ABSENT
        if not self.with_interval or mean.interval is None:
            return self.show(mean.value)
        low, high = mean.interval
        return f"{self.show(mean.value)} [{self.show(low)}, {self.show(high)}]"


def _score(name: str) -> Column:
    show = "{:.2%}".format if name == "accuracy" else number
    return Column(name, plain(name), show, with_interval=True)


_BYTES = Column("report_bytes", "bytes", "{:,.0f}".format)
_TOTAL = Column("epsilon_total", "total ε", bound)
_DELTA = Column("delta_total", "δ", bound)
_CLAIM = Column("epsilon_claimed", "claimed ε", bound)
COSTS = (
    Column("mse", "error", with_interval=True),
    Column("mse_expected", "predicted"),
    Column("ratio_to_optimum", "× optimum", "{:.3f}".format),
    _BYTES,
    Column("client_seconds", "client", duration),
    Column("server_seconds", "server", duration),
)
# Every CSV has these.
_USUAL = {
    "train": (_score("accuracy"), _TOTAL, _BYTES, Column("seconds_per_round", "round", duration)),
    "estimate": COSTS,
    "privacy": (_TOTAL, Column("epsilon_shuffled", "shuffled ε", bound), _BYTES),
    "audit": (Column("epsilon_lower", "lower bound on ε", with_interval=True), _BYTES),
}


def scores(groups: Sequence[Group]) -> list[str]:
    """The metrics of training runs, the objective first. The loss counts only as the objective."""
    objective, *others = dict.fromkeys(name for group in groups for name in group.metrics)
    return [objective, *(name for name in others if name != "loss")]


def shown(groups: Sequence[Group]) -> list[Column]:
    columns = list(_USUAL[groups[0].command])
    if groups[0].command == "train":
        columns[:1] = map(_score, scores(groups))
    if _TOTAL in columns and any(group.most("delta_total") for group in groups):
        columns.insert(columns.index(_TOTAL) + 1, _DELTA)
    if any(group.most(_CLAIM.key) for group in groups):
        columns.insert(0, _CLAIM)
    return columns


def _only_local(groups: Sequence[Group]) -> bool:
    return {group.trust for group in groups} <= {"local", None}


def _settings(group: Group) -> dict[str, Any]:
    """With the ε of a report also where it was worked out from a total."""
    return {"epsilon": group.most("epsilon_per_report")} | group.settings


def table(groups: Sequence[Group]) -> Table:
    """A row for each group of a section. The rows of a trust model stay together."""
    columns = shown(groups)
    keys = [] if _only_local(groups) else ["trust", "adjacency"]
    keys += ["epsilon"] * any(_settings(group)["epsilon"] for group in groups)
    told = {*keys, "shortcut", *["total_epsilon"] * (_TOTAL in columns)}
    keys += [key for key in differing(groups) if key not in told]

    def cell(group: Group, key: str) -> str:
        if key == "epsilon" and key not in group.settings:
            return bound(_settings(group)[key])
        return setting(group.settings.get(key))

    rows = [
        [
            plain(group.mechanism),
            *(cell(group, key) for key in keys),
            str(len(group.runs)),
            *(column.cell(group) for column in columns),
            ", ".join(group.marks),
        ]
        for group in groups
    ]
    note = "note" if any(group.marks for group in groups) else ""
    titles = [column.title for column in columns]
    return Table(["mechanism", *map(plain, keys), "seeds", *titles, note], rows)


def guarantees(groups: Sequence[Group]) -> dict[str, str]:
    """The meaning of each trust model of `groups`, and of their adjacencies unless it is moot."""
    named = {group.settings.get(key) for group in groups for key in ("trust", "adjacency")}
    meanings = TRUSTS if _only_local(groups) else TRUSTS | ADJACENCIES
    return {name: meaning for name, meaning in meanings.items() if name in named}


def notes(groups: Sequence[Group]) -> list[str]:
    """What a reader needs to know about the table of `groups`."""
    command, columns = groups[0].command, shown(groups)
    estimates = groups if command == "estimate" else ()
    kinds = {group.promise for group in groups if group.private}
    marks = {mark for group in groups for mark in group.marks}
    applies = {
        "epsilon: of one report. total ε: of a user over the whole run.": _TOTAL in columns
        and any(_settings(group)["epsilon"] for group in groups),
        "The same ε is another promise under another trust or adjacency, so rows rank only within "
        "one.": len(kinds) > 1,
        "[low, high]: 90% Student's t interval of the mean over seeds.": command != "privacy"
        and any(len(group.runs) > 1 for group in groups),
        "[low, high] with one seed: that run's 90% interval over its repeats.": any(
            len(group.runs) == 1 and group.runs[0].result.get("mse_interval") for group in estimates
        ),
        f"{ABSENT} for a score: a run lacks it, or it was no finite number.": command == "train"
        and any(group.mean(name) is None for name in scores(groups) for group in groups),
        "shuffled ε: of one report, if a round's reports were shuffled, and at δ = delta.": any(
            group.most("epsilon_shuffled") for group in groups
        ),
        "client: time for one report. server: time for the reports of all users.": estimates,
        "The errors of runs on your own vectors are computed from them, and are not private.": any(
            group.runs[0].result.get("not_private") for group in estimates
        ),
        "shortcut: decoded reports were sampled from their law, so there are no timings.": (
            "shortcut" in marks
        ),
        "scaled noise: the total is that of noise_cohort users a round, not of this run.": (
            "scaled noise" in marks
        ),
        "validation: scores on held-out training data, not on the test set.": "validation" in marks,
    }
    return [note for note, needed in applies.items() if needed]


def measurements(group: Group) -> dict[str, Any]:
    """The numbers that every CSV has for the group's command."""
    values: dict[str, Any] = {"seeds": len(group.runs), "shortcut": group.shortcut}
    for column in _USUAL[group.command]:
        values |= column.numbers(group)
    return values


def records(groups: Sequence[Group]) -> list[dict[str, Any]]:
    """The CSV's rows: the settings that differ, the usual numbers, and then whatever else."""
    keys = ["mechanism", "epsilon"]
    for command in dict.fromkeys(group.command for group in groups):
        keys += differing([group for group in groups if group.command == command])
    rows = [
        {"command": group.command}
        | {key: _settings(group).get(key) for key in keys}
        | measurements(group)
        for group in groups
    ]
    usual = dict.fromkeys(key for row in rows for key in row)
    return [usual | row | _further(group, keys) for group, row in zip(groups, rows, strict=True)]


def _further(group: Group, settings: Sequence[str]) -> dict[str, Any]:
    values = {key: group.settings.get(key) for key in ("trust", "adjacency")}
    if _TOTAL in _USUAL[group.command]:
        values |= {key: group.most(key) for key in ("delta_total", "noise_multiplier")}
    if group.command == "audit":
        values |= _CLAIM.numbers(group)
    if group.command != "train":
        return values
    values["task"] = group.settings["task.name"]
    taken = {*settings, *values, *measurements(group)}
    for name in group.metrics:
        if name != "accuracy":
            own = _score(name).numbers(group)
            prefix = "metric_" * bool(own.keys() & taken)
            values |= {prefix + key: value for key, value in own.items()}
    return values
