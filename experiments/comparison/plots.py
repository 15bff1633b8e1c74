"""Charts as figures and files. Only Matplotlib's Figure API is used, so no window is involved."""

import base64
import io
import logging
import math
import threading
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fedsim.experiments.comparison import charts
from fedsim.experiments.comparison.charts import Chart
from fedsim.experiments.comparison.groups import group_runs
from fedsim.experiments.comparison.palette import styles
from fedsim.experiments.comparison.panels import FONT, GAP, draw_panel, literal
from fedsim.experiments.comparison.runs import Run, read_record
from fedsim.experiments.comparison.tables import plain
from fedsim.files import atomic, write_text

Size = tuple[float, float]  # in inches

_PANEL_BY_COLUMNS: dict[int, Size] = {1: (6.4, 4.0), 2: (4.2, 3.4), 3: (3.5, 3.2)}
_SMALL = FONT | {"size": 8.5}  # for the legend and the caption
# Matplotlib's settings are global, so only commands use these.
_PUBLISHING: Any = [
    "default",
    {"pdf.fonttype": 42},  # Publishers refuse the default Type 3 fonts.
    {"svg.hashsalt": "fedsim"},  # The same runs give the same page.
]
_drawing = threading.Lock()  # Matplotlib is not safe in threads.

log = logging.getLogger(__name__)


def save(
    chart: Chart,
    folder: Path,
    formats: Sequence[str] = ("png", "pdf"),
    size: Size | None = None,
    captioned: bool = True,
) -> None:
    """Write `chart` into `folder` under its name. Unless `captioned`, a .txt has the caption."""
    with _drawing, matplotlib.style.context(_PUBLISHING), warnings.catch_warnings():
        warnings.filterwarnings("error", "constrained_layout not applied")
        figure = draw(chart, size=size, captioned=captioned)
        try:
            for suffix in formats:
                with atomic(folder / f"{chart.name}.{suffix}") as scratch:
                    figure.savefig(scratch, dpi=200)
        except UserWarning:
            log.warning("%s does not fit, and is not written. Give a larger --size.", chart.name)
            return
    if not captioned:
        write_text(folder / f"{chart.name}.txt", plain(caption(chart)) + "\n")


def panel_image(chart: Chart, title: str, size: Size) -> str:
    """The panel called `title` alone, as the address of an image for the page."""
    with _drawing, matplotlib.style.context(_PUBLISHING):
        figure = Figure(size, layout="constrained")
        draw_panel(figure.add_subplot(), chart, title)
        return _inline(figure)


def legend_image(style: dict[str, Any]) -> str:
    """A short piece of a line, likewise."""
    with _drawing, matplotlib.style.context(_PUBLISHING):
        figure = Figure((0.36, 0.2))
        figure.add_artist(Line2D([0, 0.5, 1], [0.5] * 3, markevery=[1], **style))
        return _inline(figure)


def _inline(figure: Figure) -> str:
    file = io.BytesIO()
    figure.savefig(file, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(file.getvalue()).decode()


def learning_curve(folder: Path, result: dict[str, Any]) -> None:
    """Write `learning_curve.png`, with a panel for each metric, for the run that gave `result`.

    This runs in callers' notebooks and threads, so it changes nothing global.
    """
    groups, _ = group_runs([Run(folder, "train", read_record(folder)["settings"], result)])
    first, *rest = (charts.chart(groups, charts.EPOCH, y) for y in charts.score_axes(groups))
    found = [first, *(each for each in rest if len(each.xs) > 1)]  # some are only scored at the end
    with _drawing, atomic(folder / "learning_curve.png") as scratch:
        FigureCanvasAgg(draw(*found)).print_png(scratch, pil_kwargs={"compress_level": 1})


def caption(chart: Chart) -> str:
    return chart.caption + f" {GAP}: no result." * any(series.gaps for series in chart.lines)


def draw(chart: Chart, *others: Chart, size: Size | None = None, captioned: bool = True) -> Figure:
    """The panels of all charts in rows, above the legend and the caption of the first."""
    panels = [(each, title) for each in (chart, *others) for title in each.panels]
    columns = 2 if len(panels) == 4 else min(3, len(panels))
    rows, panel = math.ceil(len(panels) / columns), _PANEL_BY_COLUMNS[columns]
    width, looks = size[0] if size else columns * panel[0], styles(chart)
    labels = [literal(label, int(11 * width)) for label in looks]
    legend_lines = "\n".join(labels).split("\n")
    across = max(1, int(width / (0.65 + 0.068 * max(map(len, legend_lines)))))
    words = literal(caption(chart), int(14 * width))
    below = 0.2 * (len(legend_lines) / across + (words.count("\n") + 1) * captioned + 1)
    size = size or (width, rows * panel[1] + below)
    figure = Figure(size, 130, facecolor="white", layout="constrained")
    if captioned:
        figure.supxlabel(words, **_SMALL | {"color": "#555555"})
    above = figure.add_subfigure(figure.add_gridspec()[0], facecolor="white")
    for index, (each, title) in enumerate(panels):
        draw_panel(axes := above.add_subplot(rows, columns, index + 1), each, title)
        axes.yaxis.label.set_visible(bool(others) or not index % columns)
    keys = [Line2D([], [], **style) for style in looks.values()]
    layout: dict[str, Any] = {"ncols": across, "fontsize": _SMALL["size"], "handlelength": 3}
    legend = above.legend(keys, labels, loc="outside lower center", frameon=False, **layout)
    for text in legend.get_texts():
        text.set(**_SMALL)
    return figure
