"""What every command records of its mechanism, and how it words that."""

import logging
from decimal import ROUND_CEILING, Context
from typing import Any

from fedsim.kernels import threads
from fedsim.mechanisms.base import Mechanism
from fedsim.mechanisms.shortcut import HaarShortcut

_HOUR = 3600

NOISE = {
    "seeded": "seeded: repeatable, and protects nobody who knows the seed (seed=null does)",
    "system": "from the operating system",
}

log = logging.getLogger(__name__)


def describe(mechanism: Mechanism) -> dict[str, Any]:
    """With the shortcut, the bytes are those of the mechanism that it stands for."""
    real = mechanism.real if isinstance(mechanism, HaarShortcut) else mechanism
    return {
        "mechanism": mechanism.name,
        "report_bytes": int(real.report_bytes),
        "epsilon_per_report": mechanism.epsilon if mechanism.private else None,
        "delta_per_report": mechanism.delta if mechanism.private else None,
        "dim": mechanism.dim,
        "k": getattr(mechanism, "k", None),
        "shortcut": real is not mechanism,
    }


def noise_source(seed: int | None) -> str:
    return "system" if seed is None else "seeded"


def predicted_seconds(mechanism: Mechanism, reports: int) -> float:
    """A rough time to encode and decode, at 10⁹ normal draws a second on each thread."""
    passes = 0.2 if mechanism.correlated else 2  # a shared rotation is drawn once for many users
    return passes * reports * mechanism.cost / 1e9 / threads.count()


def warn_if_long(seconds: float, fewer: str) -> bool:
    """Say so if a run will take over an hour. `fewer` names the keys that shorten it."""
    if seconds > _HOUR:
        log.warning(
            "This run will take about %.1f hours. Faster choices: mechanism=fastprojunit_corr or "
            "fastrrsc; shortcut=true with projunit or projunit_unbiased; fewer %s.",
            seconds / _HOUR, fewer,
        )  # fmt: skip
    return seconds > _HOUR


def headline(described: dict[str, Any]) -> str:
    """One line on the mechanism of a result."""
    epsilon, delta = described["epsilon_per_report"], described["delta_per_report"]
    parts = [described["mechanism"]]
    parts += [f"k = {described['k']}"] if described["k"] else []
    if multiplier := described.get("noise_multiplier"):
        kind = "correlated noise" if described.get("noise") == "blt" else "noise"
        parts += [f"with {kind} on the sum, multiplier {multiplier:.6g}"]
    else:
        parts += ["not private"] if epsilon is None else [f"ε = {epsilon:g} per report"]
    parts += [f"δ = {delta:g}"] if delta else []
    parts += ["by the shortcut: no real report was made"] if described["shortcut"] else []
    return ", ".join(parts)


def shown(metric: str, value: float | None) -> str:
    if value is None:
        return "undefined"
    return f"{value:.2%}" if metric == "accuracy" else f"{value:,.5g}"


def trusted_total(result: dict[str, Any], trusted: str) -> dict[str, str]:
    """The lines on a guarantee that rests on the `trusted` party."""
    neighbours = result["adjacency"].replace("_", " or ")
    lines = {
        "ε in total per user": f"{rounded(result['epsilon_total'], ROUND_CEILING)} at δ = "
        f"{result['delta']:g} ({neighbours} one user), if {trusted} is trusted"
    }
    if "colluding" in result:
        lines["  against"] = f"the server with {result['colluding']} of the {result['nodes']} nodes"
    if (unshuffled := result["epsilon_total_local"]) is not None:
        lines["  if it is not"] = rounded(unshuffled, ROUND_CEILING)
    if (real := result["epsilon_total_simulated"]) is not None:
        lines["Shortcut"] = (
            f"that ε is for cohorts of noise_cohort={result['noise_cohort']:,}; the noise that "
            f"was added gives these users only ε = {rounded(real, ROUND_CEILING)}"
        )
    if result["sampling"] == "poisson":
        lines["Keep secret"] = "the counts of reports and the times, here and in metrics.csv"
    return lines


def rounded(value: float, towards: str) -> str:
    """Five digits, rounded in the direction that promises less."""
    return f"{float(Context(prec=5, rounding=towards).create_decimal(f'{value:.11g}')):.10g}"
