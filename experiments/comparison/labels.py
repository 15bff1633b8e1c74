"""The words that tell a plot's lines apart, and the caption for what they share."""

from collections.abc import Callable, Sequence

from fedsim.experiments.comparison.groups import Group, differing, shared
from fedsim.experiments.comparison.likeness import NOISE, defaults
from fedsim.experiments.comparison.runs import is_number
from fedsim.experiments.comparison.sections import data_name
from fedsim.experiments.comparison.tables import bound, setting

_SIZES = ("model.name", "encoder", "dim", "users", "repeats", "cohort", "epochs", "k")
_TOLD_ELSEWHERE = (*NOISE, "trust", "adjacency", "shortcut")


def seed_count(counts: Sequence[int]) -> str:
    low, high = min(counts), max(counts)
    return f"{low} to {high} seeds" if low < high else f"{low} seed{'s' * (low != 1)}"


def sender(group: Group) -> str:
    """The mechanism, or `central` if users send clipped updates for the server's noise."""
    central = (group.trust, group.mechanism) == ("central", "clip_only")
    return "central" if central else group.mechanism


def labeller(groups: Sequence[Group], along: Sequence[str] = ()) -> Callable[[Group], str]:
    """Labels that tell `groups` apart, but for their noise and what moves them `along` the axis.

    A default that most of them have goes without saying.
    """
    keys = [key for key in differing(groups) if key not in _TOLD_ELSEWHERE]
    only_local = {group.trust for group in groups} <= {"local", None}
    usual = {
        key: value
        for key, value in defaults(groups[0].command).items()
        if 2 * sum(group.settings.get(key) == value for group in groups) > len(groups)
    }

    def label(group: Group) -> str:
        parts = [sender(group)]
        if not group.private:
            parts.append("no noise")
        elif not only_local and parts != [group.trust]:
            parts = [f"{group.trust}: {group.mechanism}"]
        for key in keys:
            value = group.settings.get(key)
            if value not in (None, usual.get(key)) and not (key in along and is_number(value)):
                parts.append(f"{key.removesuffix('.name')}={setting(value)}")
        return ", ".join(parts + [mark for mark in group.marks if mark != "validation"])

    return label


def noise(group: Group) -> str:
    """The end of a label, for groups that reach one budget by different keys."""
    given = {key: group.settings.get(key) for key in NOISE}
    return "".join(f", {key}={setting(value)}" for key, value in given.items() if value is not None)


def caption_of(groups: Sequence[Group]) -> str:
    common = shared(groups)
    sizes = [f"data={data}"] if (data := data_name(common)) else []
    sizes += [f"{k.removesuffix('.name')}={setting(common[k])}" for k in _SIZES if k in common]
    sizes += ["adjacency=add_remove"] * (common.get("adjacency") == "add_remove")
    text = ", ".join([*sizes, seed_count([len(group.runs) for group in groups])]) + "."
    if delta := max(group.most("delta_total") or 0 for group in groups):
        text += f" The totals hold at δ≤{bound(delta)}."
    if any(len(group.runs) > 1 for group in groups):
        text += " Intervals: 90%, over seeds."
    if any(len(g.runs) == 1 and g.runs[0].result.get("mse_interval") for g in groups):
        text += " With one seed, the 90% interval is over its repeats."
    return text
