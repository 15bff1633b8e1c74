"""The figures and the cost table, from whichever runs have finished."""

from collections import Counter, defaultdict
from dataclasses import replace

from fedsim.experiments.comparison import charts, columns, plots, tables
from fedsim.experiments.comparison.charts import Axis, Chart, Series
from fedsim.experiments.comparison.effective_settings import defaults
from fedsim.experiments.comparison.groups import Group, Mean
from fedsim.experiments.comparison.labels import seed_count
from fedsim.experiments.comparison.runs import Omission, Run
from fedsim.experiments.reproduction.plan import Point, Preset, points
from fedsim.experiments.reproduction.progress import Progress
from fedsim.files import write_text

Outcomes = list[tuple[Point, Run | Omission]]

_INTERVALS = "1 seed; 90% intervals over the repeats."
_CAPTIONS = {
    "error_epsilon": "d = {dim:,}, k = {k:,}, one user, {epsilon_repeats} repeats, " + _INTERVALS,
    "error_k": "d = {k_dim:,}, {users} users, {k_repeats} repeats, " + _INTERVALS,
    "time_dim": "k = {k:,}, one user, {time_repeats} repeats, 1 seed.",
    "mnist": "{epochs} epochs, k = {k:,}, ε per report",
    "costs": "d = {dim:,}, ε = 10, k = {k:,}, {users} users, {cost_repeats} repeats, " + _INTERVALS,
}
_SECONDS = Axis("Seconds to encode and decode", log=True)
# The setting that is varied, and the axes.
_SWEEPS = {
    "error_epsilon": ("epsilon", charts.EPSILON, charts.ERROR),
    "error_k": ("k", charts.K, charts.ERROR),
    "time_dim": ("dim", Axis("Dimension d", log=True), _SECONDS),
}


def write(preset: Preset, part: str, progress: Progress) -> Outcomes:
    """Write the figure of `part` as PNG and PDF, and its numbers as CSV."""
    outcomes = [(point, progress.outcome(point)) for point in points(preset, part)]
    records, fewer = [], []
    for point, run in outcomes:
        if isinstance(run, Omission):
            records.append(point.settings | {"status": run.status, "reason": run.reason})
            continue
        made = {key: run.result[key] for key in point.settings.keys() & {"repeats"}}
        fewer += [count for count in made.values() if count < point.settings["repeats"]]
        status = {"status": "finished", "reason": None}
        records.append(point.settings | made | status | columns.measurements(_group(run)))
    write_text(progress.out / f"{part}.csv", tables.as_csv(records))

    caption = _CAPTIONS[part].format(**vars(preset))
    if fewer:
        caption += f" Slow points with fewer repeats: {len(fewer)}, down to {min(fewer)}."
    if part == "costs":
        times = "Client time is for one report, server time for the reports of all users."
        text = f"{caption} {times}\n\n{cost_table(outcomes).markdown()}\n"
        write_text(progress.out / "costs.md", text)
        chart = _error_bytes(outcomes, caption)
    elif part in _SWEEPS:
        chart = _sweep(part, outcomes, caption)
    else:
        chart = _mnist(preset, outcomes, caption)
    caption = f"{preset.name.title()} preset: {chart.caption}"
    if gaps := [outcome for outcome in outcomes if isinstance(outcome[1], Omission)]:
        caption += f" Gaps among {len(outcomes)} runs: {tally(gaps)}."
    plots.save(replace(chart, caption=caption), progress.out)
    return outcomes


def tally(outcomes: Outcomes) -> str:
    counts = Counter(getattr(run, "status", "finished") for _, run in outcomes)
    return ", ".join(f"{count} {status}" for status, count in counts.items())


def cost_table(outcomes: Outcomes) -> tables.Table:
    shown = columns.COSTS
    rows = [
        [point.label, *[tables.ABSENT] * len(shown), f"{run.status}: {run.reason}"]
        if isinstance(run, Omission)
        else [point.label, *(column.cell(_group(run)) for column in shown), ""]
        for point, run in outcomes
    ]
    return tables.Table(["mechanism", *(column.title for column in shown), "gap"], rows)


def _group(*runs: Run) -> Group:
    return Group(runs[0].settings, runs)


def _series(point: Point) -> Series:
    return Series(point.mechanism, point.label, trust=defaults("train")["trust"])


def _sweep(part: str, outcomes: Outcomes, caption: str) -> Chart:
    """A line for each mechanism, and a panel for each ε unless ε is the axis."""
    along, x, y = _SWEEPS[part]
    panels: dict[str, dict[str, Series]] = defaultdict(dict)
    for point, run in outcomes:
        title = "" if along == "epsilon" else f"ε = {point.settings['epsilon']:g}"
        series, at = panels[title].setdefault(point.label, _series(point)), point.settings[along]
        if isinstance(run, Omission) or not (error := _group(run).mean("mse")):
            series.gaps.append(at)
        elif y is _SECONDS:
            series.points[at] = Mean(run.result["client_seconds"] + run.result["server_seconds"])
        elif along == "k" and run.result["k"] is None:
            series.level = error
        else:
            series.points[at] = error
    return Chart(part, x, y, {title: [*lines.values()] for title, lines in panels.items()}, caption)


def _mnist(preset: Preset, outcomes: Outcomes, caption: str) -> Chart:
    panels: dict[str, list[Series]] = defaultdict(list)
    counts = []
    for epsilon in sorted(preset.training_epsilons):
        here = [(p, run) for p, run in outcomes if p.settings.get("epsilon", epsilon) == epsilon]
        for name, point in {point.mechanism: point for point, _ in here}.items():
            series = replace(_series(point), gaps=[preset.epochs])
            if runs := [run for p, run in here if p.mechanism == name and isinstance(run, Run)]:
                series = replace(series, points=_group(*runs).curve("accuracy"), gaps=[])
                counts.append(len(runs))
            panels[f"ε = {epsilon:g}"].append(series)
    data = "MNIST" if preset.data == "mnist" else f"data={preset.data} (not the full MNIST)"
    caption = f"{data}, {caption}, {seed_count(counts or [0])}"
    caption += "; 90% intervals over the seeds." if max(counts, default=0) > 1 else "."
    y = charts.score_axis("accuracy", validation=False)
    return Chart("mnist", charts.EPOCH, y, panels, caption)


def _error_bytes(outcomes: Outcomes, caption: str) -> Chart:
    lines, missing, controls = [], [], []
    for point, run in outcomes:
        if isinstance(run, Omission):
            missing.append(point.label)
        elif run.result["epsilon_per_report"] is None:
            controls.append(f"{point.label} ({run.result['report_bytes']:,} bytes)")
        elif error := _group(run).mean("mse"):
            lines.append(replace(_series(point), points={run.result["report_bytes"]: error}))
    if controls:
        caption += f" Below the axis, as they add no noise: {', '.join(controls)}."
    if missing:
        caption += f" No result for: {'; '.join(missing)}."
    return Chart("error_bytes", charts.BYTES, charts.ERROR, {"": lines}, caption, scatter=True)
