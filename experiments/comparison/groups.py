"""Group the runs that differ only in their seed, and average over the seeds."""

import itertools
import json
import math
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from fedsim.experiments.comparison.effective_settings import (
    GUARANTEE,
    INITIAL_WEIGHTS,
    effective_settings,
)
from fedsim.experiments.comparison.runs import Omission, Run, is_number, read_curve
from fedsim.privacy.trust import TRUSTS

CONFIDENCE = 0.9

SHARES = ("accuracy", "auc", "average_precision", "balanced_accuracy", "recall", "precision", "f1")
_RANGES: dict[str, tuple[float, float]] = {
    **dict.fromkeys(SHARES, (0, 1)),
    **dict.fromkeys(("rmse", "mse", "epsilon_lower"), (0, math.inf)),
    "r2": (-math.inf, 1),
    "perplexity": (1, math.inf),
}
_FIRST = ("trust", "adjacency", "mechanism", "epsilon", "total_epsilon")


@dataclass(frozen=True)
class Mean:
    """A mean, and its 90% confidence interval if there is one."""

    value: float
    interval: tuple[float, float] | None = None

    @classmethod
    def of(cls, values: Sequence[float], name: str = "", error: float = 0) -> "Mean":
        """The mean of the metric `name` over seeds, which share a test set of standard `error`.

        The half-widths for the seeds, by Student's t, and for the test set add in quadrature.
        """
        value, level = statistics.fmean(values), (1 + CONFIDENCE) / 2
        half = statistics.NormalDist().inv_cdf(level) * error
        if len(values) > 1:
            from scipy.special import stdtrit

            spread = statistics.stdev(values) / math.sqrt(len(values))
            half = math.hypot(half, stdtrit(len(values) - 1, level) * spread)
        elif not error:
            return cls(value)
        least, most = _RANGES.get(name, (-math.inf, math.inf))
        if not least <= min(values) <= max(values) <= most:  # a user's own, under that name
            least, most = -math.inf, math.inf
        return cls(value, (max(least, value - half), min(most, value + half)))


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
    def guarantee(self) -> tuple[int, bool, bool]:
        """What its ε stands for: its trust model, whether the noise is that of a larger cohort,
        and whether it hides only presence. The strongest sorts first; only equals can be ranked."""
        scaled = bool(self.settings.get("noise_cohort"))
        presence = self.settings.get("adjacency") == "add_remove"
        return [*TRUSTS, None].index(self.trust), scaled, presence

    @property
    def validation(self) -> bool:
        """Whether the scores are those of held-out training data, not of the test set."""
        return self.command == "train" and bool(self.settings.get("data.validation"))

    @property
    def metrics(self) -> list[str]:
        """Those of a training run, the objective first."""
        names = (str(name) for run in self.runs for name in run.result.get("metrics", ()))
        return list(dict.fromkeys([self.runs[0].result.get("objective", "accuracy"), *names]))

    def has(self, key: str) -> bool:
        """Whether any run's result has something under `key`."""
        return any(run.result.get(key) for run in self.runs)

    def field(self, key: str) -> str:
        """The name under which `result.json` has the metric or other number `key`."""
        return f"validation_{key}" if self.validation and key in self.metrics else key

    def mean(self, key: str) -> Mean | None:
        """A number of `result.json` over the seeds; None unless every run has it to show."""
        first = self.runs[0].result
        values: list[Any] = [run.result.get(self.field(key)) for run in self.runs]
        if not all(map(is_number, values)) or _is_secret(key, first):
            return None
        match values, first.get(f"{key}_interval"):
            case [value], [low, high] if is_number(low) and is_number(high):
                return Mean(value, (low, high))
        return Mean.of(values, key, self.standard_error(key))

    def standard_error(self, name: str) -> float:
        """What the size of the test set leaves open of a metric; 0 if no run says."""
        tables = [run.result.get("standard_errors") for run in self.runs]
        errors: list[Any] = [each.get(name) for each in tables if isinstance(each, dict)]
        return statistics.fmean([*filter(is_number, errors)] or [0])

    def most(self, key: str) -> float | None:
        """The largest over the seeds, since a guarantee is no average."""
        return max(filter(is_number, (run.result.get(key) for run in self.runs)), default=None)

    def curve(self, name: str) -> dict[float, Mean]:
        """A metric at the epochs that every seed evaluated; InputError for damaged metrics."""
        curves = [read_curve(run.folder, name) for run in self.runs]
        epochs = sorted(set(curves[0]).intersection(*curves))
        return {epoch: Mean.of([curve[epoch] for curve in curves], name) for epoch in epochs}


def _is_secret(key: str, result: dict[str, Any]) -> bool:
    """A seeded run is a simulation, so its times are shown unless its counts are secret too."""
    secret = result.get("server_only", ())
    return key in secret and (result.get("private_noise") != "seeded" or "reports" in secret)


def group_runs(runs: Iterable[Run]) -> tuple[list[Group], list[Omission]]:
    """Sorted groups, and the runs left out because a newer one has their settings and seed."""
    runs = sorted(runs, key=lambda run: run.folder)
    described = zip(runs, effective_settings(runs), strict=True)
    found: dict[Any, tuple[dict[str, Any], dict[Any, Run]]] = {}
    repeats = []
    for run, settings in sorted(described, key=lambda pair: -pair[0].finished_at):
        seed = run.settings.get("seed")
        # Unseeded runs are independent, unless one is a copy of the other. A caller's module
        # brings its own initial weights, which a seed would otherwise draw.
        draw = json.dumps(run.result, sort_keys=True) if seed is None else seed
        for variant in itertools.count(2):
            stated = frozenset(item for item in settings.items() if item[1] is not None)
            _, by_seed = found.setdefault((run.command, stated), (settings, {}))
            kept = by_seed.setdefault((draw, str(run.digests.get(INITIAL_WEIGHTS))), run)
            if not _had_other_code(kept, run):
                break
            settings = settings | {"code": f"#{variant}"}
        if kept is not run:
            reason = f"same effective settings and seed as {kept.folder}"
            repeats.append(Omission(run.folder, "duplicate", reason))
    groups = [Group(settings, tuple(by_seed.values())) for settings, by_seed in found.values()]
    keys = _keys(groups)
    groups.sort(key=lambda g: (g.guarantee, [_rank(g.settings.get(key)) for key in keys]))
    return groups, repeats


def _had_other_code(first: Run, second: Run) -> bool:
    """Early releases knew a model, task or loss by little but its name. The loss tells more."""
    unrecorded = "objects" not in first.result and first.digests.keys() & {"model", "task", "loss"}
    losses = ("loss", "validation_loss")
    return bool(unrecorded) and any(first.result.get(k) != second.result.get(k) for k in losses)


def differing(groups: Sequence[Group]) -> list[str]:
    """The settings besides the mechanism that tell `groups` apart.

    One that some mechanisms do not use, such as `k`, does not differ for that reason alone.
    """

    def differs(key: str) -> bool:
        users = groups
        if key in (*GUARANTEE, "k") or key.startswith("mechanism."):
            kinds = {(g.mechanism, g.trust) for g in groups if key in g.settings}
            users = [g for g in groups if (g.mechanism, g.trust) in kinds]
        return key != "mechanism" and len({group.settings.get(key) for group in users}) > 1

    return list(filter(differs, _keys(groups)))


def shared(groups: Sequence[Group]) -> dict[str, Any]:
    """The settings that have one value wherever they apply."""
    values = {key: value for group in groups for key, value in group.settings.items()}
    varied = ["mechanism", *differing(groups)]
    return {k: values[k] for k in _keys(groups) if k not in varied and values[k] is not None}


def _keys(groups: Sequence[Group]) -> list[str]:
    keys = {key for group in groups for key in group.settings}
    return sorted(keys, key=lambda key: (*(key != first for first in _FIRST), key))


def _rank(value: Any) -> tuple[bool, float, str]:
    """None, then numbers, then words."""
    return value is not None, value if is_number(value) else math.inf, str(value)
