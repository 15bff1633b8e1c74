"""The benchmarks' plumbing. No test looks at a measured time."""

import itertools
import json
import re
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import fedsim
from fedsim.experiments.benchmarks import cases, networks, rounds, sides, timing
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


@pytest.mark.parametrize("name", [name for name in cases.CASES if "frozen" not in name])
def test_every_case_has_a_floor(name):
    assert next(sides.floor(replace(cases.CASES[name], users=2))) > 0


@pytest.mark.parametrize("part", rounds.TABLE)
def test_every_part_runs_and_names_what_is_absent(part, tmp_path, monkeypatch):
    small = cases.Case(lambda: networks.head_on(networks.mlp(3, 784)), (3,), users=4)
    for name in cases.CASES:
        monkeypatch.setitem(cases.CASES, name, small)
    monkeypatch.setitem(sides._NAMED, "central run of 100 rounds", sides._NAMED["shuffled run"])
    case, _, goals = rounds.TABLE[part][-1 if part == "federations" else 0]
    rows = bench(tmp_path, "--only", part, "--cases", case)
    assert {f"{case}: {pair}" for pair in goals} <= {row["work"] for row in rows}
    for row in rows:
        absent = re.search("pfl$|baseline", row["work"])
        assert (row["value"] is None) == bool(absent)
        assert not absent or absent[0] in row["note"]


def test_peaks_are_beside_the_floors(tmp_path, monkeypatch):
    def in_process(python, home, name, case):
        yield sides._peak(name.removeprefix("peak of "), case)

    monkeypatch.setattr(sides, "elsewhere", in_process)
    monkeypatch.setitem(cases.CASES, "linear", replace(cases.CASES["linear"], users=2))
    rows = bench(tmp_path, "--only", "peaks", "--cases", "linear")
    assert [row["value"] >= 1 for row in rows] == [True, True]


def test_options_that_time_nothing_are_refused(tmp_path, capsys):
    assert main(["bench", "--only", "heads", "--cases", "MLP"]) != 0
    assert "Widen" in capsys.readouterr().err
    assert main(["bench", "--baseline", str(tmp_path)]) != 0
    assert "checkout" in capsys.readouterr().err
