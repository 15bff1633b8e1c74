"""The figures and the cost table, from whichever runs have finished."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

from fedsim.experiments.comparison import charts, columns, plots, tables
from fedsim.experiments.comparison.charts import Axis, Chart, Series
from fedsim.experiments.comparison.groups import Group, Mean
from fedsim.experiments.comparison.labels import seed_count
from fedsim.experiments.comparison.runs import Run
from fedsim.experiments.reproduction.plan import CONTROLS, Point, Preset, points
from fedsim.experiments.reproduction.progress import Gap, Progress
from fedsim.files import write_text

Outcomes = Sequence[tuple[Point, Run | Gap]]

_OVER_REPEATS = "1 seed; 90% intervals over the repeats."


def write(preset: Preset, part: str, progress: Progress) -> None:
    """Write the figure of `part` as PNG and PDF, and its numbers as CSV."""
    outcomes = [(point, progress.outcome(point)) for point in points(preset, part)]
    plots.save(chart(preset, part, outcomes), progress.out)
    records = [
        _made(point, outcome).settings
        | (
            {"status": outcome.status, "reason": outcome.reason}
            if isinstance(outcome, Gap)
            else {"status": "finished", "reason": None} | columns.measurements(_group(outcome))
        )
        for point, outcome in outcomes
    ]
    write_text(progress.out / f"{part}.csv", tables.as_csv(records))
    if part == "costs":
        caption = _costs_caption(preset) + _fewer_repeats(outcomes)
        text = f"{caption}\n\n{cost_table(outcomes).markdown()}\n"
        write_text(progress.out / "costs.md", text)


def chart(preset: Preset, part: str, outcomes: Outcomes) -> Chart:
    build = {
        "error_epsilon": _error_epsilon,
        "error_k": _error_k,
        "time_dim": _time_dim,
        "mnist": _mnist,
        "costs": _error_bytes,
    }[part]
    made = build(preset, outcomes)
    gaps = Counter(outcome.status for _, outcome in outcomes if isinstance(outcome, Gap))
    caption = f"{preset.name.title()} preset: {made.caption}{_fewer_repeats(outcomes)}"
    if gaps:
        counts = ", ".join(f"{count} {status}" for status, count in gaps.items())
        caption += f" Gaps among {len(outcomes)} runs: {counts}."
    return replace(made, caption=caption)


def cost_table(outcomes: Outcomes) -> tables.Table:
    shown = columns.COSTS
    rows = [
        [point.label, *[tables.ABSENT] * len(shown), f"{outcome.status}: {outcome.reason}"]
        if isinstance(outcome, Gap)
        else [point.label, *(c.cell(_group(outcome)) for c in shown), ""]
        for point, outcome in outcomes
    ]
    header = ["mechanism", *(column.title for column in shown), "gap"]
    return tables.Table(header, [[tables.plain(cell) for cell in row] for row in rows])


def _made(point: Point, outcome: Run | Gap) -> Point:
    if isinstance(outcome, Gap) or point.command == "train":
        return point
    return point.repeated(outcome.result["repeats"])


def _fewer_repeats(outcomes: Outcomes) -> str:
    fewer = [made.settings["repeats"] for p, o in outcomes if (made := _made(p, o)) != p]
    return f" Slow points with fewer repeats: {len(fewer)}, down to {min(fewer)}." if fewer else ""


def _group(*runs: Run) -> Group:
    return Group(runs[0].settings, runs)


def _error(run: Run) -> Mean | None:
    return _group(run).mean("mse")


def _seconds(run: Run) -> Mean:
    return Mean(run.result["client_seconds"] + run.result["server_seconds"])


def _panels(
    outcomes: Outcomes, along: str, measure: Callable[[Run], Mean | None]
) -> dict[str, list[Series]]:
    """A line for each mechanism, and a panel for each ε unless ε is the axis."""
    panels: dict[str, dict[str, Series]] = defaultdict(dict)
    for point, outcome in outcomes:
        title = "" if along == "epsilon" else f"ε = {point.settings['epsilon']:g}"
        series = panels[title].setdefault(point.label, Series(point.mechanism, point.label))
        mean = measure(outcome) if isinstance(outcome, Run) else None
        if mean is None:
            series.gaps.append(point.settings[along])
        elif along == "k" and point.mechanism == "privunitg":
            series.level = mean
        else:
            series.points[point.settings[along]] = mean
    return {title: list(lines.values()) for title, lines in panels.items()}


def _error_epsilon(preset: Preset, outcomes: Outcomes) -> Chart:
    caption = (
        f"d = {preset.dim:,}, k = {preset.k:,}, one user, {preset.epsilon_repeats} repeats, "
        + _OVER_REPEATS
    )
    panels = _panels(outcomes, "epsilon", _error)
    return Chart("error_epsilon", "Error against ε", charts.EPSILON, charts.ERROR, panels, caption)


def _error_k(preset: Preset, outcomes: Outcomes) -> Chart:
    caption = (
        f"d = {preset.k_dim:,}, {preset.users} users, {preset.k_repeats} repeats, {_OVER_REPEATS}"
    )
    panels = _panels(outcomes, "k", _error)
    return Chart("error_k", "Error against k", charts.K, charts.ERROR, panels, caption)


def _time_dim(preset: Preset, outcomes: Outcomes) -> Chart:
    caption = f"k = {preset.k:,}, one user, {preset.time_repeats} repeats, 1 seed."
    x, y = Axis("Dimension d", log=True), Axis("Seconds to encode and decode", log=True)
    return Chart("time_dim", "Time against d", x, y, _panels(outcomes, "dim", _seconds), caption)


def _mnist(preset: Preset, outcomes: Outcomes) -> Chart:
    panels: dict[str, list[Series]] = defaultdict(list)
    counts = []
    for epsilon in sorted(preset.training_epsilons):
        seeds: dict[str, list[Run]] = {}
        for point, outcome in outcomes:
            if point.settings.get("epsilon", epsilon) == epsilon:
                runs = seeds.setdefault(point.mechanism, [])
                runs += [outcome] if isinstance(outcome, Run) else []
        for name, runs in seeds.items():
            series = Series(name, name, gaps=[preset.epochs])
            if runs:
                series = Series(name, name, _group(*runs).curve("accuracy"))
                counts.append(len(runs))
            panels[f"ε = {epsilon:g}"].append(series)
    data = "MNIST" if preset.data == "mnist" else f"data={preset.data} (not the full MNIST)"
    caption = f"{data}, {preset.epochs} epochs, k = {preset.k:,}, ε per report, "
    caption += seed_count(counts or [0])
    caption += "; 90% intervals over the seeds." if max(counts, default=0) > 1 else "."
    y = charts.score_axis("accuracy", validation=False)
    return Chart("mnist", "Accuracy against epoch", charts.EPOCH, y, panels, caption)


def _costs_caption(preset: Preset) -> str:
    return (
        f"d = {preset.dim:,}, ε = 10, k = {preset.k:,}, {preset.users} users, "
        f"{preset.cost_repeats} repeats, {_OVER_REPEATS} "
        "Client time is for one report, server time for the reports of all users."
    )


def _error_bytes(preset: Preset, outcomes: Outcomes) -> Chart:
    lines, missing, controls = [], [], []
    for point, outcome in outcomes:
        if isinstance(outcome, Gap):
            missing.append(point.label)
        elif point.mechanism in CONTROLS:
            controls.append(f"{point.label} ({outcome.result['report_bytes']:,} bytes)")
        elif mean := _error(outcome):
            size = outcome.result["report_bytes"]
            lines.append(Series(point.mechanism, point.label, {size: mean}))
    caption = _costs_caption(preset).partition(" Client")[0]
    if controls:
        caption += f" Below the axis, as they add no noise: {', '.join(controls)}."
    if missing:
        caption += f" No result for: {'; '.join(missing)}."
    title, panels = "Error against bytes", {"": lines}
    return Chart("error_bytes", title, charts.BYTES, charts.ERROR, panels, caption, named=True)
