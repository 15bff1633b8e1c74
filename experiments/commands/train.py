"""`fedsim train`: a simulated federation."""

from typing import TYPE_CHECKING, Any

from fedsim.experiments import importing
from fedsim.experiments.console import print_summary
from fedsim.experiments.launching.app import launch
from fedsim.experiments.launching.composing import instantiate
from fedsim.experiments.runs import results
from fedsim.experiments.runs.job import Job
from fedsim.experiments.training.given import Given
from fedsim.privacy.trust import TRUSTS

if TYPE_CHECKING:
    from fedsim.experiments.training.run import Deployed

_TITLES = {"rmse": "RMSE", "r2": "R²"} | {x: x.title() for x in ("accuracy", "f1", "perplexity")}


def main(arguments: list[str]) -> int:
    return launch("train", arguments, work)


def work(job: Job, deployed: "Deployed | None" = None) -> float | None:
    """Returns the task's objective on the validation set, and never that on the test set."""
    training = importing.load("fedsim.experiments.training.run")
    run = training.run_training(job, Given(instantiate), deployed=deployed, reopen=False)
    if run.model is not None:
        _print(run.summary, job)
    return run.summary.get(f"validation_{run.summary.get('objective', 'accuracy')}")


def _print(result: dict[str, Any], job: Job) -> None:
    lines = {"Mechanism": results.headline(result), **_scores(result, job.config.data)}
    lines["Rounds"] = f"{result['rounds']:,}, with {result['reports']:,} reports"
    if not result["complete"]:
        lines["Incomplete"] = f"{result['planned_rounds']:,} were planned, but a crash lost some"
    if result["dropped"]:
        lines["Rounds"] += f" ({result['dropped']:,} more were missing or invalid)"
    if result["seconds_per_round"] is not None:
        lines["Rounds"] += f", {1e3 * result['seconds_per_round']:,.0f} ms each"
    lines["Bytes per report"] = f"{result['report_bytes']:,}"
    if result["adaptive_clip"]:
        lines["Clip"] = f"adaptive, {result['clip']:.3g} in the last round"
    print_summary({**lines, **_guarantee(result), "Folder": str(job.folder)})


def _scores(result: dict[str, Any], data: Any) -> dict[str, str]:
    prefix = "validation_" if data.validation else ""
    where = f"held-out {data.name} examples" if prefix else f"the {data.name} test set"
    names = [name for name in result["metrics"] if name != "loss" or result["objective"] == "loss"]
    return {
        _TITLES.get(name, name): f"{results.shown(name, result[prefix + name])} on {where}"
        for name in names
    }


def _guarantee(result: dict[str, Any]) -> dict[str, str]:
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
