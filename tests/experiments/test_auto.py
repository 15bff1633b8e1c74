import json
import math
from dataclasses import asdict

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import fedsim
from fedsim.errors import InputError
from fedsim.experiments.launching.composing import from_overrides
from fedsim.models import recipe
from tests.experiments.test_deployed_runs import Link, federation  # noqa: F401
from tests.experiments.test_deployed_runs import stop as revoke
from tests.experiments.test_secure_nodes import three  # noqa: F401
from tests.running import rows, same_model

TRUSTED = {
    "shuffle": {"trust": "shuffle", "total_epsilon": 1},
    "secure": {"trust": "secure", "nodes": 2},
    "central": {"trust": "central"},
    "poisson": {"trust": "central", "sampling": "poisson", "total_epsilon": 1},
    "adaptive": {"trust": "central", "clip": "auto"},
    "dropout": {"trust": "central", "dropout": 0.3},
    "blt": {"trust": "central", "noise": "auto", "max_epochs": 2},
}


@pytest.fixture
def auto(blobs, scratch, no_plot, monkeypatch):
    monkeypatch.setattr(recipe, "LINEAR_ROUNDS", 20)

    def run(**keys):
        common = {"model": "linear", "epochs": "auto", "total_epsilon": 8, "k": 16, "seed": 1}
        return fedsim.train(data={"name": "npz", "path": blobs}, progress=False, **common | keys)

    return run


def settings(line, folder=None):
    return from_overrides("train", line.split(), folder).config


def stop(row):
    if row["round"] == 3:
        raise KeyboardInterrupt


@pytest.mark.parametrize("name", TRUSTED)
def test_a_trusted_party_gets_many_reports_within_the_budget(auto, name):
    found = auto(**TRUSTED[name]).summary
    assert 1 < found["epochs"] <= TRUSTED[name].get("max_epochs", math.inf)
    assert 0.9 < found["epsilon_total"] / found["total_epsilon"] <= 1
    assert found["rounds"] == found["epochs"] * math.ceil(found["users"] / found["cohort"])
    assert found["noise"] == ("blt" if name == "blt" else "independent")
    assert found["accuracy"] > 0.8 or found["total_epsilon"] == 1


def test_under_local_trust_each_user_reports_once(auto):
    found = auto().summary
    assert (found["epochs"], found["reports"]) == (1, found["users"])
    assert found["accuracy"] > 0.8


def test_a_run_without_privacy_needs_no_budget(auto):
    found = auto(mechanism="nonprivate", total_epsilon=None).summary
    assert found["epochs"] > 1
    assert found["accuracy"] > 0.9


def test_the_run_is_scored_ten_times_however_short_an_epoch(auto):
    history = auto(trust="central").history
    assert [row["round"] for row in history if row["loss"] is not None] == [*range(2, 21, 2)]


def test_given_sizes_are_kept(auto):
    found = auto(trust="central", cohort=50, rounds=7).summary
    assert (found["cohort"], found["rounds"]) == (50, 7)


@pytest.mark.parametrize("name", ["sgd", "adagrad", "yogi"])
def test_a_named_optimiser_gets_a_rate_that_suits_it(auto, name):
    assert auto(trust="central", optimizer=name).summary["accuracy"] > 0.8


def test_named_keys_are_kept(tmp_path):
    config = settings("epochs=auto data=table cohort=7 clip=3 optimizer.momentum=0.1")
    assert (config.cohort, config.clip, config.optimizer.momentum) == (7, 3, 0.1)
    assert config.optimizer.lr == "auto"
    optimizer = settings("epochs=auto optimizer.lr=0.7").optimizer
    assert (optimizer.name, optimizer.lr, optimizer.momentum) == ("sgd", 0.7, 0.5)
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/own.yaml").write_text("# @package _global_\nepochs: auto\ncohort: 9\n")
    config = settings(f"hydra.searchpath=[{tmp_path}] +experiment=own")
    assert (config.cohort, config.optimizer.lr) == (9, "auto")


def test_only_a_language_models_adapters_get_a_short_clip():
    lora = "epochs=auto model=hf model.name=a/b model.lora=1"
    assert [settings(f"{lora} data={kind}").clip for kind in ("text", "table")] == [0.01, 1]


def test_a_resume_keeps_what_was_chosen_though_the_recipe_changes(auto, monkeypatch):
    auto(trust="central", out="whole")
    with pytest.raises(KeyboardInterrupt):
        auto(trust="central", out="parts", callback=stop)
    monkeypatch.setattr(recipe, "LINEAR_ROUNDS", 5)
    monkeypatch.setattr(recipe, "step_size", lambda **_: 1.0)
    fedsim.train(resume="parts", progress=False)
    assert same_model("whole", "parts")
    assert [row["loss"] for row in rows("whole")] == [row["loss"] for row in rows("parts")]


@pytest.mark.parametrize(
    "line",
    ["", "epsilon=4", "total_epsilon=4", "trust=central noise_multiplier=1", "trust=shuffle"],
)
def test_the_head_has_one_report_where_more_are_of_no_use(line):
    config = settings(f"+experiment=head {line}")
    assert config == settings(f"+experiment=head epochs=1 noise=independent {line}")
    assert (config.optimizer.name, config.optimizer.momentum) == ("sgd", 0)


@pytest.mark.parametrize(
    ("keys", "noise"),
    [
        ({"trust": "central", "max_epochs": 1}, "blt"),
        ({"trust": "central"}, "independent"),
        ({"trust": "central", "max_epochs": 1, "noise": "independent"}, "independent"),
        ({"trust": "central", "max_epochs": 1, "sampling": "poisson"}, "independent"),
        ({"trust": "secure", "max_epochs": 1, "nodes": 2}, "independent"),
    ],
)
def test_the_head_correlates_the_noise_where_that_is_better(auto, keys, noise):
    assert auto(experiment="head", total_epsilon=1, **keys).summary["noise"] == noise


def test_a_deployment_stops_and_goes_on_within_its_nodes_budget(federation, three):  # noqa: F811
    keys = "trust=secure total_epsilon=8 nodes=3 epochs=auto cohort=auto rounds=5"
    assert federation.serve(Link(three, {"3": revoke}), keys) == "stopped"
    assert federation.serve(Link(three), keys) == "finished"
    assert (federation.result()["epochs"], federation.result()["cohort"]) == (5, 120)
    assert 6 < max(federation.spent("0")) <= 8 * (1 + 1e-9)


def test_a_preset_that_builds_on_the_head_follows_its_rule(tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/own.yaml").write_text("# @package _global_\ndefaults: [head]\nk: 9\n")
    own = settings(f"hydra.searchpath=[{tmp_path}] +experiment=own epsilon=4")
    assert own == settings("+experiment=head k=9 epsilon=4")


def test_the_same_command_continues_a_head_that_had_one_report(tmp_path):
    line = "+experiment=head trust=central total_epsilon=4"
    before = settings(f"{line} epochs=1")
    record = {"format": 1, "command": "train", "status": "stopped", "cwd": "."}
    (tmp_path / "run.json").write_text(json.dumps(record | {"settings": asdict(before)}))
    (tmp_path / "ledger.sqlite").touch()
    assert settings(line, tmp_path) == before != settings(line)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"total_epsilon": None}, "Give total_epsilon"),
        ({"total_epsilon": None, "trust": "central", "noise_multiplier": 1}, "Give total_epsilon"),
        ({"max_epochs": 0}, "max_epochs"),
        ({"epochs": 3, "max_epochs": 2}, "more than max_epochs"),
        ({"epochs": "many"}, "unless auto"),
        ({"cohort": 0}, "cohort"),
    ],
)
def test_refusals(auto, keys, message):
    with pytest.raises(InputError, match=message):
        auto(**keys)


def test_a_run_says_before_it_starts_that_noise_will_harm_it(auto, caplog):
    def said(**keys):
        caplog.clear()
        with pytest.raises(ZeroDivisionError):
            auto(**keys, callback=lambda row: 1 / 0)
        return caplog.text

    assert "With 10 epochs" in said(epochs=10, total_epsilon=12)
    assert "drown" in (text := said(epochs=10, total_epsilon=0.5))
    assert "epochs=auto leaves" in text
    assert "drown" in (text := said(total_epsilon=0.1))
    assert "epochs=auto" not in text
    assert "the noise will" not in said().lower()


@given(st.integers(1, 10**8), st.integers(1, 10**9), st.integers(1, 1000), st.booleans())
def test_the_sizes_give_about_the_rounds_within_the_work(users, parameters, rounds, randomised):
    sizes = {"users": users, "rounds": rounds}
    epochs = recipe.most_epochs(**sizes, parameters=parameters, noisy=True, randomised=randomised)
    assert epochs == 1 or epochs * users <= max(2e10 / parameters, 20_000)
    cohort = recipe.cohort_for(**sizes, epochs=epochs)
    assert 1 <= cohort <= users
    assert min(rounds, users * epochs) <= epochs * math.ceil(users / cohort) <= 4 * rounds


def test_regression_learns(auto):
    x = np.random.default_rng(0).normal(0, 3, (2400, 6))
    y = 100 + x @ np.arange(6.0)
    keys = {"task": "regression", "model": "linear", "trust": "central", "total_epsilon": 4}
    data = {"train": (x[:2000], y[:2000]), "test": (x[2000:], y[2000:])}
    assert fedsim.train(**data, **keys, epochs="auto", progress=False).summary["r2"] > 0.95


def test_an_own_network_learns(auto):
    model = torch.nn.Sequential(torch.nn.LazyLinear(8), torch.nn.Tanh(), torch.nn.Linear(8, 3))
    assert auto(model=model, trust="central", rounds=30).summary["accuracy"] > 0.8
