"""The benchmarks' plumbing. No test looks at a measured time."""

import json
from dataclasses import replace

import numpy as np
from torch import nn

from fedsim.experiments.benchmarks import cases, timing
from fedsim.experiments.cli import main


def test_jobs_take_turns_after_a_warm_up():
    calls = []
    seconds = timing.interleave({name: lambda n=name: calls.append(n) for name in "ab"}, 2)
    assert calls == list("ababab")
    assert [len(values) for values in seconds.values()] == [2, 2]


def test_a_ratio_is_the_median_of_the_turns_and_can_miss():
    ours, theirs = np.array([1.0, 20.0, 3.0]), np.array([1.0, 10.0, 1.0])
    row = timing.ratio("work", ours, theirs, at_most=1.9)
    assert (row.value, row.spread, row.met) == (2, (1.5, 2.5), False)
    assert timing.ratio("work", ours, theirs, at_least=1.9).met


def test_bench_runs_and_names_an_absent_peer(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("FEDSIM_PFL_PYTHON", str(tmp_path / "none"))
    out = tmp_path / "rows.json"
    assert main(["bench", "--only", "round", "pfl", "--repeats", "1", "--json", str(out)]) == 0
    assert "pfl is absent" in capsys.readouterr().out
    assert [row["value"] is None for row in json.loads(out.read_text())["rows"]] == [
        *[False] * 4,
        True,
    ]


def test_every_federation_runs_beside_the_floor(tmp_path, monkeypatch):
    monkeypatch.setenv("FEDSIM_PFL_PYTHON", str(tmp_path / "none"))
    monkeypatch.setattr(timing, "_SETTLE_SECONDS", 0)

    def small():
        return nn.Sequential(nn.Linear(784, 784).requires_grad_(False), cases.head())

    for name, case in cases.CASES.items():
        case = cases.Case(small, (784,)) if "frozen" in name else case
        monkeypatch.setitem(cases.CASES, name, replace(case, users=2, each=min(case.each, 2)))
    out = tmp_path / "rows.json"
    assert main(["bench", "--only", "federations", "--repeats", "1", "--json", str(out)]) == 0
    rows = json.loads(out.read_text())["rows"]
    assert len(rows) == 13
    assert all((row["value"] is None) == row["work"].endswith("pfl's") for row in rows)
