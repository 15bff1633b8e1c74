"""`fedsim privacy RUN`, and what a run says that it does not cover."""

import json
import math
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import fedsim
from fedsim.experiments.cli import main
from fedsim.experiments.runs.coverage import name_of
from fedsim.experiments.runs.statement import Spending, statement, together
from fedsim.privacy.composition import best_true_positive_rate
from fedsim.privacy.trust import NOISES, TRUSTS
from tests.running import SAMPLES, after_round, crash


def said(folder):
    return " ".join(statement(Path(folder)).split())


def pair(text):
    return tuple(map(float, re.search(r"Guarantee ε = (\S+), δ = (\S+) ", text).groups()))


@given(st.floats(0, 8), st.floats(0, 0.5))
def test_the_rate_is_the_most_that_the_definition_allows(epsilon, delta):
    """The best test between two coins that are (ε, δ)-close, on both outcomes and both ways."""
    odds, q = math.exp(epsilon), 0.01
    limits = [odds * q + delta, delta - q, odds * (1 - q) + delta - 1, odds + delta - (1 - q)]
    best = linprog([-1], [[1], [-odds], [-1], [odds]], limits, bounds=(0, 1)).x[0]
    assert best_true_positive_rate(epsilon, delta, q) == pytest.approx(best, abs=1e-7)


def test_a_table_alone(scratch, no_plot, capsys):
    rows = (f"p{n // 2},{n % 37},{'ab'[n % 2]},{n % 2}" for n in range(400))
    Path("t.csv").write_text("\n".join(["who,age,kind,y", *rows]))
    keys = "data=table data.path=t.csv data.label=y data.user=who data.validation=0.25 epochs=1"
    keys += " trust=central total_epsilon=1 seed=null hydra.run.dir=a"
    assert main(["train", *keys.split()]) == 0
    assert "the 100 held-out examples; the operator's own records" in capsys.readouterr().out
    stored = json.loads(Path("a/result.json").read_text())
    assert "quartiles of 1 column" in stored["not_covered"][0]
    assert main(["privacy", "a"]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert pair(text) == (pytest.approx(1, abs=1e-3), 1e-5)
    parts = ["column 'who'", "at most 2.72%", "Trusted The server.", "Gaussian", "dp-accounting"]
    assert [x for x in parts + stored["not_covered"] if x not in text] == []
    assert "seeded" not in text
    assert str(Path.cwd()) not in text


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("", ["A seeded run", "protects nobody", "Neither the server", "one example"]),
        ("mechanism=projunit shortcut=true", ["A shortcut"]),
        ("users=20 cohort=10 partition=dirichlet", ["made-up", "The person behind an example"]),
        ("mechanism=nonprivate", ["Guarantee None", "Everything"]),
        ("trust=shuffle epsilon=1 hostile=0.1", ["A shuffler", "ε = 2 holds", "10% of the users"]),
        ("trust=secure total_epsilon=2 nodes=3", ["Each node", "nodes=3, colluding=1"]),
        ("trust=central total_epsilon=2 noise=blt", ["correlated over rounds"]),
        ("trust=central noise_multiplier=2 sampling=poisson", ["Poisson", "sizes of the cohorts"]),
    ],
)
def test_the_statement_is_of_this_very_run(train, keys, words):
    found, text = train(*keys.split()), said("run")
    assert [word for word in words if word not in text] == []
    if found["epsilon_total"]:
        assert 1 <= pair(text)[0] / found["epsilon_total"] * (1 + 1e-10) < 1.001


def test_a_larger_federations_epsilon_is_not_stated_for_these_users(train):
    found = train("trust=central", "total_epsilon=1", "noise_cohort=100")
    assert pair(said("run"))[0] >= found["epsilon_total_simulated"] > 2


def test_own_code_and_an_own_mechanism_are_named(blobs, no_plot):
    def own(dim, epsilon):
        return fedsim.mechanism("privunitg", dim=dim, epsilon=epsilon)

    keys = {"data": {"name": "npz", "path": str(blobs)}, "model": "linear", "rounds": 1}
    keys |= {"mechanism": own, "loss": lambda scores, y: scores.sum(), "progress": False}
    names = list(map(name_of, fedsim.train(**keys).summary["not_covered"]))
    assert {"an own mechanism", "own code (loss)", "the test set"} <= set(names)


def test_every_trust_model_names_its_own_accountant():
    kinds = [*TRUSTS.values(), *filter(None, NOISES.values())]
    assert len({kind.accountants["epochs"] for kind in kinds}) == len(kinds)


def test_a_sweep_adds_up_its_unfinished_runs_too(small, train, monkeypatch):
    assert main(["train", "-m", *small, "epsilon=0.5,1", "hydra.sweep.dir=sweep"]) == 0
    assert "The other runs of this sweep" in said("sweep/1")
    assert pair(said("sweep")) == (3, 0)
    after_round(monkeypatch, 2, crash)
    train("epsilon=4", folder="sweep/later", code=1)
    assert pair(said("sweep")) == (7, 0)
    train("mechanism=nonprivate", folder="sweep/control")
    assert re.search("Guarantee None.*The 3 with a bound add up to ε = 7,", said("sweep"))


def test_add_remove_counts_twice_unless_all_runs_agree():
    def run(adjacency, unit="a row"):
        return Spending(1, 1e-6, adjacency, None, unit, [])

    assert together([run("add_remove")] * 2)[:3] == (2, 2e-6, "add_remove")
    mixed = together([run("add_remove"), run("replace")])
    assert mixed[:3] == (3, pytest.approx((2 + np.e) * 1e-6), "replace")
    regrouped = together([run("add_remove"), run("add_remove", "a person")])
    assert regrouped.epsilon == 4
    assert regrouped.unit.startswith("one example")


@pytest.mark.parametrize(
    ("sample", "epsilon"),
    [
        ("finished_run_v1", 20),
        ("finished_python_run_v2", 20),
        ("stopped_run_v1", 20),  # in its second epoch
        ("sweep_v1", 1),
        ("sweep_v1/0", 1),
    ],
)
def test_released_runs(sample, epsilon, tmp_path):
    text = said(shutil.copytree(SAMPLES / sample, tmp_path / "run"))
    assert pair(text) == (epsilon, 0)
    assert "A seeded run" in text


def test_what_is_no_run_is_refused(scratch, capsys):
    Path("empty").mkdir()
    shutil.copytree(SAMPLES / "finished_run_v1", "torn")
    Path("torn/result.json").write_text('{"format": 1}')
    for folder, words in {"nowhere": "no folder", "empty": "no run", "torn": "damaged"}.items():
        assert main(["privacy", folder]) == 1
        assert words in capsys.readouterr().err
