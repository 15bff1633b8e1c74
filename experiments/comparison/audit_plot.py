"""The picture of an audit: the held-out scores, and their hit rates against the claim."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fedsim.files import atomic
from fedsim.privacy.audit import Audit

_COLOURS = ("#0072B2", "#E69F00")
_CLAIM = "#D55E00"
_POINTS = 400


def plot_audit(audit: Audit, title: str, path: Path) -> None:
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    figure.suptitle(title, parse_math=False)
    left, right = figure.subplots(1, 2)
    _draw_scores(left, audit)
    _draw_rates(right, audit)
    with atomic(path) as scratch:
        figure.savefig(scratch, dpi=130)


def _draw_scores(axes: Axes, audit: Audit) -> None:
    threshold = audit.test.threshold
    scores, value = audit.scores, threshold.value
    label = audit.test.score
    # Raw bytes read as floats, and invalid reports, give scores that no linear axis can hold.
    if max(np.abs(scores).max(), abs(value)) > 1e9:
        scores, value, label = np.arcsinh(scores), float(np.arcsinh(value)), f"arcsinh({label})"
    low, high = min(scores.min(), value), max(scores.max(), value)
    margin = max((high - low) / 50, 1e-6 * max(1, abs(high)))
    edges = np.linspace(low - margin, high + margin, 81)
    for side, name in enumerate(("first input", "second input")):
        counts, _ = np.histogram(scores[side], edges)
        axes.stairs(counts, edges, fill=True, alpha=0.55, color=_COLOURS[side], label=name)
    axes.axvline(value, color="black", linewidth=1, label="threshold")
    axes.set(title=f"Inputs: {audit.test.pair}", xlabel=label, ylabel="held-out reports")
    axes.set(yscale="log", ylim=(0.5, None))
    axes.legend(loc="upper left", fontsize="small")


def _draw_rates(axes: Axes, audit: Audit) -> None:
    threshold, trials = audit.test.threshold, audit.trials
    floor = 0.5 / trials  # A count of zero is drawn on the edge.
    flagged_first = np.sort(-audit.scores if threshold.above else audit.scores, axis=1)
    ranks = np.unique(np.geomspace(1, trials, _POINTS).astype(int)) - 1
    cuts = np.unique(flagged_first[:, ranks])
    hits, false_hits = (
        np.maximum(np.searchsorted(flagged_first[side], cuts, side="right") / trials, floor)
        for side in (threshold.target, 1 - threshold.target)
    )
    grid = np.geomspace(floor, 1, _POINTS)
    axes.loglog(grid, grid, color="grey", linestyle=":", label="guessing")
    if audit.epsilon_claimed is not None:
        allowed = np.minimum(np.exp(min(audit.epsilon_claimed, 100)) * grid + audit.delta, 1)
        axes.loglog(grid, allowed, color=_CLAIM, label="most that the claim allows")
    axes.loglog(false_hits, hits, color=_COLOURS[0], label="every threshold (noisy at the left)")
    chosen = [max(count / trials, floor) for count in (audit.false_hits, audit.hits)]
    axes.loglog(*chosen, "o", color="black", clip_on=False, label="the test chosen beforehand")
    axes.set(xlabel="false positive rate", ylabel="true positive rate", title="Held-out rates")
    axes.set(xlim=(floor, 1), ylim=(floor, 1.5))
    axes.legend(loc="lower right", fontsize="small")
