"""`fedsim privacy`: what a run or a setting guarantees, in plain words. It makes no report."""

import math
import os
import re
from dataclasses import replace
from decimal import ROUND_CEILING, ROUND_FLOOR
from pathlib import Path
from typing import Any

from fedsim.checks import positive, whole
from fedsim.errors import InputError
from fedsim.experiments.building import build_sum
from fedsim.experiments.console import print_summary
from fedsim.experiments.launching.app import launch
from fedsim.experiments.runs import disclosure, results
from fedsim.experiments.runs.job import Job, execute
from fedsim.experiments.runs.results import rounded
from fedsim.experiments.runs.statement import statement
from fedsim.experiments.settings import PrivacyConfig
from fedsim.limits import MAX_DIM
from fedsim.mechanisms.base import MAX_EPSILON, MIN_EPSILON, Mechanism
from fedsim.mechanisms.compressed import CompressedPrivUnitG
from fedsim.privacy import composition
from fedsim.privacy.shuffle import shuffled_epsilon
from fedsim.privacy.sums import PrivateSum

_KEY = re.compile(r"[-+~]|[^=]*=")
_NO_GAIN = 0.99  # A bound above this share of the local ε is no gain worth the name.
_WHAT_IFS = ("epsilon_shuffled", "epsilon_for_budget", "epsilon_for_budget_at_delta")
_NOT_COVERED = (
    "A seeded run: whoever knows the seed can remove the noise. Use seed=null.\n"
    "Nor tuning, the test set, timing or floating point: see docs/privacy.md."
)


def main(arguments: list[str]) -> int:
    """One folder gives its statement, and anything else is a setting."""
    if len(arguments) == 1 and (os.path.isdir(arguments[0]) or not _KEY.match(arguments[0])):  # noqa: PTH112
        print(statement(Path(arguments[0])), end="")
        return 0
    return launch("privacy", arguments, work)


def work(job: Job) -> None:
    execute(job, lambda: run(job.config, job.folder or Path()))


def run(config: PrivacyConfig, folder: Path) -> dict[str, Any]:
    if config.budget is not None:
        positive("budget", config.budget)
    dim = whole("dim", config.dim, 1, MAX_DIM)
    total = build_sum(replace(config, max_cost=math.inf), dim, budget=None)
    mechanism, terms = total.mechanism, total.terms
    if total.trusted and config.budget is not None:
        raise InputError(f"Under trust={terms.trust}, give the budget as total_epsilon.")

    result = {
        **results.describe(mechanism),
        "private_noise": results.noise_source(config.seed),
        "users": terms.users,
        "epochs": terms.planned_epochs,
        "rounds": terms.planned_rounds,
        "cohort": config.cohort,
        "delta": config.delta,
        "budget": config.budget,
        **total.guarantee(total.planned),
        **dict.fromkeys(_WHAT_IFS),
    }
    result["server_only"] = disclosure.server_only(result) if terms.sampling == "poisson" else []
    lines = {"Mechanism": results.headline(result)}
    if result["epsilon_total"] is None:
        lines["Guarantee"] = "None. This control adds no noise: the server sees each update."
    elif total.trusted:
        lines |= _trusting(result, total, total.trusted) | {"Not covered": _NOT_COVERED}
    else:
        result["delta_total"] = min(1.0, result["delta_total"])
        result |= _what_ifs(mechanism, config, total.planned)
        lines |= _guarantee_lines(result, mechanism) | {"Not covered": _NOT_COVERED}
    indent = "\n" + " " * (max(map(len, lines)) + 2)
    lines = {label: text.replace("\n", indent) for label, text in lines.items()}
    print_summary({**lines, "Folder": str(folder)})
    return result


def _trusting(result: dict[str, Any], total: PrivateSum, trusted: str) -> dict[str, str]:
    return {
        "Run": f"{result['rounds']:,} rounds of {total.terms.size:,} out of {result['users']:,} "
        f"users, which count as {total.planned:,} {total.unit}{'s' * (total.planned != 1)}",
        "Noise": total.setting(),
        **results.trusted_total(result, trusted),
    }


def _what_ifs(mechanism: Mechanism, config: PrivacyConfig, reports: int) -> dict[str, float | None]:
    epsilon, delta = mechanism.epsilon, config.delta
    found: dict[str, float | None] = {}
    if mechanism.delta == 0:
        found["epsilon_shuffled"] = shuffled_epsilon(
            epsilon=epsilon, cohort=config.cohort, delta=delta
        )
    if config.budget is not None:
        found["epsilon_for_budget"] = composition.basic_epsilon_per_report(
            budget=config.budget, reports=reports
        )
        found["epsilon_for_budget_at_delta"] = composition.epsilon_per_report_at_delta(
            budget=config.budget,
            reports=reports,
            delta=delta,
            report_delta=mechanism.delta,
            gaussian=mechanism.noise_multiplier is not None,
        )
    return found


def _guarantee_lines(result: dict[str, Any], mechanism: Mechanism) -> dict[str, str]:
    epsilon, delta, epochs = mechanism.epsilon, result["delta"], result["epochs"]
    reports = f"{epochs:,} report{'s' * (epochs != 1)}"
    odds = f"{rounded(math.exp(epsilon), ROUND_CEILING)} times likelier"
    slack = f", give or take a probability of {mechanism.delta:g}" if mechanism.delta else ""
    lines = {
        "Per report": f"ε = {epsilon:g}, δ = {mechanism.delta:g}, against anyone, the server too.\n"
        f"Whatever a report shows is at most {odds} with one update than with another{slack}."
    }
    if isinstance(getattr(mechanism, "inner", mechanism), CompressedPrivUnitG):
        lines["Per report"] += "\nThis holds if the server cannot tell a cipher from random."

    total = result["epsilon_total_at_delta"]
    lines["Per user"] = (
        f"ε = {result['epsilon_total']:.10g}, δ = {result['delta_total']:g} after {reports} "
        "(one an epoch), by basic composition.\n"
    ) + (
        f"No finite ε holds at δ = {delta:g}: the reports' own δ add up to more."
        if total is None
        else f"ε = {rounded(total, ROUND_CEILING)} at δ = {delta:g}, by tight composition, with "
        "no amplification by sampling."
    )
    lines["If shuffled"] = (
        f"{_shuffling(result)}\nThis setting has no shuffler: trust=shuffle simulates one, "
        "over all the users of an epoch."
    )
    if result["budget"] is not None:
        lines["For the budget"] = (
            f"A total of ε = {result['budget']:g} over {reports} allows\n"
            f"{_setting(result['epsilon_for_budget'])} by basic composition, as fedsim train "
            "counts its budget, and\n"
            f"{_setting(result['epsilon_for_budget_at_delta'])} by tight composition at "
            f"δ = {delta:g}."
        )
    return lines


def _shuffling(result: dict[str, Any]) -> str:
    central, cohort = result["epsilon_shuffled"], result["cohort"]
    if central is None:
        return "No bound: the analysis of shuffling needs reports with δ = 0."
    if central > _NO_GAIN * result["epsilon_per_report"]:
        return (
            f"Shuffling would gain nothing (under 1%) for a cohort of {cohort:,} at "
            f"δ = {result['delta']:g}.\nIt needs δ above 0, and far more users than e^ε."
        )
    return (
        f"Central ε = {rounded(central, ROUND_CEILING)} at δ = {result['delta']:g} for one round, "
        f"if a trusted shuffler hides who sent what\namong at least {cohort:,} honest reports."
    )


def _setting(epsilon: float | None) -> str:
    if epsilon is None or epsilon < MIN_EPSILON:
        return f"no epsilon that fedsim accepts ({MIN_EPSILON:g} or more)"
    return f"epsilon={rounded(min(epsilon, MAX_EPSILON), ROUND_FLOOR)}"
