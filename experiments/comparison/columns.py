"""What is told of a section's groups: the table, its notes, and the rows of the CSV."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from fedsim.experiments.comparison import labels
from fedsim.experiments.comparison.groups import SHARES, Group, Mean, differing
from fedsim.experiments.comparison.tables import ABSENT, Table, bound, duration, number, setting
from fedsim.privacy.trust import TRUSTS

MOST_IN_TABLE = 3  # scores; if there are more, all but the objective get a table of their own

_ADJACENCIES = {
    "replace": "ε hides what a user's data is",
    "add_remove": "ε hides whether a user took part, which takes about half the noise",
}


@dataclass(frozen=True)
class Column:
    """A field of `result.json`, and how to show it. A `bound` is the largest over the seeds."""

    key: str
    title: str
    show: Callable[[float], str] = number
    score: bool = False  # only these have an interval

    def values(self, group: Group) -> list[float]:
        """The value, and the ends of its interval, as far as there are any."""
        most = group.most(self.key)
        mean = Mean(most) if self.show is bound and most is not None else group.mean(self.key)
        return [mean.value, *(mean.interval or ()) * self.score] if mean else []

    def numbers(self, group: Group) -> dict[str, float | None]:
        """In full precision, under the name that `result.json` has."""
        names = [group.field(self.key) + end for end in ("", *("_low", "_high") * self.score)]
        return dict.fromkeys(names) | dict(zip(names, self.values(group), strict=False))

    def cell(self, group: Group) -> str:
        value, *ends = [*map(self.show, self.values(group))] or [ABSENT]
        return f"{value} [{', '.join(ends)}]" if ends else value


def score(name: str) -> Column:
    show = "{:.2%}".format if name == "accuracy" else "{:.4f}".format if name in SHARES else number
    return Column(name, name, show, score=True)


_BYTES = Column("report_bytes", "bytes", "{:,.0f}".format)
_TOTAL = Column("epsilon_total", "total ε", bound)
_CLAIM = Column("epsilon_claimed", "claimed ε", bound)
_ROUNDS = [
    Column(key, key.replace("_", " "), "{:g}".format) for key in ("rounds", "planned_rounds")
]
_PER_USER = (
    Column("reports_per_user", "reports/user", "{:,.4g}".format),
    Column("bytes_per_user", "bytes/user", "{:,.0f}".format),
)
COSTS = (
    Column("mse", "error", score=True),
    Column("mse_expected", "predicted"),
    Column("ratio_to_optimum", "× optimum", "{:.3f}".format),
    _BYTES,
    Column("client_seconds", "client", duration),
    Column("server_seconds", "server", duration),
)
# Every CSV has these.
_USUAL = {
    "train": (score("accuracy"), _TOTAL, _BYTES, Column("seconds_per_round", "round", duration)),
    "estimate": COSTS,
    "privacy": (_TOTAL, Column("epsilon_shuffled", "shuffled ε", bound), _BYTES),
    "audit": (Column("epsilon_lower", "lower bound on ε", score=True), _BYTES),
}


def scores(groups: Sequence[Group]) -> list[str]:
    """The metrics of training runs, the objective first. The loss counts only as the objective."""
    objective, *others = dict.fromkeys(name for group in groups for name in group.metrics)
    return [objective, *(name for name in others if name != "loss")]


def baseline(groups: Sequence[Group]) -> Mean | None:
    """The objective of the best constant guess, which a section's groups share."""
    known = (group.mean("baseline") for group in groups if "baseline" not in group.metrics)
    return next((Mean(mean.value) for mean in known if mean), None)


def shown(groups: Sequence[Group]) -> list[Column]:
    columns = list(_USUAL[groups[0].command])
    if groups[0].command == "train":
        names = scores(groups)
        columns[:1] = map(score, names if len(names) <= MOST_IN_TABLE else names[:1])
        columns[-1:-1] = [each for each in _PER_USER if any(g.most(each.key) for g in groups)]
    if _TOTAL not in columns and not labels.default_trust(groups):
        columns.insert(1, _TOTAL)
    if _TOTAL in columns and any(group.most("delta_total") for group in groups):
        columns.insert(columns.index(_TOTAL) + 1, Column("delta_total", "δ", bound))
    if any("complete" in group.settings for group in groups):
        columns += _ROUNDS
    return [_CLAIM] * any(group.most(_CLAIM.key) for group in groups) + columns


def table(groups: Sequence[Group], further: Sequence[Column] = ()) -> Table:
    """A row for each group of a section, with the usual columns or else with `further` ones.

    The rows of a trust model stay together.
    """
    columns = [_TOTAL, *further] if further else shown(groups)
    keys = [] if labels.default_trust(groups) else ["trust", "adjacency"]
    keys += ["epsilon"] * any(group.has("epsilon_per_report") for group in groups)
    if further:  # the main table has said what all rows share
        keys = [key for key in keys if key in differing(groups) or key == "epsilon"]
    told = {*keys, *labels.TOLD_BY_MARKS, *["total_epsilon"] * (_TOTAL in columns)}
    keys += [key for key in differing(groups) if key not in (*told, "subgroup")]
    keys += ["subgroup"] * ("subgroup" in groups[0].settings) + ["seeds"] * (not further)

    def marks(group: Group) -> list[str]:
        return [mark for mark in labels.marks(group) if not further or mark != "validation"]

    def row(group: Group) -> list[str]:
        settings = {"epsilon": bound(group.most("epsilon_per_report"))} | group.settings
        cells = [setting(({"seeds": len(group.runs)} | settings).get(key)) for key in keys]
        cells += [column.cell(group) for column in columns]
        return [group.mechanism, *cells, ", ".join(marks(group))]

    note = "note" * any(map(marks, groups))
    titles = [column.title for column in columns]
    return Table(["mechanism", *keys, *titles, note], list(map(row, groups)))


def guarantees(groups: Sequence[Group]) -> dict[str, str]:
    """The meaning of each trust model of `groups`, and of their adjacencies unless it is moot."""
    meanings = {}
    for group in groups:
        if group.trust:
            party = TRUSTS[group.trust].trusted or "nobody"
            by_users = group.has("epsilon_per_report")
            words = "each user adds the noise" if by_users else "the noise is added to the sum"
            meanings[group.trust] = f"{words}, and users trust {party}"
    named = {
        group.settings.get("adjacency") for group in groups if not labels.default_trust(groups)
    }
    return meanings | {name: words for name, words in _ADJACENCIES.items() if name in named}


def notes(groups: Sequence[Group]) -> list[str]:
    """What a reader needs to know about the table of `groups`."""
    command, titles = groups[0].command, table(groups).header
    names = scores(groups) if command == "train" else []
    applies = {
        "epsilon: of one report. total ε: of a user over the whole run.": "epsilon" in titles
        and _TOTAL.title in titles,
        "The same ε is another promise under another trust or adjacency, so rows rank only within "
        "one.": len({group.guarantee for group in groups if group.trust}) > 1,
        f"{ABSENT} for a score: a run lacks it, or it was no finite number.": any(
            group.mean(name) is None for name in names for group in groups
        ),
        "shuffled ε: of one report, if a round's reports were shuffled, and at δ = delta.": any(
            group.most("epsilon_shuffled") for group in groups
        ),
        "client: time for one report. server: time for the reports of all users.": "client"
        in titles,
        "The errors of runs on your own vectors are computed from them, and are not private.": any(
            command == "estimate" and group.has("not_private") for group in groups
        ),
    }
    if guess := baseline(groups):
        applies[
            f"Baseline: the best constant guess has {names[0]} {score(names[0]).show(guess.value)}."
        ] = True
    for mark, (marked, meaning) in labels.MARKS.items():
        applies[f"{mark}: {meaning}."] = any(map(marked, groups))
    return [note for note, needed in applies.items() if needed] + labels.interval_notes(
        groups, names
    )


def measurements(group: Group) -> dict[str, Any]:
    """The numbers that every CSV has for the group's command."""
    values: dict[str, Any] = {"seeds": len(group.runs), "shortcut": group.has("shortcut")}
    for column in _USUAL[group.command]:
        values |= column.numbers(group)
    return values


def records(groups: Sequence[Group]) -> list[dict[str, Any]]:
    """The CSV's rows: the settings that differ, the usual numbers, and then whatever else."""
    keys = ["mechanism", "epsilon"]
    for command in dict.fromkeys(group.command for group in groups):
        keys += differing([group for group in groups if group.command == command])
    rows = []
    for group in groups:
        settings = {"epsilon": group.most("epsilon_per_report")} | group.settings
        rows.append({"command": group.command} | {k: settings.get(k) for k in keys})
        rows[-1] |= measurements(group)
    usual = dict.fromkeys(key for row in rows for key in row)
    return [_with_further(usual | row, group) for group, row in zip(groups, rows, strict=True)]


def _with_further(row: dict[str, Any], group: Group) -> dict[str, Any]:
    row |= {key: group.settings.get(key) for key in ("trust", "adjacency")}
    if _TOTAL in shown([group]):
        row |= {k: group.most(k) for k in ("epsilon_total", "delta_total", "noise_multiplier")}
    if group.command == "audit":
        row |= _CLAIM.numbers(group)
    if group.command == "train":
        row |= {"task": group.settings["task.name"], "default_seed": group.has("default_seed")}
        row["complete"] = "complete" not in group.settings
        row |= {c.key: group.most(c.key) for c in _PER_USER if group.has(c.key)}
        row |= {"baseline": guess.value} if (guess := baseline([group])) else {}
        for name in (name for name in group.metrics if name != "accuracy"):
            own = score(name).numbers(group)
            prefix = "metric_" * bool(own.keys() & row.keys())
            row |= {prefix + key: value for key, value in own.items()}
    return row
