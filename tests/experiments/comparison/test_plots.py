import itertools
import math
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from PIL import Image

from fedsim.experiments.comparison import palette, plots
from fedsim.experiments.comparison.charts import (
    EPOCH,
    EPSILON,
    ERROR,
    TOTAL,
    Axis,
    Chart,
    Series,
    charts,
)
from fedsim.experiments.comparison.groups import Mean, group_runs
from fedsim.experiments.comparison.plots import draw, learning_curve
from fedsim.experiments.comparison.runs import find_runs
from fedsim.mechanisms.registry import MECHANISMS
from tests.running import result


def charts_of(folder):
    return {chart.name: chart for chart in charts(group_runs(find_runs([folder])[0])[0])}


@pytest.fixture
def learning_charts(monkeypatch):
    def drawn(folder, result):
        found = []
        monkeypatch.setattr(plots, "draw", lambda *each: found.extend(each) or Figure((1, 1)))
        learning_curve(folder, result)
        return found

    return drawn


def test_every_mechanism_has_a_colour_and_a_marker_of_its_own():
    names = [*MECHANISMS, "central", "my_own"]
    colours, markers = zip(*map(palette.look, names), strict=True)
    assert len(set(colours)) == len(names)
    assert len(set(markers)) >= len(names) - 1  # those beyond the palette share six stars


def test_curves_have_a_panel_for_each_epsilon_with_the_control_in_all(make_run, tmp_path):
    make_run(epsilon=4.0, outcome=0.6)
    make_run(epsilon=16.0, outcome=0.8)
    make_run(mechanism="nonprivate", outcome=0.9)
    found = charts_of(tmp_path)
    left, right = draw(found["accuracy_epoch"]).axes
    assert (left.get_title(), right.get_title()) == ("ε = 4", "ε = 16")
    assert [list(line.get_ydata()) for line in right.lines] == [[0.4, 0.8], [0.45, 0.9]]
    assert left.lines[0].get_color() == right.lines[0].get_color() == palette.look("gaussian")[0]
    gaussian, control = found["accuracy_epsilon"].panels[""]
    assert gaussian.points == {4: Mean(0.6), 16: Mean(0.8)}
    assert control.level == Mean(0.9)


def test_a_sweep_of_k_is_one_line_against_k_and_bytes(make_run, tmp_path):
    for k in (10, 100):
        make_run("estimate", "fastprojunit", outcome=1 / k, k=k)
    found = charts_of(tmp_path)
    assert [list(s.points) for s in found["error_k"].panels["ε = 10"]] == [[10, 100]]
    assert [list(s.points) for s in found["error_bytes"].panels["ε = 10"]] == [[56, 416]]
    assert len(found["error_epsilon"].panels[""]) == 2
    make_run("estimate", "privunitg", outcome=0.005)
    assert charts_of(tmp_path)["error_k"].lines[-1].level == Mean(0.005)


def test_damaged_metrics_are_named_in_the_caption(make_run, tmp_path):
    (make_run() / "metrics.csv").write_text("nothing\nuseful\n")
    chart = charts_of(tmp_path)["accuracy_epoch"]
    assert "metrics.csv: gaussian" in chart.caption
    assert draw(chart).axes[0].texts[0].get_text() == "No results"


def test_a_gap_breaks_the_line_and_is_marked():
    series = Series("sqkr", "sqkr", {1: Mean(9), 3: Mean(5)}, gaps=[2])
    (axes,) = draw(Chart("c", EPSILON, ERROR, {"": [series]}, "")).axes
    assert math.isnan(axes.lines[0].get_ydata()[1])
    assert [(mark.get_text(), mark.xy[0]) for mark in axes.texts] == [("⊘", 2)]


@pytest.mark.parametrize("rows", ["", "1,0.01,0.2\n"])
def test_learning_curve_of_a_run_that_has_barely_begun(make_run, rows):
    folder = make_run()
    (folder / "metrics.csv").write_text("round,epoch,accuracy\n" + rows)
    learning_curve(folder, result(folder))
    assert (folder / "learning_curve.png").read_bytes().startswith(b"\x89PNG")


def test_learning_curve_has_a_panel_for_each_metric_with_the_objective_first(
    scoring, learning_charts
):
    scores = {"perplexity": 20.0, "accuracy": 0.25, "loss": 3.0, "mine": 7.0}
    folder = scoring("next_token", scores)
    axes = draw(*learning_charts(folder, result(folder))).axes
    found = [(panel.get_ylabel(), panel.lines[0].get_ydata()[-1]) for panel in axes]
    assert found == [("Test perplexity", 20), ("Test accuracy (%)", 0.25), ("Test mine", 7)]
    folder = scoring("own", {"loss": 3.0}, data={"validation": 0.1})
    (own,) = learning_charts(folder, result(folder))
    assert own.y.title == "Validation loss"


def test_learning_curve_names_the_guarantee_of_a_trusted_server(trusting, learning_charts):
    folder = trusting("central", 2)
    (chart,) = learning_charts(folder, result(folder))
    assert (list(chart.panels), chart.lines[0].label) == (["total ε = 2"], "central")
    assert "δ≤1e-05" in chart.caption


def test_learning_curve_leaves_matplotlib_alone_and_suits_threads(scoring, monkeypatch):
    def refuse(*arguments):
        raise AssertionError(f"rcParams was changed: {arguments[1:]}")

    folders = [scoring("multilabel", {"f1": 0.5}, model={"own": "网$_"}) for _ in range(2)]
    callers = {"text.usetex": True, "figure.facecolor": "black", "savefig.dpi": 10}
    with matplotlib.rc_context(callers), monkeypatch.context() as patch:
        patch.setattr(matplotlib.RcParams, "_set", refuse)
        with ThreadPoolExecutor() as pool:
            list(pool.map(learning_curve, folders, map(result, folders)))
    first, second = (np.asarray(Image.open(f / "learning_curve.png")) for f in folders)
    np.testing.assert_array_equal(first, second)
    assert first.shape[1] > 800
    assert first[0, 0].min() == 255


@pytest.mark.parametrize("panels", [1, 3])
def test_long_words_and_many_lines_stay_inside_the_figure(panels):
    labels = [f"{name}, model=own Net #1, " + "optimizer.lr=0.001, " * 6 for name in MECHANISMS]
    points = {1e-3: Mean(-1e6), 1e4: Mean(1e9)}
    lines = [Series("sqkr", label, points, gaps=[1]) for label in labels[:4]]
    titles = [f"total ε = {n}.08, add_remove, scaled noise" for n in range(panels)]
    y = Axis("Validation " + "metric_" * 9)
    figure = draw(Chart("c", TOTAL, y, dict.fromkeys(titles, lines), "data=/a/b " * 40))
    figure.draw_without_rendering()
    box = figure.get_tightbbox()
    assert min(box.min) >= 0
    assert all(box.max <= figure.get_size_inches())
    legend, caption = (
        each.get_window_extent() for each in (*figure.subfigs[0].legends, *figure.texts)
    )
    assert caption.y1 < legend.y0 < legend.y1 < figure.axes[-1].get_tightbbox().y0


# Machado, Oliveira and Fernandes (2009), on linear RGB.
SIGHTS = {
    "normal": np.eye(3),
    "protanopia": [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    "deuteranopia": [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    "tritanopia": [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
}


def least_distance(colours, sight):
    """Between any two, in CIELAB."""
    rgb = np.array([to_rgb(each) for each in colours])
    linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    to_xyz = np.array(
        [[0.4339, 0.3762, 0.1899], [0.2126, 0.7152, 0.0722], [0.0177, 0.1095, 0.8728]]
    )
    xyz = np.clip(linear @ np.transpose(SIGHTS[sight]), 0, 1) @ to_xyz.T
    x, y, z = np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116).T
    lab = np.stack([116 * y, 500 * (x - y), 200 * (y - z)], axis=1)
    return min(np.linalg.norm(a - b) for a, b in itertools.combinations(lab, 2))


@pytest.mark.parametrize("sight", SIGHTS)
def test_colours_stay_apart_for_colour_blind_readers(sight):
    assert least_distance(["#000000", *palette._COLOURS[:2], *palette._SPARE[:7]], sight) > 16
    assert least_distance(["#000000", *palette._COLOURS], sight) > 8
    assert (least_distance(["#b05a00", "#558000"], sight) < 16) == (sight[0] in "pd")


def test_variants_of_a_lone_mechanism_get_colours_and_among_others_dashes(trusting, tmp_path):
    trusting("local", 1)
    trusting("shuffle", 1)
    local, shuffled = palette.styles(charts_of(tmp_path)["accuracy_total_epsilon"]).values()
    assert shuffled["color"] != local["color"] == palette.look("privunitg")[0]
    trusting("local", 1, mechanism="sqkr")
    local, _, shuffled = palette.styles(charts_of(tmp_path)["accuracy_total_epsilon"]).values()
    assert (shuffled["color"], local["linestyle"]) == (local["color"], (0, ()))
    assert shuffled["linestyle"][1]


@settings(max_examples=25, deadline=None)
@given(
    st.dictionaries(st.floats(1e-6, 1e9), st.floats(-1e149, 1e149), min_size=1, max_size=5),
    st.sampled_from([EPOCH, EPSILON, TOTAL]),
    st.sampled_from([ERROR, Axis("R²")]),
)
def test_the_axes_hold_every_point(points, x, y):
    series = Series("sqkr", "sqkr", {at: Mean(value) for at, value in points.items()})
    chart = Chart("c", x, y, {"": [series]}, "")
    (axes,) = draw(chart).axes
    for axis, values in ((axes.xaxis, points), (axes.yaxis, points.values())):
        low, high = axis.get_view_interval()
        slack = 1e-12 * (high - low)
        assert low - slack <= min(values) <= max(values) <= high + slack < math.inf
        assert 0 < sum(low <= tick <= high for tick in axis.get_majorticklocs()) <= 11
