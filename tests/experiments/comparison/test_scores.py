import math
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedsim.errors import InputError
from fedsim.experiments.commands import compare
from fedsim.experiments.comparison import columns, plots, report
from fedsim.experiments.comparison.charts import charts
from fedsim.experiments.comparison.groups import Mean


def groups_of(folder):
    ((_, groups),), _ = report.collect([folder])
    return groups


def test_an_interval_covers_the_truth_when_seeds_share_a_small_test_set():
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(2000, 1)) + 0.2 * rng.normal(size=(2000, 3))

    def coverage(error):
        intervals = (Mean.of(row, "", error).interval for row in scores.tolist())
        return np.mean([low < 0 < high for low, high in intervals])

    assert coverage(1) == pytest.approx(0.9, abs=4 * (0.09 / 2000) ** 0.5)
    assert coverage(0) < 0.4


@given(st.lists(st.floats(0, 1), min_size=1, max_size=3), st.floats(0.01, 1))
def test_an_interval_stays_in_the_metrics_range(values, error):
    for name, least, most in (("auc", 0, 1), ("r2", -math.inf, 1), ("rmse", 0, math.inf)):
        mean = Mean.of(values, name, error)
        assert least <= mean.interval[0] <= mean.value <= mean.interval[1] <= most
    assert Mean.of([85], "f1", error).interval[1] > 85


def test_one_seed_has_the_interval_of_its_test_set(make_run, tmp_path):
    make_run(result={"standard_errors": {"accuracy": 0.1}})
    text = report.summary([tmp_path])
    assert "50.00% [33.55%, 66.45%]" in text
    assert "90%, for the size of the test set." in text


@pytest.mark.parametrize(("guess", "drawn"), [(0.75, True), (0.1, False)])
def test_the_baseline_is_a_line_unless_it_would_squeeze_the_others(
    trusting, tmp_path, guess, drawn
):
    for total, outcome in ((1, 0.9), (4, 0.92)):
        trusting("local", total, outcome, result={"baseline": guess})
    groups = groups_of(tmp_path)
    chart = charts(groups)[0]
    (axes,) = plots.draw(chart).axes
    assert (list(axes.lines[-1].get_ydata()) == [guess] * 2 and axes.get_ylim()[0] < guess) == drawn
    assert f"{guess:.2%}" in chart.lines[-1].label
    assert columns.records(groups)[0]["baseline"] == guess


def test_an_own_metric_called_baseline_or_subgroups_stays_a_metric(scoring, tmp_path):
    scoring("classification", {"accuracy": 0.9, "baseline": 7.0, "subgroups": 2.0})
    assert len(charts(groups_of(tmp_path))[0].lines) == 1
    assert re.search(r"7\.000 +2\.000", report.summary([tmp_path]))


def test_accuracy_against_users_has_a_line_for_each_trust_model(trusting, tmp_path):
    for trust in ("local", "central"):
        for most, users in ((100, 100), (1000, 1000), (None, 2500)):
            trusting(trust, 4, max_users=most, result={"users": users})
    first = charts(groups_of(tmp_path))[0]
    assert first.name == "accuracy_users"
    assert [sorted(line.points) for line in first.lines] == [[100, 1000, 2500]] * 2


def test_accuracy_against_a_users_reports_and_bytes(trusting, tmp_path):
    for epochs in (1, 8):
        sent = {"reports_per_user": epochs, "bytes_per_user": 400 * epochs}
        trusting("central", 4, epochs=epochs, result=sent)
    trusting("local", 4)  # of a release without those fields
    found = {chart.name: chart for chart in charts(groups_of(tmp_path))}
    assert [list(line.points) for line in found["accuracy_reports_per_user"].lines] == [[1, 8]]
    assert [list(line.points) for line in found["accuracy_bytes_per_user"].lines] == [[400, 3200]]


def test_subgroups_and_the_spread_over_users_are_on_the_page(trusting, tmp_path, monkeypatch):
    for seed, low in enumerate((0.25, 0.35)):
        by_sex = {"<F>": {"examples": 10, "accuracy": low}, "M": {"examples": 30, "accuracy": 0.6}}
        spread = {"users": 7, "min": low / 2, "median": 0.55}
        trusting(
            "local", 4, seed=seed, result={"subgroups": {"sex": by_sex}, "user_spread": spread}
        )
    text = report.summary([tmp_path])
    assert re.search(r"sex=<F> .* 10 +30\.00% \[0\.00%, 61\.57%\]\n.*sex=M .* 30 +60\.00%", text)
    assert re.search(r" 7 +15\.00% +– +– +55\.00%", text)
    monkeypatch.setattr(plots, "save", lambda *_: None)
    monkeypatch.setattr(plots, "panel_image", lambda *_: "")
    report.write(*report.collect([tmp_path]), tmp_path)
    assert "sex=&lt;F&gt;" in (tmp_path / "index.html").read_text()


def test_figures_for_a_paper_have_their_size_and_no_caption(make_run, tmp_path, monkeypatch):
    monkeypatch.setattr(plots, "panel_image", lambda *_: "")
    make_run("estimate")
    out = tmp_path / "out"
    command = [str(tmp_path), "--out", str(out), "--format", "svg", "pdf", "--no-caption"]
    compare.main([*command, "--size", "3.5x2.5"])
    picture = (out / "error_epsilon.svg").read_text()
    assert 'width="252pt" height="180pt"' in picture
    assert b"/MediaBox [ 0 0 252 180 ]" in (out / "error_epsilon.pdf").read_bytes()
    assert "Mean squared error" in picture
    assert "1 seed" not in picture
    assert "1 seed" in (out / "error_epsilon.txt").read_text()
    assert not list(out.glob("*.png"))
    for size in ("wide", "3", "0x2", "nanx2", "3x1e9"):
        with pytest.raises(InputError, match=r"inches|height"):
            compare.main([*command, "--size", size])


def test_a_figure_that_does_not_fit_is_named_and_not_written(make_run, tmp_path, caplog):
    for epsilon in (1.0, 2.0, 3.0):
        make_run(epsilon=epsilon)
    chart = next(chart for chart in charts(groups_of(tmp_path)) if len(chart.panels) == 3)
    plots.save(chart, tmp_path, size=(1, 1))
    assert "larger --size" in caplog.text
    assert not list(tmp_path.glob("*.p*"))
