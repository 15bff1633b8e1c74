"""`fedsim estimate`: the private mean of vectors, and what it costs."""

from pathlib import Path
from typing import Any

from fedsim.experiments.console import print_summary
from fedsim.experiments.runs.job import Job
from fedsim.experiments.settings import EstimateConfig


def work(job: Job) -> float:
    """Returns the squared error."""
    from fedsim.experiments.estimation import run_estimation

    result = run_estimation(job).summary
    _print(result, job.config, job.folder or Path())
    return result["mse"]


def _print(result: dict[str, Any], config: EstimateConfig, folder: Path) -> None:
    from fedsim.experiments.runs import results
    from fedsim.privacy.trust import TRUSTS

    mark = " (not private: computed from your vectors)" if config.input else ""
    error = f"{result['mse']:.5g}"
    if result["mse_interval"]:
        error += ", 90% interval {:.5g} to {:.5g}".format(*result["mse_interval"])
    lines = {
        "Mechanism": results.headline(result),
        "Vectors": f"{result['users']:,} of dimension {result['dim']:,}",
        "Squared error": f"{error}, over {result['repeats']} repeats{mark}",
        "Predicted": f"{result['mse_expected']:.5g}, for dense vectors of norm {config.clip:g}",
    }
    if result["ratio_to_optimum"] is not None:
        lines["Ratio to the optimum"] = f"{result['ratio_to_optimum']:.4g}{mark}"
        if config.input:
            lines["Ratio to the optimum"] += "; shorter vectors than clip raise it"
    lines["Bytes per report"] = f"{result['report_bytes']:,}"
    if result.get("messages", 1) > 1:
        lines["Bytes per report"] += f", and each user sends {result['messages']:,}"
    if result.get("epsilon_total") and (trusted := TRUSTS[result["trust"]].trusted):
        lines |= results.trusted_total(result, trusted)
    if result["client_seconds"] is not None:
        lines["Client time"] = f"{1e3 * result['client_seconds']:.3g} ms per report"
        lines["Server time"] = f"{1e3 * result['server_seconds']:.3g} ms for all reports"
    if config.input or result["clipped"]:
        lines["Clipped"] = f"{result['clipped']:,} longer than {config.clip:g}{mark}"
    if config.input:
        private = result.get("epsilon_total", result["epsilon_per_report"]) and config.seed is None
        lines["Private mean" if private else "Mean (not private)"] = (
            f"{folder / 'mean.csv'} and mean.npy, one release"
        )
        lines["Noise"] = results.NOISE[result["private_noise"]]
    print_summary({**lines, "Folder": str(folder)})
