"""`fedsim plan`, and estimates under each trust model."""

import numpy as np
import pytest
from torch import nn

import fedsim
from fedsim.errors import InputError
from fedsim.privacy.trust import TRUSTS
from tests.running import run_job


def test_the_reference_variances():
    plans = fedsim.plan(users=60_000, dim=2000, total_epsilon=1)
    variances = {trust: found["mse"] * 60_000 / 2000 for trust, found in plans.items()}
    expected = {"local": 6.33, "shuffle": 0.0115, "central": 0.00093, "secure": 0.00121}
    assert variances == pytest.approx(expected, rel=0.01)
    assert plans["central"]["bytes_per_user"] == 8000
    assert plans["shuffle"]["bytes_per_user"] == 64 * plans["local"]["bytes_per_user"]


def test_estimate_measures_what_plan_says():
    keys = {"users": 300, "dim": 2000, "total_epsilon": 2, "adjacency": "add_remove"}
    plans = fedsim.plan(**keys, max_epochs=3, mechanism="fastprojunit_corr", k=200)
    assert plans.keys() == TRUSTS.keys()
    assert plans["shuffle"]["settings"]["messages"] == 3
    for found in plans.values():
        measured = fedsim.estimate(**found["settings"], repeats=4).summary
        assert measured["mse"] == pytest.approx(found["mse"], rel=0.05)
        assert measured["mse_expected"] == pytest.approx(found["mse"])
        assert measured["bytes_per_user"] == found["bytes_per_user"]
        assert 1.98 < measured["epsilon_total"] <= 2


@pytest.mark.parametrize("error", [1e-4, 30])
def test_the_users_needed_are_enough_and_hardly_more(error):
    keys = {"dim": 50, "total_epsilon": 1, "max_epochs": 1}
    for trust, found in fedsim.plan(error=error, **keys).items():
        fewer = fedsim.plan(users=int(0.997 * found["users"]), trust=trust, **keys)[trust]
        assert found["mse"] <= error < fewer["mse"]


def test_data_and_a_model_stand_in_for_the_sizes(blobs, tmp_path, capsys):
    keys = ["data=npz", f"data.path={blobs}", "model=linear", "total_epsilon=1", "trust=central"]
    settings = run_job("plan", keys, tmp_path)["plans"]["central"]["settings"]
    assert (settings["users"], settings["dim"]) == (120, 63)
    assert "users=120 dim=63" in capsys.readouterr().out
    data = np.zeros((30, 4), np.float32), np.arange(30) % 2
    own = {"train": data, "test": data, "user_ids": np.arange(30) // 3, "trust": "local"}
    settings = fedsim.plan(nn.Linear(4, 2), **own, total_epsilon=1)["local"]["settings"]
    assert (settings["users"], settings["dim"]) == (10, 10)


def test_a_trust_model_that_cannot_meet_the_terms_is_named(caplog):
    assert list(fedsim.plan(users=9, dim=9, total_epsilon=1, delta=0)) == ["local"]
    assert "trust=central is left out. Gaussian noise" in caplog.text


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"users": 9, "dim": 9, "total_epsilon": None}, "Give total_epsilon"),
        ({"users": 9}, "Give dim"),
        ({"dim": 9}, "users or error"),
        ({"dim": 9, "users": 9, "error": 1}, "not both"),
        ({"dim": 9, "error": 0}, "error must"),
        ({"dim": 9, "error": 1e-30, "trust": "local"}, "do not reach"),
    ],
)
def test_bad_questions_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        fedsim.plan(**{"total_epsilon": 1, **keys})


def test_each_message_has_its_own_shuffle_and_only_a_shuffler_takes_several():
    keys = {"users": 4000, "dim": 10, "total_epsilon": 1, "repeats": 1}
    found = fedsim.estimate(trust="shuffle", messages=4, **keys).summary
    alone = fedsim.private_sum(dim=1, users=4000, trust="shuffle", total_epsilon=1, epochs=4)
    assert found["epsilon_per_report"] == alone.mechanism.epsilon
    assert fedsim.estimate(messages="auto", **keys).summary["messages"] == 1
    with pytest.raises(InputError, match="Use trust=shuffle"):
        fedsim.estimate(messages=4, **keys)


@pytest.mark.parametrize(
    "keys",
    [
        {"trust": "shuffle", "hostile": 0.5},
        {"trust": "central", "noise_cohort": 10_000},
        {"trust": "central", "dropout": 0.5},
    ],
)
def test_the_settings_hold_every_key_that_moved_the_error(keys, caplog):
    (found,) = fedsim.plan(users=500, dim=8, total_epsilon=1, max_epochs=1, **keys).values()
    measured = fedsim.estimate(**found["settings"], repeats=1).summary
    assert measured["mse_expected"] == pytest.approx(found["mse"])
    assert ("ignores dropout" in caplog.text) == ("dropout" in keys)


def test_real_vectors_get_all_of_the_noise():
    with pytest.raises(InputError, match="stated ε"):
        fedsim.estimate(np.ones((5, 3)), trust="central", total_epsilon=1, noise_cohort=500)


def test_a_finished_secure_run_is_no_answer_for_other_nodes(tmp_path):
    keys = {"trust": "secure", "total_epsilon": 1, "dim": 4, "repeats": 1, "out": tmp_path}
    assert fedsim.estimate(**keys, nodes=2).summary == fedsim.estimate(**keys, nodes=2).summary
    with pytest.raises(InputError, match="differs in nodes"):
        fedsim.estimate(**keys, nodes=20)
