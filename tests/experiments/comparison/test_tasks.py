import csv
import json
import re
import shutil
from pathlib import Path

import pytest

from fedsim.experiments.comparison import columns, page, plots, report
from fedsim.experiments.comparison.charts import charts

RELEASED = Path(__file__).parents[2] / "samples/finished_run_v1"


@pytest.fixture
def written(tmp_path, monkeypatch):
    """Compare without drawing. Gives the charts' names, the CSV's rows and the page."""

    def write():
        names = []
        monkeypatch.setattr(plots, "save", lambda chart, _: names.append(chart.name))
        monkeypatch.setattr(plots, "panel_image", lambda *_: "")
        report.write(*report.collect([tmp_path]), tmp_path)
        rows = list(csv.DictReader((tmp_path / "comparison.csv").read_text().splitlines()))
        return names, rows, (tmp_path / "index.html").read_text()

    return write


def test_each_task_has_its_own_table_and_plots(scoring, tmp_path, written):
    scoring("regression", {"rmse": 3.0, "r2": 0.5, "loss": 0.1})
    scoring("regression", {"rmse": 5.0, "r2": None, "loss": 0.1}, seed=1)
    scoring("multilabel", {"f1": 0.75}, data={"validation": 0.1})
    scoring("next_token", {"perplexity": 12.5, "accuracy": 0.25})
    scoring("classification", {"accuracy": 0.9})
    text = report.summary([tmp_path])
    assert re.search(r"regression.*\n.* rmse +r2 +total.*\n.*\n.* 4.000 \[0.000, 10.31\] +– ", text)
    assert re.search(r"multilabel.*held-out.*\n.* f1 .*\n.*\n.* 0.7500 ", text)
    assert re.search(r"next_token.*\n.* perplexity +accuracy .*\n.*\n.* 12.50 +25.00% ", text)
    names, rows, _ = written()
    assert len(set(names)) == len(names)
    assert {"rmse_epoch", "f1_epoch", "perplexity_epoch", "accuracy_total_epsilon_2"} <= set(names)
    by_task = {row["task"]: row for row in rows}
    assert (by_task["regression"]["rmse"], by_task["regression"]["accuracy"]) == ("4.0", "")
    assert by_task["multilabel"]["validation_f1"] == "0.75"


@pytest.mark.parametrize(
    ("data", "sections"),
    [
        ({"name": "cifar10"}, 2),
        ({"path": "/b/train.csv"}, 2),
        ({"test": "/a/other.csv"}, 2),
        ({"label": "age"}, 2),
        ({"validation": 0.1}, 2),
        ({"tokenizer": "gpt2"}, 2),
        ({"buckets": 64}, 1),
    ],
)
def test_scores_on_other_data_are_kept_apart(scoring, tmp_path, data, sections):
    usual = {"name": "table", "path": "/a/train.csv"}
    scoring("classification", {"accuracy": 0.5}, data=usual)
    scoring("classification", {"accuracy": 0.6}, data=usual | data)
    found, omissions = report.collect([tmp_path])
    assert (len({title for title, _ in found}), omissions) == (sections, [])
    assert sum(len(groups) for _, groups in found) == 2


def test_objects_from_python_are_told_apart_and_their_digests_stay_hidden(
    scoring, tmp_path, written
):
    def run(data, model, weights):
        given = {"data set": data, "model": model, "set of initial weights": weights}
        given = {name: f"secret{digest}" for name, digest in given.items()}
        return scoring("classification", {"accuracy": 0.5}, given, model={"own": "Net"})

    for digests in ("aaa", "aab", "abc", "baa"):
        folder = run(*digests)
    first, second = report.collect([tmp_path])[0]
    found = [(group.settings["model.name"], len(group.runs)) for group in first[1]]
    assert found == [("own Net #1", 2), ("own Net #2", 1)]
    assert second[0] == "Training: classification on own data #2"
    assert "secret" not in str(written()) + report.summary([tmp_path])
    (folder / ".given.json").write_text("{")
    assert ".given.json is damaged" in report.summary([tmp_path])


def test_an_own_metric_may_have_any_name(scoring, written):
    scoring("own", {"loss": 1.0, "../<i>hits": 2.0, "seeds": 7.0, "mse_interval": 3.0})
    names, (row,), html = written()
    assert all(re.fullmatch(r"\w+", name) for name in names)
    assert (row["seeds"], row["metric_seeds"], row["../<i>hits"]) == ("1", "7.0", "2.0")
    assert "&lt;i&gt;hits" in html
    assert "<i>" not in html


def test_a_run_that_diverged_is_a_gap_and_is_not_averaged_away(scoring, tmp_path):
    scoring("next_token", {"perplexity": 9.0}, epsilon=4.0)
    scoring("next_token", {"perplexity": 20.0}, epsilon=1.0)
    scoring("next_token", {"perplexity": None}, epsilon=1.0, seed=1)
    ((_, groups),), _ = report.collect([tmp_path])
    (line,) = next(c for c in charts(groups) if c.name.endswith("total_epsilon")).lines
    assert (list(line.points), line.gaps) == ([40], [10])


def test_a_released_run_and_a_new_one_are_one_group(train, blobs, tmp_path, written):
    train("seed=1", folder="new")
    record = shutil.copytree(RELEASED, tmp_path / "old") / "run.json"
    record.write_text(record.read_text().replace('"blobs.npz"', json.dumps(str(blobs))))
    ((_, groups),), _ = report.collect([tmp_path])
    assert [len(group.runs) for group in groups] == [2]
    chosen = {"cohort", "data.name", "data.path", "epochs", "k", "model.name"}
    assert {override.partition("=")[0] for override in page._chosen(groups)} == chosen
    released = "command mechanism epsilon seeds shortcut accuracy accuracy_low accuracy_high"
    released += " epsilon_total report_bytes seconds_per_round"
    assert list(written()[1][0])[:11] == released.split()
    assert "trust" not in columns.table(groups).header


def test_the_default_seed_is_marked_with_its_cure(make_run, written):
    make_run(seed=1, result={"default_seed": False})
    assert "seed=null" not in written()[2]
    make_run(result={"default_seed": True})
    _, (row,), html = written()
    assert re.search('class="warning">.*seed=null', html)
    assert (row["seeds"], row["default_seed"]) == ("2", "True")


def test_a_run_that_ended_short_is_marked_and_not_averaged(make_run, tmp_path):
    make_run(outcome=0.9, result={"complete": True, "rounds": 50, "planned_rounds": 50})
    make_run(outcome=0.7, seed=1)
    make_run(outcome=0.4, seed=2, result={"complete": False, "rounds": 3, "planned_rounds": 50})
    text = report.summary([tmp_path])
    assert re.search(r" 2 +80\.00% [^\n]*\n.* 1 +40\.00% .* 3 +50 +ended short\n", text)
    ((_, groups),), _ = report.collect([tmp_path])
    assert [line.label for line in charts(groups)[0].lines] == ["gaussian", "gaussian, ended short"]


@pytest.mark.parametrize(
    ("name", "key"), [("loss", "loss_function"), ("task", "task_object"), ("update", "update")]
)
def test_runs_with_other_objects_are_no_duplicates(make_run, tmp_path, name, key):
    for mark, seed in (("a1", 0), ("a1", 1), ("b2", 0), ("b2", 0)):
        make_run(seed=seed, result={"objects": {name: f"Mine {mark}"}})
    ((_, groups),), omissions = report.collect([tmp_path])
    assert [(g.settings[key], len(g.runs)) for g in groups] == [("Mine #1", 2), ("Mine #2", 1)]
    assert [omission.status for omission in omissions] == ["duplicate"]


def test_released_runs_whose_losses_share_a_name_are_no_duplicates(scoring, tmp_path):
    for loss in (0.3, 0.7, 0.7):
        scoring("classification", {"accuracy": 0.5, "loss": loss}, {"loss": "CrossEntropyLoss"})
    ((_, groups),), omissions = report.collect([tmp_path])
    assert sorted(group.mean("loss").value for group in groups) == [0.3, 0.7]
    assert len(omissions) == 1


@pytest.mark.parametrize(("noise", "shown"), [("seeded", True), ("system", False)])
def test_only_a_simulation_shows_the_operators_times(make_run, tmp_path, noise, shown):
    times = {"seconds_per_round": 0.123, "server_only": ["seconds_per_round"]}
    make_run(result=times | {"private_noise": noise})
    assert ("123 ms" in report.summary([tmp_path])) == shown
