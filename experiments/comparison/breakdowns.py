"""Further tables of training runs: other scores, scores by subgroup, and the spread over users."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from fedsim.experiments.comparison import columns
from fedsim.experiments.comparison.columns import Column
from fedsim.experiments.comparison.groups import Group
from fedsim.experiments.comparison.tables import Table

_QUANTILES = {"min": "least", "p10": "10%", "p25": "25%", "median": "median", "p75": "75%"}
_QUANTILES |= {"p90": "90%", "max": "most"}


def breakdowns(groups: Sequence[Group], most: int | None = None) -> dict[str, Table]:
    """By title. Their rows begin as the main table's do. Subgroups get at `most` so many scores."""
    if groups[0].command != "train":
        return {}
    names, found = columns.scores(groups), {}
    scores = list(map(columns.score, names))
    if len(names) > columns.MOST_IN_TABLE:
        found["Further scores"] = columns.table(groups, scores[1:])
    if parts := [part for group in groups for part in _subgroups(group)]:
        parts.sort(key=lambda part: part.settings["subgroup"])
        found["Scores by subgroup"] = columns.table(parts, [_count("examples"), *scores[:most]])
    spreads = [_part(group, "user_spread") for group in groups]
    if any(spread.has("users") for spread in spreads):
        shown = [replace(scores[0], key=k, title=t, score=False) for k, t in _QUANTILES.items()]
        found[f"The spread of {names[0]} over the test set's users"] = columns.table(
            spreads, [_count("users"), *shown]
        )
    return found


def _count(key: str) -> Column:
    return Column(key, key, "{:,.0f}".format)


def _subgroups(group: Group) -> Iterator[Group]:
    for column in _inside(group.runs[0].result, "subgroups"):
        for value in _inside(group.runs[0].result, "subgroups", column):
            part = _part(group, "subgroups", column, value)
            yield replace(part, settings=part.settings | {"subgroup": f"{column}={value}"})


def _part(group: Group, *path: str) -> Group:
    """The group, with the numbers at `path` in each result in place of the run's own scores."""

    def narrowed(result: dict[str, Any]) -> dict[str, Any]:
        lacking = dict.fromkeys([*group.metrics, "users", "standard_errors"])
        numbers = lacking | _inside(result, *path)
        return result | {group.field(key): value for key, value in numbers.items()}

    return replace(group, runs=tuple(replace(r, result=narrowed(r.result)) for r in group.runs))


def _inside(content: Any, *path: str) -> dict[str, Any]:
    """Empty where a result lacks the field, or has a user's own metric of that name."""
    for key in path:
        content = content.get(key) if isinstance(content, dict) else None
    return content if isinstance(content, dict) else {}
