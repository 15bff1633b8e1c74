"""`fedsim privacy`: what a setting guarantees, in plain words. It makes no report."""

import math
from dataclasses import replace
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from pathlib import Path
from typing import Any

from fedsim.checks import positive, probability, whole
from fedsim.experiments.building import build_mechanism
from fedsim.experiments.console import print_summary
from fedsim.experiments.launching.app import launch
from fedsim.experiments.launching.composing import instantiate
from fedsim.experiments.runs import results
from fedsim.experiments.runs.job import Job, execute
from fedsim.experiments.settings import PrivacyConfig
from fedsim.limits import MAX_COHORT, MAX_DIM
from fedsim.mechanisms.base import MAX_EPSILON, MIN_EPSILON, Mechanism
from fedsim.mechanisms.compressed import CompressedPrivUnitG
from fedsim.privacy import composition
from fedsim.privacy.shuffle import shuffled_epsilon

_NO_GAIN = 0.99  # A bound above this share of the local ε is no gain worth the name.
_GUARANTEES = (
    "epsilon_total",
    "delta_total",
    "epsilon_total_at_delta",
    "epsilon_shuffled",
    "epsilon_for_budget",
    "epsilon_for_budget_at_delta",
)


def main(arguments: list[str]) -> int:
    return launch("privacy", arguments, work)


def work(job: Job) -> None:
    execute(job, lambda: run(job.config, job.folder or Path()))


def run(config: PrivacyConfig, folder: Path) -> dict[str, Any]:
    whole("epochs", config.epochs, 1, composition.MAX_REPORTS)
    whole("cohort", config.cohort, 1, MAX_COHORT)
    probability("delta", config.delta)
    if config.budget is not None:
        positive("budget", config.budget)
    dim = whole("dim", config.dim, 1, MAX_DIM)
    mechanism = build_mechanism(replace(config, max_cost=math.inf), dim, instantiate)

    result = {
        **results.describe(mechanism),
        "private_noise": results.noise_source(config.seed),
        "epochs": config.epochs,
        "cohort": config.cohort,
        "delta": config.delta,
        "budget": config.budget,
        **dict.fromkeys(_GUARANTEES),
    }
    lines = {"Mechanism": results.headline(result)}
    if mechanism.private:
        result |= _guarantees(mechanism, config)
        lines |= _wording(result, mechanism)
    else:
        lines["Guarantee"] = "None. This control adds no noise: the server sees each update."
    print_summary({**lines, "Folder": str(folder)})
    return result


def _guarantees(mechanism: Mechanism, config: PrivacyConfig) -> dict[str, float | None]:
    epsilon, reports, delta = mechanism.epsilon, config.epochs, config.delta
    found = {
        "epsilon_total": reports * epsilon,
        "delta_total": min(1.0, reports * mechanism.delta),
        "epsilon_total_at_delta": composition.epsilon_at_delta(
            epsilon=epsilon,
            reports=reports,
            delta=delta,
            noise_multiplier=mechanism.noise_multiplier,
            report_delta=mechanism.delta,
        ),
    }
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


def _wording(result: dict[str, Any], mechanism: Mechanism) -> dict[str, str]:
    epsilon, delta, epochs = mechanism.epsilon, result["delta"], result["epochs"]
    reports = f"{epochs:,} report{'s' * (epochs != 1)}"
    odds = f"{_rounded(math.exp(epsilon), ROUND_CEILING)} times likelier"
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
        else f"ε = {_rounded(total, ROUND_CEILING)} at δ = {delta:g}, by tight composition, with "
        "no amplification by sampling."
    )
    lines["If shuffled"] = (
        f"{_shuffling(result)}\nfedsim itself has no shuffler: its server can see who sent what."
    )
    if result["budget"] is not None:
        lines["For the budget"] = (
            f"A total of ε = {result['budget']:g} over {reports} allows\n"
            f"{_setting(result['epsilon_for_budget'])} by basic composition, as fedsim train "
            "counts its budget, and\n"
            f"{_setting(result['epsilon_for_budget_at_delta'])} by tight composition at "
            f"δ = {delta:g}."
        )
    lines["Not covered"] = (
        "A seeded run: whoever knows the seed can remove the noise. Use seed=null.\n"
        "Nor tuning, the test set, timing or floating point: see docs/privacy.md."
    )
    indent = "\n" + " " * (max(map(len, lines)) + 2)
    return {label: text.replace("\n", indent) for label, text in lines.items()}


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
        f"Central ε = {_rounded(central, ROUND_CEILING)} at δ = {result['delta']:g} for one round, "
        f"if a trusted shuffler hides who sent what\namong at least {cohort:,} honest reports."
    )


def _setting(epsilon: float | None) -> str:
    if epsilon is None or epsilon < MIN_EPSILON:
        return f"no epsilon that fedsim accepts ({MIN_EPSILON:g} or more)"
    return f"epsilon={_rounded(min(epsilon, MAX_EPSILON), ROUND_FLOOR)}"


def _rounded(value: float, towards: str) -> str:
    """Five digits, rounded in the direction that promises less."""
    return f"{float(Context(prec=5, rounding=towards).create_decimal(f'{value:.11g}')):.10g}"
