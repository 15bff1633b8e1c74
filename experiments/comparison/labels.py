"""The words that tell groups apart, and the caption for what they share."""

from collections.abc import Callable, Sequence
from pathlib import PurePath
from typing import Any

from fedsim.experiments.comparison.effective_settings import defaults
from fedsim.experiments.comparison.groups import Group, differing, shared
from fedsim.experiments.comparison.runs import is_number
from fedsim.experiments.comparison.tables import bound, setting

NOISE = ("epsilon", "total_epsilon", "noise_multiplier")  # the three ways to set it
DEFAULT_SEED = (
    "the noise came from the default seed, so anyone can remove it and ε protects nobody. For "
    "real protection set seed=null"
)
TOLD_BY_MARKS = ("shortcut", "complete")  # settings
# What a reader must know of a group: the mark, when it applies, and its meaning.
MARKS: dict[str, tuple[Callable[[Group], bool], str]] = {
    "shortcut": (
        lambda group: group.has("shortcut"),
        "decoded reports were sampled from their law, so there are no timings",
    ),
    "scaled noise": (
        lambda group: group.guarantee[1],
        "the total is that of noise_cohort users a round, not of this run",
    ),
    "validation": (
        lambda group: group.validation,
        "scores on held-out training data, not on the test set",
    ),
    "ended short": (
        lambda group: "complete" in group.settings,
        "it trained fewer rounds than planned, and is averaged with no complete run",
    ),
    "default seed": (lambda group: group.has("default_seed"), DEFAULT_SEED),
    "CLAIM VIOLATED": (lambda group: group.has("violated"), "the audit found more than the claim"),
}
_SIZES = ("model.name", "encoder", "dim", "users", "repeats", "cohort", "epochs", "k")


def marks(group: Group) -> list[str]:
    return [mark for mark, (applies, _) in MARKS.items() if applies(group)]


def overrides(settings: dict[str, Any], keys: Sequence[str]) -> list[str]:
    """Those of `keys` that are set, as on the command line."""
    stated = [key for key in keys if settings.get(key) is not None]
    return [f"{key.removesuffix('.name')}={setting(settings[key])}" for key in stated]


def data_name(settings: dict[str, Any]) -> str:
    path = settings.get("data.path") or settings.get("input")
    name = PurePath(str(path)).name if path else str(settings.get("data.name") or "")
    return name.replace("own", "own data") if str(path).partition(" #")[0] == "own" else name


def seed_count(counts: Sequence[int]) -> str:
    low, high = min(counts), max(counts)
    return f"{low} to {high} seeds" if low < high else f"{low} seed{'s' * (low != 1)}"


def noise_source(group: Group) -> str:
    """The mechanism, or the trust model if that adds the noise."""
    return group.mechanism if group.has("epsilon_per_report") else group.trust or group.mechanism


def default_trust(groups: Sequence[Group]) -> bool:
    """Whether all have the default trust model, which then goes without saying."""
    return {group.trust for group in groups} <= {defaults("train")["trust"], None}


def labeller(groups: Sequence[Group], along: Sequence[str] = ()) -> Callable[[Group], str]:
    """Labels that tell `groups` apart, but for their noise and what moves them `along` the axis.

    A default that most of them have goes without saying.
    """
    keys = [k for k in differing(groups) if k not in (*NOISE, "trust", "adjacency", *TOLD_BY_MARKS)]
    usual = {
        key: value
        for key, value in defaults(groups[0].command).items()
        if 2 * sum(group.settings.get(key) == value for group in groups) > len(groups)
    }

    def label(group: Group) -> str:
        name, own = noise_source(group), group.settings
        if not group.trust:
            name += ", no noise"
        elif name != group.trust and not default_trust(groups):
            name = f"{group.trust}: {name}"
        moving = [key for key in along if is_number(own.get(key))]
        told = [key for key in keys if own.get(key) != usual.get(key) and key not in moving]
        return ", ".join(
            [
                name,
                *overrides(own, told),
                *(m for m in marks(group) if m not in ("validation", "default seed")),
            ]
        )

    return label


def caption_of(groups: Sequence[Group], metrics: Sequence[str]) -> str:
    common = shared(groups)
    parts = [f"data={data}"] if (data := data_name(common)) else []
    parts += overrides(common, _SIZES)
    parts += ["adjacency=add_remove"] * (common.get("adjacency") == "add_remove")
    text = ", ".join([*parts, seed_count([len(group.runs) for group in groups])]) + "."
    if delta := max(group.most("delta_total") or 0 for group in groups):
        text += f" The totals hold at δ≤{bound(delta)}."
    if any(group.has("default_seed") for group in groups):
        text += " Noise from the default seed protects nobody: set seed=null."
    return " ".join([text, *interval_notes(groups, metrics)])


def interval_notes(groups: Sequence[Group], metrics: Sequence[str]) -> list[str]:
    """What the intervals take in. For `metrics`, that may be the size of the test set too."""
    seeds = groups[0].command != "privacy" and any(len(group.runs) > 1 for group in groups)
    sized = [
        bool(group.standard_error(name)) for group in groups for name in metrics if group.mean(name)
    ]
    sources = ["the seeds"] * seeds + ["the size of the test set"] * any(sized)
    some = ", where a result states that error" * (any(sized) and not all(sized))
    applies = {
        f"Intervals: 90%, for {' and '.join(sources)}{some}.": bool(sources),
        "With one seed, the 90% interval is over its repeats.": any(
            len(group.runs) == 1 and group.has("mse_interval") for group in groups
        ),
    }
    return [note for note, needed in applies.items() if needed]
