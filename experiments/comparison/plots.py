"""Charts as figures and files. Only Matplotlib's Figure API is used, so no window is involved."""

import io
import math
import textwrap
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fedsim.experiments.comparison.charts import Chart, learning_charts
from fedsim.experiments.comparison.palette import styles
from fedsim.experiments.comparison.panels import (
    GAP,
    draw_panel,
    font,
    gap_rows,
    line_style,
    literal,
)
from fedsim.experiments.comparison.scales import y_scale
from fedsim.files import atomic

Size = tuple[float, float]  # of a panel with its labels, in inches

_BY_COLUMNS: dict[int, Size] = {1: (6.4, 4.0), 2: (4.2, 3.4), 3: (3.5, 3.2)}
_SMALL = 8.5  # points, for the legend and the caption
_LINE = 1.2 * _SMALL / 72
_THEME: Any = {
    "pdf.fonttype": 42,  # Publishers refuse the default Type 3 fonts.
    "svg.hashsalt": "fedsim",  # The same runs give the same page.
}
_drawing = threading.Lock()  # Matplotlib is not safe in threads.


@contextmanager
def _for_publishing() -> Iterator[None]:
    """Matplotlib's own defaults. These are global, so only commands may do this."""
    import matplotlib.style

    with _drawing, matplotlib.style.context(["default", _THEME]):
        yield


def save(chart: Chart, folder: Path) -> None:
    """Write `chart` into `folder` under its name, as PNG and PDF."""
    with _for_publishing():
        figure = draw(chart)
        for suffix in ("png", "pdf"):
            with atomic(folder / f"{chart.name}.{suffix}") as scratch:
                figure.savefig(scratch, dpi=200)


def svg(chart: Chart, title: str, size: Size) -> bytes:
    """The panel called `title` alone, for a page that writes the legend and the caption itself."""
    with _for_publishing():
        file = io.BytesIO()
        _lay_out([(chart, title)], 1, size, 0).savefig(file, format="svg", metadata={"Date": None})
    return file.getvalue()


def learning_curve(folder: Path, result: dict[str, Any]) -> None:
    """Write `learning_curve.png` into the folder of the training run that gave `result`.

    This runs in callers' notebooks and threads, so it changes nothing global.
    """
    found = learning_charts(folder, result)
    with _drawing, atomic(folder / "learning_curve.png") as scratch:
        FigureCanvasAgg(draw(*found)).print_png(scratch, pil_kwargs={"compress_level": 1})


def draw(chart: Chart, *others: Chart) -> Figure:
    """The panels of all charts in rows, above the legend and the caption of the first."""
    panels = [(each, title) for each in (chart, *others) for title in each.panels]
    columns = 2 if len(panels) == 4 else min(3, len(panels))
    size = _BY_COLUMNS[columns]
    width = columns * size[0]
    looks = styles(chart)
    labels = [textwrap.wrap(literal(label), int(11 * width)) or [""] for label in looks]
    longest = max((len(line) for label in labels for line in label), default=0)
    across = max(1, int(width / (0.65 + 0.068 * longest)))
    rows = math.ceil(len(labels) / across)
    legend_lines = sum(sorted(map(len, labels), reverse=True)[:rows]) + 0.45 * rows
    gaps = f" {GAP}: no result." * bool(gap_rows(chart))
    caption = textwrap.wrap(literal(chart.caption + gaps), int(14 * width))
    below = (legend_lines + len(caption) + 1.5) * _LINE
    figure = _lay_out(panels, columns, size, below)
    legend = figure.legend(
        [Line2D([], [], **line_style(style)) for style in looks.values()],
        ["\n".join(label) for label in labels],
        loc="upper center",
        bbox_to_anchor=(0.5, below / figure.get_figheight()),
        ncols=across,
        fontsize=_SMALL,
        frameon=False,
        borderaxespad=0,
        labelspacing=0.5,
        handlelength=3,
        columnspacing=1.4,
    )
    for text in legend.get_texts():
        text.set(**font(size=_SMALL))
    small = font(size=_SMALL, color="#555555", ha="center", va="bottom")
    figure.text(0.5, 0.06 / figure.get_figheight(), "\n".join(caption), **small)
    return figure


def _lay_out(panels: list[tuple[Chart, str]], columns: int, size: Size, below: float) -> Figure:
    """Margins follow from the lengths of the labels: a layout engine would draw it all twice."""
    rows = math.ceil(len(panels) / columns)
    marks = 0.14 * max(gap_rows(chart) for chart, _ in panels)
    width, height = columns * size[0], rows * (size[1] + marks) + below
    figure = Figure(figsize=(width, height), dpi=130, facecolor="white")
    figure.set_layout_engine("none")
    for index, (chart, title) in enumerate(panels):
        row, column = divmod(index, columns)
        left = 0.36 + 0.085 * max(map(len, y_scale(chart).ticks.values()), default=0)
        top = 0.1 + 0.18 * bool(title)
        x, y = column * size[0] + left, height - (row + 1) * (size[1] + marks) + 0.5
        inner = (size[0] - left - 0.2) / width, (size[1] - 0.5 - top) / height
        axes = figure.add_axes((x / width, y / height, *inner))
        draw_panel(axes, chart, title, first=not column or chart is not panels[0][0])
    return figure
