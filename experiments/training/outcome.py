"""What a finished training run leaves: its model, plot, result and summary."""

import statistics
from typing import Any

from fedsim.experiments.console import print_summary
from fedsim.experiments.runs import results
from fedsim.experiments.runs.checkpoint import save_tensors
from fedsim.experiments.training.server import Server
from fedsim.privacy.composition import epsilon_at_delta


def conclude(server: Server, gradients: str | None) -> dict[str, Any]:
    from fedsim.experiments.comparison.plots import learning_curve

    config, mechanism, metrics = server.config, server.mechanism, server.metrics
    save_tensors(server.folder / "model.safetensors", server.optimizer.result(), {"format": "pt"})
    evaluated = metrics.rows[-1]["accuracy"] if metrics.rows else None
    accuracy = server.evaluate()[0] if evaluated is None else evaluated
    if metrics.column("accuracy"):
        learning_curve(server.folder)
    ledger, seconds = server.strategy.ledger, metrics.column("seconds")
    most = int(ledger.reports.max())
    totals: dict[str, Any] = {
        "epsilon_total": most * mechanism.epsilon,
        "delta_total": most * mechanism.delta,
        "epsilon_total_at_delta": epsilon_at_delta(
            epsilon=mechanism.epsilon,
            reports=most,
            delta=config.delta,
            noise_multiplier=mechanism.noise_multiplier,
            report_delta=mechanism.delta,
        ),
    }
    result = {
        **results.describe(mechanism),
        "private_noise": "seeded" if server.repeatable else "system",
        "accuracy": None if config.data.validation else accuracy,
        "validation_accuracy": accuracy if config.data.validation else None,
        "rounds": len(metrics.rows),
        "seconds_per_round": statistics.median(seconds) if seconds else None,
        **(totals if mechanism.private else dict.fromkeys(totals)),
        "delta": config.delta,
        "users": len(ledger.reports),
        "most_reports_per_user": most,
        **{name: int(sum(metrics.column(name))) for name in _COUNTED},
        "gradients": gradients,
    }
    _print(result, server)
    return result


_COUNTED = ("reports", "dropped", "bytes_up", "bytes_down")


def _print(result: dict[str, Any], server: Server) -> None:
    data = server.config.data
    lines = {"Mechanism": results.headline(result)}
    if data.validation:
        lines["Accuracy"] = f"{result['validation_accuracy']:.2%} on held-out {data.name} examples"
    else:
        lines["Accuracy"] = f"{result['accuracy']:.2%} on the {data.name} test set"
    lines["Rounds"] = f"{result['rounds']:,}, with {result['reports']:,} reports"
    if result["dropped"]:
        lines["Rounds"] += f" ({result['dropped']:,} more were missing or invalid)"
    if result["seconds_per_round"] is not None:
        lines["Rounds"] += f", {1e3 * result['seconds_per_round']:,.0f} ms each"
    lines["Bytes per report"] = f"{result['report_bytes']:,}"
    if result["epsilon_total"] is not None:
        most, each = result["most_reports_per_user"], result["epsilon_per_report"]
        total = f"{result['epsilon_total']:g}: up to {most} x {each:g}, one report an epoch"
        if result["delta_total"]:
            total += f", with δ = {result['delta_total']:g}"
        lines["ε in total per user"] = total
        if result["epsilon_total_at_delta"] is not None:
            tight = f"{result['epsilon_total_at_delta']:.4g}"
            lines[f"  or at δ = {result['delta']:g}"] = tight
        lines["Noise"] = results.NOISE[result["private_noise"]]
    print_summary({**lines, "Folder": str(server.folder)})
