"""What a final model is worth: against a constant guess, how surely, and for whom."""

import logging
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy import ndarray

from fedsim.tasks.base import Scored, Task
from fedsim.tasks.class_metrics import binomial_error

FIELDS = ("baseline", "standard_errors", "positive_class", "subgroups", "user_spread")

_QUANTILES = {"min": 0, "p10": 0.1, "p25": 0.25, "median": 0.5, "p75": 0.75, "p90": 0.9, "max": 1}
_CLEARLY = 2  # standard errors

Numbers = dict[str, float | None]

log = logging.getLogger(__name__)


def assess(
    task: Task,
    scored: Scored,
    scores: Numbers,
    subgroups: Mapping[str, ndarray],
    users: ndarray | None,
) -> dict[str, Any]:
    """The `FIELDS` of a result, for the `scores` that `task` measures on `scored`.

    `subgroups` has each example's value by column, and `users` its user, or "" for nobody's.
    Warns unless the model is clearly better than the baseline.
    """
    objective = task.objective if task.objective in scores else "loss"
    errors = standard_errors(task, scored, scores, users)
    baseline = _finite(task.baseline(scored, objective))
    judged = objective if task.class_weights is None else "balanced_accuracy"
    guess = baseline if judged == objective else task.baseline(scored, judged)
    _warn_unless_better(judged, scores.get(judged), guess, errors.get(judged), task.better(judged))

    def of_part(rows: ndarray) -> dict[str, Any]:
        part, among = scored[rows], None if users is None else users[rows]
        found = dict.fromkeys(scores) | _measured(task, part, complete=True)
        unsure = standard_errors(task, part, found, among)
        return {"examples": len(rows), **found, "standard_errors": unsure}

    by_column = {
        column: {value: of_part(rows) for value, rows in _split(values)}
        for column, values in subgroups.items()
    }
    spread = None if users is None else _spread(task, scored, objective, users)
    found = baseline, errors, task.positive_label(), by_column or None, spread
    return dict(zip(FIELDS, found, strict=True))


def standard_errors(task: Task, scored: Scored, scores: Numbers, users: ndarray | None) -> Numbers:
    """How far each score would move with another test set of this size.

    A share of examples has a binomial error. Any other metric has the jackknife's, which leaves
    out a block of examples at a time. A user's examples stay in one block, and what that adds to
    the error of accuracy widens the binomial errors too.
    """
    _, units = np.unique(np.arange(len(scored.y)) if users is None else users, return_inverse=True)
    count = min(task.jackknife_blocks, units.max() + 1)
    blocks = np.random.default_rng(0).permutation(units.max() + 1)[units] % count
    rests = [_measured(task, scored[blocks != block]) for block in range(count * (count > 1))]
    found: Numbers = dict.fromkeys(scores)
    for name in scores:
        values: list[Any] = [rest.get(name) for rest in rests]
        if values and None not in values:
            found[name] = _finite(math.sqrt((count - 1) * np.var(values)))
    binomial = {
        name: binomial_error(share, trials)
        for name, trials in task.trials(scored).items()
        if (share := scores.get(name)) is not None and 0 <= share <= 1
    }
    widening = 1.0
    if users is not None and "accuracy" in binomial:
        widening = max(1, (found["accuracy"] or 0) / binomial["accuracy"])
    return found | {name: widening * error for name, error in binomial.items()}


def _spread(task: Task, scored: Scored, name: str, users: ndarray) -> Numbers | None:
    each = (_measured(task, scored[rows]).get(name) for user, rows in _split(users) if user != "")
    if not (values := [value for value in each if value is not None]):
        return None
    quantiles = np.quantile(values, list(_QUANTILES.values())).tolist()
    return {"users": len(values), **dict(zip(_QUANTILES, quantiles, strict=True))}


def _warn_unless_better(
    name: str, score: float | None, baseline: float | None, error: float | None, better: int
) -> None:
    if score is None or baseline is None:
        return
    lead = better * (score - baseline) if better else abs(score - baseline)
    if lead <= _CLEARLY * (error or 0):
        rare = ", or class_weight=balanced for a rare class" * (name == "accuracy")
        log.warning(
            "The model is not clearly better than the baseline: its %s is %.4g, and the best "
            "constant guess has %.4g. More users or a larger ε may help%s.",
            name, score, baseline, rare,
        )  # fmt: skip


def _measured(task: Task, part: Scored, *, complete: bool = False) -> Numbers:
    """Empty if a user's own metric fails on a part of the test set, as it was made for all."""
    try:
        found = task.measure(part, task.further if complete else ())
    except Exception as error:
        if not task.has_own_code:
            raise
        if complete:
            log.warning("A metric fails on a part of the test set, which gets no scores: %r", error)
        return {}
    return {name: _finite(value) for name, value in found.items()}


def _split(values: ndarray) -> Iterator[tuple[Any, ndarray]]:
    """Each distinct value, with its rows."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, starts[1:]), strict=True)


def _finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None
