"""`fedsim audit`: a statistical test of the privacy claim of a report, or of a whole run."""

from pathlib import Path
from typing import Any

from fedsim.checks import whole
from fedsim.errors import FedsimError, InputError
from fedsim.experiments.building import build_sum
from fedsim.experiments.comparison.audit_plot import plot_audit
from fedsim.experiments.console import Progress, print_summary
from fedsim.experiments.runs import results
from fedsim.experiments.runs.job import Job, execute
from fedsim.experiments.settings import AuditConfig
from fedsim.limits import MAX_DIM
from fedsim.privacy.audit import Audit, audit
from fedsim.privacy.canaries import CLIP, audit_sum

_MOST_USERS = 1000
_OF_TRUST = ("trust", "adjacency", "sampling", "noise", "noise_multiplier", "noise_cohort")


def work(job: Job) -> None:
    result = execute(job, lambda: run(job.config, job.folder or Path()))
    if result["violated"]:
        raise FedsimError("The audit contradicts the claim. Do not rely on it.")


def run(config: AuditConfig, folder: Path) -> dict[str, Any]:
    dim = whole("dim", config.dim, 1, MAX_DIM)
    users = min(dim, _MOST_USERS)
    # One round shows independent noise. Correlated noise needs a run of several epochs.
    correlated = config.noise != AuditConfig.noise
    epochs = 4 * correlated if config.epochs is None else whole("epochs", config.epochs, 1)
    cohort = max(1, users // 4 if correlated else users)
    cohort = cohort if config.cohort is None else whole("cohort", config.cohort, 1, users)
    users = users if config.sampling == "poisson" or epochs else cohort
    run = {"epochs": epochs or 1, "rounds": None if epochs else 1}
    total = build_sum(config, dim, layout=None, users=users, cohort=cohort, clip=CLIP, **run)
    mechanism = total.mechanism
    # Where the noise is not the users' own, only a whole round has any.
    whole_round = not mechanism.private and total.trusted is not None
    if config.epochs is not None and (not whole_round or config.sampling == "poisson"):
        raise InputError(
            "epochs audits a whole run of trust=central or trust=secure, with sampling=epochs. "
            "Leave it out to audit one report or round."
        )
    results.warn_if_long(results.predicted_seconds(mechanism, 3 * config.samples), "samples")
    with Progress("percent", 100) as progress:
        done = 0

        def advance(samples: int) -> None:
            nonlocal done
            before, done = done, done + samples
            for _ in range(100 * before // config.samples, 100 * done // config.samples):
                progress.advance()

        keys: dict[str, Any] = {k: getattr(config, k) for k in ("samples", "confidence", "seed")}
        keys["progress"] = advance
        found = audit_sum(total, **keys) if whole_round else audit(mechanism, **keys)
    claimed = total.guarantee(1)
    result = {
        **results.describe(mechanism),
        "private_noise": results.noise_source(config.seed),
        **{key: claimed[key] for key in _OF_TRUST},
        "epsilon_claimed": found.epsilon_claimed,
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
    among = "" if whole_round else f"; best of {len(found.candidates)} pairs"
    what = "releases" if whole_round else "reports"
    if whole_round:
        size += f", in runs of {total.rounds:,} whole round{'s' * (total.rounds > 1)}"
        size += f" of {cohort:,} users"
    elif total.trusted:
        size += f", for single reports, as {total.trusted} gets them"
    print_summary(
        {
            "Mechanism": results.headline(result),
            "Audited at": f"{size}; other sizes are not tested (keys dim and k)",
            "Best test": f"{found.test.score} (inputs: {found.test.pair}{among})",
            "Held out": f"it flags {found.hits:,} of {found.trials:,} {what} of one input, and "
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
