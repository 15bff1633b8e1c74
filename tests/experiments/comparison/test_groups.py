import json
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedsim.experiments.comparison.groups import Mean, differing, group_runs
from fedsim.experiments.comparison.runs import find_runs, read_curve


def grouped(*folders):
    runs, omissions = find_runs(folders)
    groups, duplicates = group_runs(runs)
    return groups, omissions + duplicates


def test_interval_uses_students_t():
    # The 95th percentile of t with two degrees of freedom is 2.920.
    half = 2.919986 / 3**0.5
    assert Mean.of([1, 2, 3]).interval == pytest.approx((2 - half, 2 + half))
    assert Mean.of([4]) == Mean(4, None)


def test_interval_covers_the_true_mean_nine_times_in_ten():
    samples = np.random.default_rng(0).normal(size=(2000, 3)).tolist()
    covered = [low < 0 < high for low, high in (Mean.of(row).interval for row in samples)]
    assert np.mean(covered) == pytest.approx(0.9, abs=4 * (0.09 / 2000) ** 0.5)


@given(st.lists(st.floats(-1e9, 1e9), min_size=2, max_size=9))
def test_interval_holds_the_mean_in_any_order(values):
    mean = Mean.of(values)
    assert mean.interval[0] <= mean.value <= mean.interval[1]
    assert Mean.of(values[::-1]) == mean


def test_groups_by_what_differs_and_can_change_a_result(make_run, tmp_path):
    make_run(outcome=0.4, optimizer={"lr": 0.1}, data={"root": "a"}, resume=None, epsilon=10)
    make_run(outcome=0.6, optimizer={"lr": 0.1}, data={"root": "b"}, resume="x", seed=1)
    make_run(outcome=0.9, optimizer={"lr": 0.3})
    groups, omissions = grouped(tmp_path)
    assert [(len(g.runs), g.mean("accuracy").value) for g in groups] == [(2, 0.5), (1, 0.9)]
    assert groups[0].curve("accuracy")[1.0].value == 0.25
    assert differing(groups) == ["optimizer.lr"]
    assert not omissions


def test_a_seed_counts_once(make_run, tmp_path):
    make_run(k=10)
    make_run(k=20)
    make_run(mechanism="nonprivate", epsilon=4.0)
    make_run(mechanism="nonprivate", epsilon=8.0)
    groups, omissions = grouped(tmp_path)
    assert [len(group.runs) for group in groups] == [1, 1]
    assert [omission.status for omission in omissions] == ["duplicate"] * 2


def test_unseeded_runs_count_apart_unless_copied(make_run, tmp_path):
    make_run(seed=None, outcome=0.1)
    shutil.copytree(make_run(seed=None, outcome=0.2), tmp_path / "copy")
    (group,), omissions = grouped(tmp_path)
    assert (len(group.runs), len(omissions)) == (2, 1)


def test_overlapping_folders_and_link_loops_find_a_run_once(make_run, tmp_path):
    folder = make_run()
    (folder / "loop").symlink_to(tmp_path)
    runs, omissions = find_runs([folder, tmp_path, tmp_path])
    assert (len(runs), omissions) == (1, [])


def test_one_estimate_keeps_its_own_interval(make_run, tmp_path):
    make_run("estimate", outcome=5, result={"mse_interval": [4, 6]})
    assert grouped(tmp_path)[0][0].mean("mse") == Mean(5, (4, 6))
    make_run("estimate", outcome=7, result={"mse_interval": [6, 8]}, seed=1)
    assert grouped(tmp_path)[0][0].mean("mse") == Mean.of([5, 7], "mse")


@pytest.mark.parametrize("name", ["run.json", "result.json"])
@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (b'{"format": 1, "comm', "not JSON"),
        (b"\xff\x00", "not JSON"),
        (b"[]", "damaged"),
        (b'{"format": 1}', "damaged"),
        (b'{"format": 2}', "upgrade fedsim"),
    ],
)
def test_unreadable_files_are_listed(make_run, tmp_path, name, content, reason):
    make_run()
    (make_run(seed=1) / name).write_bytes(content)
    (group,), (omission,) = grouped(tmp_path)
    assert len(group.runs) == 1
    assert name in omission.reason
    assert reason in omission.reason


@pytest.mark.parametrize("value", ["high", float("nan"), 10**400, [1], True, None])
def test_an_outcome_that_is_no_number_is_listed(make_run, tmp_path, value):
    path = make_run() / "result.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"accuracy": value}))
    groups, (omission,) = grouped(tmp_path)
    assert not groups
    assert "accuracy" in omission.reason


def test_a_torn_last_line_is_not_read_as_a_number(make_run):
    folder = make_run()
    with (folder / "metrics.csv").open("a") as metrics:
        metrics.write("4,3.0,0.")
    assert read_curve(folder, "accuracy") == {1.0: 0.25, 2.0: 0.5}
