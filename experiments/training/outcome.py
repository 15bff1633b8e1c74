"""What a finished training run leaves: its result, its files, and its summary on the console."""

import logging
import shlex
import statistics
from dataclasses import asdict
from pathlib import Path
from typing import Any

from fedsim.data import Source
from fedsim.errors import InputError
from fedsim.experiments.console import print_summary
from fedsim.experiments.runs import checkpoint, coverage, disclosure, results
from fedsim.experiments.runs.folder import FORMAT, INPUT_TENSORS, INPUTS
from fedsim.experiments.settings import flat
from fedsim.experiments.training import scoring, user_states
from fedsim.experiments.training.server import Server
from fedsim.files import write_json
from fedsim.models import blueprint, hf, weights
from fedsim.privacy.trust import TRUSTS
from fedsim.tasks import TASKS
from fedsim.tasks.assessment import assess

DEFAULT_SEED = (
    "This run's noise comes from the default seed, 0, so anyone can remove it, and its ε protects "
    "nobody. For real protection set seed=null (seed=None in Python). To simulate, give a seed."
)
_BLANK = (
    "%s updates were zero or not finite, and taught the model nothing. Look for unusable rows, "
    "a loss that is NaN or flat, and users without examples."
)
_COUNTED = ("reports", "dropped", "bytes_up", "bytes_down")

log = logging.getLogger(__name__)


def summarise(server: Server, default_seed: bool) -> dict[str, Any]:
    plan, problem, federation = server.plan, server.problem, server.federation
    config, mechanism, metrics = plan.config, plan.sum.mechanism, server.metrics
    seconds, clips = metrics.column("seconds"), metrics.column("clip")
    adaptive = plan.sum.terms.clip_quantile is not None
    result = {
        **results.describe(mechanism),
        "private_noise": "seeded" if server.repeatable else "system",
        "default_seed": default_seed,
        "rounds": len(metrics.rows),
        "planned_rounds": plan.sum.rounds,
        "complete": server.complete,
        "seconds_per_round": statistics.median(seconds) if seconds else None,
        **plan.sum.guarantee(plan.sum.sampler.participations),
        "delta": config.delta,
        "users": federation.roster.users,
        "epochs": config.epochs,
        "cohort": plan.sum.terms.size,
        "clip": clips[-1] if adaptive and clips else plan.sum.terms.clip,
        "adaptive_clip": adaptive,
        **{name: int(sum(metrics.column(name))) for name in _COUNTED},
        "lost_rounds": sum(bool(row["dropped"]) and not row["reports"] for row in metrics.rows),
        "blank_updates": None if federation.deployed else int(sum(metrics.column("blank_updates"))),
        "gradients": federation.gradients,
        "objects": problem.object_names,
        **problem.preparation.notes,
    }
    if blank := result["blank_updates"]:
        log.warning(_BLANK, f"{blank:,} of {result['reports']:,}")
    settings, dataset = flat(asdict(config)), problem.dataset
    named = dataset.user_train is not None and not dataset.rows_as_users
    result["privacy_unit"] = coverage.privacy_unit(settings, named, federation.deployed)
    result["not_covered"] = coverage.not_covered(
        result, settings, asdict(problem.raw), server.folder, problem.public_examples
    )
    result["server_only"] = disclosure.server_only(result)
    scored = _scored(server)
    if taken := scored.keys() & result.keys():
        raise InputError(f"A metric cannot be called {min(taken)!r}. Rename it, and resume.")
    return scored | result


def _scored(server: Server) -> dict[str, Any]:
    """Each metric under its own name, or with `validation_` before it. The other is None.

    A user's own metric keeps its name, even that of a field of the assessment.
    """
    scores, objective = server.scores(final=True), server.problem.task.objective
    found: dict[str, Any] = {
        "task": server.plan.config.task["name"],
        "metrics": list(scores),
        "objective": objective if objective in scores else "loss",
    }
    held_out = bool(server.plan.config.data.validation)
    for name, value in {"accuracy": None, **scores}.items():
        found[name], found[f"validation_{name}"] = (None, value) if held_out else (value, None)
    task, dataset = server.problem.task, server.problem.dataset
    judged = assess(task, server.scored, scores, dataset.subgroups, dataset.user_test)
    return found | {name: value for name, value in judged.items() if name not in found}


def save(folder: Path, server: Server, result: dict[str, Any]) -> None:
    from fedsim.experiments.comparison.plots import learning_curve

    problem, model = server.problem, server.model()
    about = {"format": "pt"} | ({"default_seed": DEFAULT_SEED} if result["default_seed"] else {})
    weights.save_tensors(folder / "model.safetensors", model.state_dict(), about)
    (folder / checkpoint.FIXED).unlink(missing_ok=True)
    hf.save_extras(model, folder)
    preparation, tensors = problem.preparation.state()
    if tensors:
        weights.save_tensors(folder / INPUT_TENSORS, tensors, {"format": "pt"})
    kind = type(getattr(problem.task, "base", problem.task))
    for_prediction = {
        "raw": asdict(problem.raw),
        "schema": asdict(problem.dataset.schema),
        "preparation": preparation,
        "task": next((name for name in TASKS if TASKS[name] is kind), None),  # reads the scores
        "layers": blueprint.describe(model) if "own" in server.plan.config.model else None,
        "fitted": bool(tensors),
    }
    write_json(folder / INPUTS, {"format": FORMAT, **for_prediction})
    scoring.save_predictions(folder, problem.task, server.scored, problem.dataset)
    learning_curve(folder, result)
    (folder / user_states.NAME).unlink(missing_ok=True)


def print_result(result: dict[str, Any], source: Source, folder: Path | None) -> None:
    lines = {"Mechanism": results.headline(result)}
    lines |= scoring.score_lines(result, source.name, bool(source.validation))
    lines["Rounds"] = f"{result['rounds']:,}, with {result['reports']:,} reports"
    if not result["complete"]:
        lines["Incomplete"] = f"{result['planned_rounds']:,} were planned, but a crash lost some"
    if result["dropped"]:
        lines["Rounds"] += f" ({result['dropped']:,} more were missing or invalid)"
    if result["lost_rounds"]:
        lines["Lost rounds"] = f"{result['lost_rounds']:,} were paid for, and gave no usable sum"
    if result["seconds_per_round"] is not None:
        lines["Rounds"] += f", {1e3 * result['seconds_per_round']:,.0f} ms each"
    lines["Bytes per report"] = (
        f"{result['report_bytes']:,}; each user's {result['reports_per_user']:,.4g} reports take "
        f"{result['bytes_per_user']:,.0f} in all"
    )
    if result["adaptive_clip"]:
        lines["Clip"] = f"adaptive, {result['clip']:.3g} in the last round"
    lines |= _guarantee_lines(result)
    if result["epsilon_total"] is not None and "not_covered" in result:
        lines["Not covered"] = "; ".join(map(coverage.name_of, result["not_covered"]))
        lines["  in full"] = f"fedsim privacy {shlex.quote(str(folder))}"
    print_summary({**lines, "Folder": str(folder)})


def _guarantee_lines(result: dict[str, Any]) -> dict[str, str]:
    if result["epsilon_total"] is None:
        return {}
    noise = {"Noise": results.NOISE[result["private_noise"]]}
    if result["default_seed"]:
        noise["Noise"] = "from the default seed, so this ε protects nobody (seed=null does)"
    if trusted := TRUSTS[result["trust"]].trusted:
        return results.trusted_total(result, trusted) | noise
    most, each = result["most_reports_per_user"], result["epsilon_per_report"]
    total = f"{result['epsilon_total']:g}: up to {most} x {each:g}, one report an epoch"
    if result["delta_total"]:
        total += f", with δ = {result['delta_total']:g}"
    lines = {"ε in total per user": total}
    if result["epsilon_total_at_delta"] is not None:
        lines[f"  or at δ = {result['delta']:g}"] = f"{result['epsilon_total_at_delta']:.4g}"
    return lines | noise
