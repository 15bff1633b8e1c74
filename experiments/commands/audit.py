"""`fedsim audit`: a statistical test of a mechanism's privacy claim."""

from pathlib import Path
from typing import Any

from fedsim.checks import whole
from fedsim.errors import FedsimError
from fedsim.experiments.building import build_mechanism
from fedsim.experiments.comparison.audit_plot import plot_audit
from fedsim.experiments.console import Progress, print_summary
from fedsim.experiments.launching.app import launch
from fedsim.experiments.launching.composing import instantiate
from fedsim.experiments.runs import results
from fedsim.experiments.runs.job import Job, execute
from fedsim.experiments.settings import AuditConfig
from fedsim.limits import MAX_DIM
from fedsim.privacy.audit import Audit, audit


def main(arguments: list[str]) -> int:
    return launch("audit", arguments, work)


def work(job: Job) -> None:
    result = execute(job, lambda: run(job.config, job.folder or Path()))
    if result["violated"]:
        raise FedsimError("The audit contradicts the mechanism's claim. Do not rely on it.")


def run(config: AuditConfig, folder: Path) -> dict[str, Any]:
    mechanism = build_mechanism(config, whole("dim", config.dim, 1, MAX_DIM), instantiate)
    results.warn_if_long(results.predicted_seconds(mechanism, 3 * config.samples), "samples")
    with Progress("percent", 100) as progress:
        done = 0

        def advance(samples: int) -> None:
            nonlocal done
            before, done = done, done + samples
            for _ in range(100 * before // config.samples, 100 * done // config.samples):
                progress.advance()

        found = audit(
            mechanism,
            samples=config.samples,
            confidence=config.confidence,
            seed=config.seed,
            progress=advance,
        )

    result = {
        **results.describe(mechanism),
        "private_noise": results.noise_source(config.seed),
        "epsilon_lower": found.epsilon_lower,
        "epsilon_ceiling": found.epsilon_ceiling,
        "violated": found.violated,
        "could_refute": found.could_refute,
        "confidence": found.confidence,
        "samples": config.samples,
        "pair": found.test.pair,
        "score": found.test.score,
        "trials": found.trials,
        "hits": found.hits,
        "false_hits": found.false_hits,
    }
    bound = f"ε ≥ {found.epsilon_lower:.4g} at {100 * found.confidence:.10g}% confidence"
    title = f"{results.headline(result)}: {bound}{' (CLAIM VIOLATED)' * found.violated}"
    plot_audit(found, title, folder / "audit.png")

    size = f"dim = {mechanism.dim:,}"
    size += f", projected to k = {result['k']:,}" if result["k"] else ", no projection"
    print_summary(
        {
            "Mechanism": results.headline(result),
            "Audited at": f"{size}; other sizes are not tested (keys dim and k)",
            "Best test": f"{found.test.score} (inputs: {found.test.pair}; "
            f"best of {len(found.candidates)} pairs)",
            "Held out": f"it flags {found.hits:,} of {found.trials:,} reports of one input, and "
            f"{found.false_hits:,} of the other",
            "Lower bound": bound + (f", allowing for δ = {found.delta:g}" if found.delta else ""),
            "Verdict": _verdict(found),
            "Plot": str(folder / "audit.png"),
        }
    )
    return result


def _verdict(found: Audit) -> str:
    claim = found.epsilon_claimed
    most = f"These samples can show at most ε = {found.epsilon_ceiling:.4g}."
    if claim is None:
        return f"NOT PRIVATE. This control adds no noise, and makes no claim to test. {most}"
    if found.violated:
        return f"CLAIM VIOLATED. The reports reveal more than ε = {claim:g} allows."
    if not found.could_refute:
        return (
            f"INCONCLUSIVE. {most} No outcome could have refuted ε = {claim:g}: "
            "lower epsilon, or raise samples."
        )
    return (
        f"No violation found: the bound is {found.epsilon_lower / claim:.0%} of the claim. "
        "That is evidence, not proof."
    )
