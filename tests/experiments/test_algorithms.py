"""A researcher's own update, combine, step and mechanism."""

import importlib
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from flwr.app import ArrayRecord, ConfigRecord

import fedsim
from fedsim.clients import LocalTrainer, PrivateClient, client_app
from fedsim.errors import FedsimError, InputError
from fedsim.experiments.engines.link import LinkGrid
from fedsim.experiments.engines.local import LocalGrid
from fedsim.models.networks import linear
from fedsim.privacy.sampling import Seeds
from fedsim.privacy.trust import TRUSTS
from fedsim.strategies import ServerOptimizer, strategy_for
from tests.experiments.test_deployed_runs import Link, federation  # noqa: F401
from tests.running import SAMPLES, after_round, crash, same_model

EXAMPLES = Path(__file__).parents[2] / "examples"
NOISELESS = {"trust": "central", "noise_multiplier": 0}


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    return importlib.import_module


@pytest.fixture
def run(blobs, scratch, no_plot):
    def run(**keys):
        common = {"model": "linear", "cohort": 30, "epochs": 2, "k": 16, "progress": False}
        return fedsim.train(data={"name": "npz", "path": blobs}, **{**common, **keys})

    return run


def gradient(user):
    return user.gradient(user.weights)


def local_steps(user):
    weights = user.weights
    for batch in user.batches():
        weights = weights - user.lr * user.gradient(weights, batch)
    return (user.weights - weights) / user.lr


def count_visits(user):
    user.state["visits"] = user.state.get("visits", 0) + 1
    return np.full(len(user.weights), user.state["visits"])


def flat(found):
    return torch.nn.utils.parameters_to_vector(found.model.parameters()).detach()


@pytest.mark.parametrize(
    "hooks",
    [
        {"update": local_steps},
        {"combine": lambda updates: updates.mean(axis=0)},
        {"step": lambda server, mean: server.optimize(mean)},
        {"mechanism": partial(fedsim.mechanism, "clip_only")},
        {"mechanism": fedsim.mechanism("clip_only", dim=63)},
    ],
    ids=["update", "combine", "step", "factory", "mechanism"],
)
def test_hooks_that_spell_out_the_defaults_give_the_same_model(run, hooks):
    keys = {"mechanism": "clip_only", "users": 40, "clip": 0.5, "local": {"steps": 3}}
    torch.testing.assert_close(flat(run(**keys | hooks)), flat(run(**keys)), atol=1e-5, rtol=0)


def test_the_clip_covers_all_that_an_update_sends(run):
    seen = []

    def step(server, mean):
        seen.append(np.linalg.norm(mean))
        return server.weights

    run(**NOISELESS, clip=2, update=lambda user: np.full(500, 1e6), step=step)
    assert seen == pytest.approx([2] * 8)
    with pytest.raises(InputError, match="needs a step"):
        run(update=lambda user: np.ones(500))


def test_each_user_has_their_own_state_and_an_object_carries_none(run):
    class Counting:
        calls = 0

        def __call__(self, user):
            self.calls += 1
            return self.calls * count_visits(user)

    seen = []

    def step(server, mean):
        seen.append(mean[0])
        return server.weights

    run(**NOISELESS, clip=1000, epochs=3, nodes=3, update=Counting(), step=step)
    assert seen == pytest.approx(np.repeat([1, 2, 3], 4))


def test_combine_gets_no_order_of_users(run):
    seen = []

    def combine(updates):
        seen.append(updates[:, 0])
        return updates[0]

    def whoami(user):
        return np.full(63, float(user.gradient(0 * user.weights)[0]))

    for _ in range(2):
        run(mechanism="nonprivate", cohort=120, epochs=1, update=whoami, combine=combine, seed=None)
    assert sorted(seen[0]) == sorted(seen[1])
    assert (seen[0] != seen[1]).mean() > 0.5


def leaky():
    total = []
    return lambda user: total.append(gradient(user)) or sum(total)


def late_state(user):
    return count_visits(user) if user.round > 1 else gradient(user)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"update": leaky()}, "two answers"),
        ({"update": lambda: 0}, "takes one argument"),
        ({"update": lambda user: user.weights.__isub__(1)}, "Copy user.weights"),
        ({"update": late_state}, "planned without state"),
        ({"update": lambda user: np.ones((2, 2))}, "flat vector"),
        ({"update": "nowhere.update"}, "cannot be imported"),
        ({"update": count_visits, "trust": "shuffle"}, "earlier secret"),
        ({"update": count_visits, **NOISELESS, "sampling": "poisson"}, "sampling=epochs"),
        ({"combine": np.median, **NOISELESS}, "single reports"),
        ({"combine": lambda updates: updates}, "Return one update"),
        ({"step": lambda server, mean: mean[:3]}, "the weights are"),
        ({"step": lambda server, mean: server.state.update(f=print) or mean}, "cannot be stored"),
        ({"step": lambda mean: mean}, "step fails"),
        ({"combine": lambda: 0}, "combine fails"),
        ({"attack": print}, "hostile=0.05"),
        ({"attack": lambda *_: np.zeros(3), "hostile": 0.1}, "not uint8"),
    ],
)
def test_what_cannot_hold_is_refused(run, keys, message):
    with pytest.raises(InputError, match=message):
        run(**keys)


def test_state_survives_a_crash_and_is_deleted_at_the_end(train, example, monkeypatch):
    keys = ["update=scaffold.update", "step=scaffold.step", "local.steps=2", "epochs=3"]
    train(*keys, folder="whole")
    after_round(monkeypatch, 7, crash)
    train(*keys, folder="parts", code=1)
    states = Path("parts/user_states.sqlite")
    assert states.stat().st_mode & 0o077 == 0
    states.rename("aside")
    train(*keys, folder="parts", code=1)
    Path("aside").replace(states)
    train(*keys, folder="parts")
    assert same_model("whole", "parts")
    assert not states.exists()


def test_stored_states_of_users_open(scratch):
    from safetensors.numpy import load

    from fedsim.experiments.training.user_states import NAME, UserStates

    shutil.copy(SAMPLES / "user_states_v1.sqlite", NAME)
    assert load(UserStates(Path(), 1).of(["7"])["7"])["visits"] == 1


def test_a_node_runs_only_the_update_that_its_operator_names(federation):  # noqa: F811
    name = f"{__name__}.gradient"
    with pytest.raises(FedsimError, match="NOT_ALLOWED"):
        federation.serve(Link({5: federation.a}), f"update={name}")
    shutil.rmtree(federation.out)
    assert federation.serve(Link({5: federation.a | {"update": name}}), f"update={name}")
    assert federation.spent("a") == [10] * 60
    shutil.rmtree(federation.out)
    with pytest.raises(InputError, match="keeps state"):
        federation.serve(Link({5: federation.a}), f"update={__name__}.count_visits")


def test_a_simulation_counts_updates_that_teach_nothing(run, caplog):
    assert run().summary["blank_updates"] == 0
    assert "not finite" not in caplog.text
    for keys in ({}, NOISELESS):
        found = run(**keys, update=lambda user: user.weights * np.nan).summary
        assert found["blank_updates"] == found["reports"] == 240
    assert "240 of 240 updates were zero or not finite" in caplog.text


def test_a_shuffler_counts_honest_users_only():
    keys = {"dim": 4, "trust": "shuffle", "epsilon": 3}
    with_hostile = fedsim.private_sum(users=2000, hostile=0.25, **keys).epsilon
    assert with_hostile == fedsim.private_sum(users=1500, **keys).epsilon
    assert with_hostile > fedsim.private_sum(users=2000, **keys).epsilon


def own_app(trust, update=None, **keys):
    x = np.random.default_rng(0).standard_normal((900, 4), np.float32)
    y, model = (x[:, 0] > 0).astype(int), linear((4,), 2)
    keys = {"users": 900, "cohort": 300, "total_epsilon": 4, **keys}
    total = fedsim.private_sum(dim=10, trust=trust, **keys)
    trainers = [LocalTrainer(linear((4,), 2), x[i::10], y[i::10]) for i in range(10)]
    clients = [PrivateClient(trainer, total.mechanism, update=update) for trainer in trainers]
    grid = LocalGrid(client_app(lambda c: clients[c.node_config["partition-id"]]), 10)
    return strategy_for(total, ServerOptimizer(model, lr=1), nodes=10), grid, model


@pytest.mark.parametrize("trust", TRUSTS)
def test_an_own_flower_app_gets_every_trust_model(trust):
    strategy, grid, model = own_app(trust)
    with pytest.raises(InputError, match="is for 3 rounds"):
        strategy.start(grid, ArrayRecord(model.state_dict()), num_rounds=4)
    strategy.start(grid, ArrayRecord(model.state_dict()), num_rounds=3)
    assert model[1].weight[1, 0] > 0.2
    assert strategy.spent()


def test_an_own_flower_app_is_refused_what_its_engine_cannot_honour(caplog):
    strategy, grid, _ = own_app("shuffle")
    with pytest.raises(InputError, match="no shuffler"):
        strategy.connect(LinkGrid(grid))
    with pytest.raises(InputError, match="the nodes host 900"):
        own_app("shuffle", users=9000)[0].connect(grid)
    strategy, grid, model = own_app("shuffle", count_visits, epochs=2)
    strategy.start(grid, ArrayRecord(model.state_dict()), num_rounds=1)
    assert "This update keeps state" in caplog.text
    assert not model[1].weight.any()


def test_scaffold_drifts_less_than_fedavg(example, run):
    scaffold = example("scaffold")
    keys = {**NOISELESS, "partition": "shards", "users": 6, "cohort": 2, "clip": 1e4, "epochs": 8}
    keys |= {"local": {"steps": 10, "lr": 0.5}, "optimizer": {"lr": 0.5, "momentum": 0}}
    ours = run(**keys, update=scaffold.update, step=scaffold.step).summary
    assert ours["dim"] == 2 * 63
    assert ours["loss"] < run(**keys).summary["loss"]


def test_a_trimmed_mean_withstands_outliers(example, run):
    def attack(mechanism, updates, round_seed):
        return np.full((len(updates), 63), np.arange(63) % 7 * 100, np.float32).view(np.uint8)

    keys = {"mechanism": "nonprivate", "cohort": 120, "hostile": 0.05, "attack": attack}
    assert run(**keys).summary["accuracy"] < 0.7
    assert run(**keys, combine=example("trimmed_mean").combine).summary["accuracy"] > 0.9


@pytest.mark.parametrize("name", ["privunitg", "clip_only"])
def test_the_hostile_report_is_the_longest_valid_one(example, name):
    mechanism = fedsim.mechanism(name, dim=63)
    reports = example("hostile_users").attack(mechanism, np.ones((2, 63), np.float32), 0)
    assert mechanism.valid(reports).all()
    assert not mechanism.valid((1.001 * reports.view(np.float32)).view(np.uint8)).any()


@pytest.mark.parametrize(
    ("name", "keys", "lines"),
    [
        ("scaffold", {"epochs": 1}, 2),
        ("trimmed_mean", {"epochs": 1}, 2),
        (
            "hostile_users",
            {
                "shares": [0.05],
                "seeds": [0],
                "experiment": "quick",
                "rounds": 1,
                "cohort": 20,
                "model": "linear",
            },
            6,
        ),
    ],
)
def test_the_examples_run_and_are_short(example, name, keys, lines, capsys):
    example(name).main(**keys)
    assert capsys.readouterr().out.count("%") >= lines
    assert len((EXAMPLES / f"{name}.py").read_text(encoding="utf-8").splitlines()) < 50


def test_a_server_cannot_hand_one_users_state_to_another():
    trainer = LocalTrainer(linear((4,), 2), np.ones((2, 4), np.float32), np.arange(2))
    mechanism = fedsim.mechanism("nonprivate", dim=10)
    client = PrivateClient(trainer, mechanism, update=count_visits)
    grid = LocalGrid(client_app(lambda context: client))
    strategy = strategy_for(mechanism, ServerOptimizer(linear((4,), 2)), cohort=1)
    for number in (1, 2):
        (request,) = strategy.ask(number, ConfigRecord(), grid)
        request.content["request"]["first-user"] = (
            1 - request.content["users"]["users"].numpy().item()
        )
        (reply,) = grid.send_and_receive([request])
        assert reply.content["reports"]["reports"].numpy().view(np.float32)[0, 0] == 1


def test_what_an_update_keeps_only_in_later_rounds_reaches_no_other_user(run, caplog):
    kept, seen = [], []

    def update(user):
        kept.extend([1] * (user.round > 1))
        return np.full(63, len(kept))

    def step(server, mean):
        seen.append(mean[0])
        return server.weights

    run(**NOISELESS, clip=1e4, epochs=1, update=update, step=step)
    assert seen == pytest.approx([0, 1, 1, 1])
    assert caplog.text.count("undone after each user") == 1


def test_a_run_that_fails_after_deleting_its_users_state_can_still_finish(run):
    whole = run(update=count_visits, out="run")
    Path("run/result.json").unlink()
    assert torch.equal(flat(run(update=count_visits, out="run")), flat(whole))


def test_users_with_state_are_never_shuffled_a_second_time():
    keys = {"dim": 4, "users": 9, "cohort": 3, "trust": "shuffle", "epsilon": 3}
    for stateful in (False, True):
        total = fedsim.private_sum(**keys, user_state=stateful)
        total.mean(np.ones((9, 4)))
        total.begin(Seeds(0), total.state(), total.ledger)  # the order is lost
        assert total.finished() == stateful


def test_a_second_start_cannot_pass_the_planned_rounds():
    strategy, grid, model = own_app("central", total_epsilon=None, noise_multiplier=1)
    strategy.start(grid, ArrayRecord(model.state_dict()), num_rounds=2)
    with pytest.raises(InputError, match="2 are done"):
        strategy.start(grid, ArrayRecord(model.state_dict()), num_rounds=2)


@pytest.mark.parametrize("trust", TRUSTS)
def test_a_sum_takes_clip_auto_and_charges_nothing_for_bad_vectors(trust):
    total = fedsim.private_sum(dim=4, users=200, trust=trust, total_epsilon=8, clip="auto")
    total.begin(Seeds(0, 0))
    with pytest.raises(InputError, match="real numbers"):
        total.mean(np.full((200, 4), "a"))
    total.mean(np.ones((200, 4), int))
    assert total.state().clip > 0.1


@pytest.mark.parametrize("keys", [{"budget": np.nan}, {"budget": "4"}, {"mechanism": 3}])
def test_a_sum_names_a_bad_argument(keys):
    with pytest.raises(InputError, match=f"{min(keys)} must"):
        fedsim.private_sum(dim=4, users=9, trust="shuffle", epsilon=1, **keys)
