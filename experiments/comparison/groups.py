"""Group the runs that differ only in their seed, and average over the seeds."""

import json
import math
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from fedsim.experiments.comparison.likeness import FOR_SOME, effective_settings
from fedsim.experiments.comparison.runs import TRUSTS, Omission, Run, is_number, read_curves

CONFIDENCE = 0.9

_FIRST = ("trust", "adjacency", "mechanism", "epsilon", "total_epsilon")


@dataclass(frozen=True)
class Mean:
    """A mean, and its 90% confidence interval if there is one."""

    value: float
    interval: tuple[float, float] | None = None

    @classmethod
    def of(cls, values: Sequence[float]) -> "Mean":
        """Student's t interval for independent `values`; one value has none."""
        value = statistics.fmean(values)
        if len(values) == 1:
            return cls(value)
        from scipy.special import stdtrit

        quantile = float(stdtrit(len(values) - 1, (1 + CONFIDENCE) / 2))
        half = quantile * statistics.stdev(values) / math.sqrt(len(values))
        return cls(value, (value - half, value + half))


@dataclass(frozen=True)
class Group:
    """Runs of one command with the same settings and distinct seeds."""

    settings: dict[str, Any]
    runs: tuple[Run, ...]

    @property
    def command(self) -> str:
        return self.runs[0].command

    @property
    def mechanism(self) -> str:
        return self.settings["mechanism"]

    @property
    def trust(self) -> str | None:
        """None for a control, which gives no guarantee."""
        return self.settings.get("trust")

    @property
    def private(self) -> bool:
        return self.trust is not None

    @property
    def scaled(self) -> bool:
        """Whether the noise, and so the ε, is that of a larger cohort than took part."""
        return bool(self.settings.get("noise_cohort"))

    @property
    def promise(self) -> tuple[int, bool, bool]:
        """What its ε stands for, the strongest promise first. Only equals can be ranked."""
        trust = list(TRUSTS).index(self.trust) if self.trust else len(TRUSTS)
        return trust, self.scaled, self.settings.get("adjacency") == "add_remove"

    @property
    def shortcut(self) -> bool:
        return bool(self.runs[0].result.get("shortcut"))

    @property
    def validation(self) -> bool:
        """Whether the scores are those of held-out training data, not of the test set."""
        scored = self.runs[0].result.get("validation_accuracy") is not None
        return self.command == "train" and bool(scored or self.settings.get("data.validation"))

    @property
    def objective(self) -> str:
        """The metric that the task is judged by."""
        return self.runs[0].result.get("objective", "accuracy")

    @property
    def metrics(self) -> list[str]:
        """Those of a training run's task, the objective first."""
        names = (name for run in self.runs for name in run.result.get("metrics", ()))
        return list(dict.fromkeys([self.objective, *names]))

    @property
    def marks(self) -> list[str]:
        applies = {
            "shortcut": self.shortcut,
            "scaled noise": self.scaled,
            "validation": self.validation,
            "CLAIM VIOLATED": any(run.result.get("violated") is True for run in self.runs),
        }
        return [mark for mark, shown in applies.items() if shown]

    def field(self, key: str) -> str:
        """The name under which `result.json` has the metric or other number `key`."""
        return f"validation_{key}" if self.validation and key in self.metrics else key

    def mean(self, key: str) -> Mean | None:
        """A number of `result.json` over the seeds; None unless every run has it to show."""
        values: list[Any] = [run.result.get(self.field(key)) for run in self.runs]
        if not all(map(is_number, values)) or key in self.runs[0].result.get("server_only", ()):
            return None
        own = self.runs[0].result.get("mse_interval")
        if (self.command, key) == ("estimate", "mse") and len(values) == 1 and own:
            return Mean(values[0], (own[0], own[1]))
        return Mean.of(values)

    def most(self, key: str) -> float | None:
        """The largest over the seeds, since a guarantee is no average."""
        values: list[Any] = [run.result.get(key) for run in self.runs]
        return max(filter(is_number, values), default=None)

    def curve(self, name: str) -> dict[float, Mean]:
        """A metric at the epochs that every seed evaluated; InputError for damaged metrics."""
        curves = [read_curves(run.folder).get(name, {}) for run in self.runs]
        epochs = sorted(set(curves[0]).intersection(*curves))
        return {epoch: Mean.of([curve[epoch] for curve in curves]) for epoch in epochs}


def group_runs(runs: Iterable[Run]) -> tuple[list[Group], list[Omission]]:
    """Sorted groups, and the runs left out because a newer one has their settings and seed."""
    runs = sorted(runs, key=lambda run: run.folder)
    described = zip(runs, effective_settings(runs), strict=True)
    found: dict[Any, tuple[dict[str, Any], dict[Any, Run]]] = {}
    repeats = []
    for run, settings in sorted(described, key=lambda pair: -pair[0].finished_at):
        stated = frozenset(item for item in settings.items() if item[1] is not None)
        _, by_seed = found.setdefault((run.command, stated), (settings, {}))
        seed = run.settings.get("seed")
        # Unseeded runs are independent, unless one is a copy of the other. A caller's module
        # brings its own initial weights, which a seed would otherwise draw.
        draw = json.dumps(run.result, sort_keys=True) if seed is None else seed
        weights = run.given.get("set of initial weights")
        if (kept := by_seed.setdefault((draw, weights), run)) is not run:
            reason = f"same effective settings and seed as {kept.folder}"
            repeats.append(Omission(run.folder, "duplicate", reason))
    groups = [
        Group(settings, tuple(sorted(by_seed.values(), key=lambda run: run.folder)))
        for settings, by_seed in found.values()
    ]
    keys = _in_order({key for group in groups for key in group.settings})
    groups.sort(key=lambda g: (g.promise, [_rank(g.settings.get(key)) for key in keys]))
    return groups, repeats


def differing(groups: Sequence[Group]) -> list[str]:
    """The settings besides the mechanism that tell `groups` apart.

    One that some mechanisms do not use, such as `k`, does not differ for that reason alone.
    """

    def differs(key: str) -> bool:
        users = groups
        if key in FOR_SOME or key.startswith("mechanism."):
            kinds = {(g.mechanism, g.trust) for g in groups if key in g.settings}
            users = [g for g in groups if (g.mechanism, g.trust) in kinds]
        return len({group.settings.get(key) for group in users}) > 1

    keys = {key for group in groups for key in group.settings} - {"mechanism"}
    return _in_order(filter(differs, keys))


def shared(groups: Sequence[Group]) -> dict[str, Any]:
    """The settings that have one value wherever they apply."""
    values = {key: value for group in groups for key, value in group.settings.items()}
    keys = _in_order(values.keys() - {"mechanism", *differing(groups)})
    return {key: values[key] for key in keys if values[key] is not None}


def _in_order(keys: Iterable[str]) -> list[str]:
    return sorted(keys, key=lambda key: (*(key != first for first in _FIRST), key))


def _rank(value: Any) -> tuple[int, float, str]:
    if value is None:
        return 0, 0, ""
    return (1, value, "") if is_number(value) else (2, 0, str(value))
