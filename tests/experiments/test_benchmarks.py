"""The benchmarks' plumbing. No test looks at a measured time."""

import itertools
import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import fedsim
from fedsim.experiments.benchmarks import cases, sides, timing
from fedsim.experiments.cli import main


@pytest.fixture(autouse=True)
def without_pfl(tmp_path, monkeypatch):
    monkeypatch.setenv("FEDSIM_PFL_PYTHON", str(tmp_path / "none"))
    monkeypatch.setattr(timing, "_SETTLE_SECONDS", 0)


def bench(folder, *argv):
    assert main(["bench", "--repeats", "1", "--json", str(folder / "rows.json"), *argv]) == 0
    return json.loads((folder / "rows.json").read_text())["rows"]


def test_sides_take_turns_after_a_warm_up():
    calls = []

    def loop(pause):
        for turn in itertools.count():
            calls.append("b")
            pause(float(turn))

    both = {"a": timing.timed(lambda: calls.append("a")), "b": timing.paced(loop)}
    assert timing.interleave(both, 2)["b"].tolist() == [1, 2]
    assert calls == list("ababab")


def test_a_failure_in_a_paced_loop_is_raised():
    with pytest.raises(ZeroDivisionError):
        next(timing.paced(lambda pause: 1 / 0))


def test_a_ratio_is_the_median_of_the_turns_and_can_miss():
    seconds = {"ours": np.array([1.0, 20.0, 3.0]), "theirs": np.array([1.0, 10.0, 1.0])}
    (row,) = timing.ratios("work", seconds, {"ours / theirs": 1.9})
    assert (row.value, row.spread, row.met) == (2, (1.5, 2.5), False)
    assert replace(row, at_most=None, at_least=1.9).met


def test_a_side_runs_in_another_process():
    home = Path(fedsim.__file__).parents[1]
    side = sides.elsewhere(Path(sys.executable), home, "the floor", "the head alone")
    assert (timing.interleave({"there": side}, 2)["there"] > 0).all()


def test_every_round_runs_and_an_absent_peer_is_named(tmp_path, monkeypatch, capsys):
    small = cases.Case(lambda: cases.head_on(cases.mlp(3, 784)), (3,))
    for name, case in cases.CASES.items():
        case = small if "frozen" in name else case
        monkeypatch.setitem(cases.CASES, name, replace(case, users=2, each=min(case.each, 2)))
    rows = bench(tmp_path, "--only", "round", "pfl", "federations", "cohort")
    assert "pfl is absent" in capsys.readouterr().out
    assert len(rows) == 19
    assert all((row["value"] is None) == row["work"].endswith("pfl") for row in rows)
