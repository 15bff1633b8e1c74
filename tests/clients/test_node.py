"""A node with a policy: what it charges to whom, and what a server can learn from it."""

import itertools
import json
import shutil
import sqlite3
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from flwr.app import Array, ArrayRecord, ConfigRecord
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from torch import nn

import fedsim
from fedsim.clients import LocalTrainer, NodePolicy, PrivateClient, client_app
from fedsim.data import cache_folder
from fedsim.data.users import digests
from fedsim.experiments import deployment
from fedsim.experiments import node as node_app
from fedsim.experiments.engines.local import LocalGrid
from fedsim.models.inputs import Preparation
from fedsim.models.networks import linear
from fedsim.privacy.node_ledger import NodeLedger
from fedsim.protocol import Refusal
from fedsim.strategies import ServerOptimizer, strategy_for
from tests.clients.test_app import MECHANISM, X, Y, all_but_the_reports, exchange, reports_in

SAMPLES = Path(__file__).parents[1] / "samples"


class Node:
    def __init__(self, folder):
        self.file, self.ledger = folder / "users.npz", folder / "ledger.sqlite"
        self.hold("ann", "bob", "cy")

    def hold(self, *ids, x=None, y=None):
        arrays = {"x_train": X[: len(ids)] if x is None else x, "user_train": np.array(ids)}
        np.savez(self.file, **arrays, y_train=Y[: len(ids)] if y is None else y)

    def ask(self, users=None, tamper=None, config=None, **task):
        def change(content):
            if users is not None:
                content["users"] = ArrayRecord({"users": Array(np.array(users))})
            if tamper:
                tamper(content)

        own = {"data": str(self.file), "classes": 3, "ledger": str(self.ledger), "budget": 10}
        own |= {"mechanisms": "fastprojunit_corr", "max-epsilon": 10, **(config or {})}
        mechanism = {"name": "fastprojunit_corr", "epsilon": 10, "k": 16}
        task = {"mechanism": mechanism, "model": {"name": "linear"}, "local": {}, **task}
        told = {"task": json.dumps(task)}
        return exchange(deployment.client_app, MECHANISM, own, told, change)[1]

    def spent(self):
        with sqlite3.connect(self.ledger) as file:
            return dict(file.execute("SELECT user, epsilon FROM spent WHERE epsilon > 0"))


@pytest.fixture
def node(tmp_path):
    return Node(tmp_path)


def put(key, value):
    return lambda content: content["request"].__setitem__(key, value)


def test_a_huge_whole_rate_does_not_show_how_many_examples_a_user_holds(node):
    replies = []
    for count in (2, 5):
        node.hold(*["ann"] * count)
        local = {"epochs": 1, "batch_size": 3, "lr": 10**25}
        replies.append(node.ask(local=local, config={"budget": 20}))
    assert all_but_the_reports(replies[0]) == all_but_the_reports(replies[1])


@pytest.mark.parametrize(("x", "y"), [(np.nan, 0), (0.0, 7), (0.0, -1), (np.inf, 2.5)])
def test_a_users_bad_row_changes_nothing_but_their_report(node, x, y):
    clean = node.ask()
    node.hold("ann", "bob", "cy", x=np.vstack([X[:2], np.full(20, x)]), y=np.array([0, 1, y]))
    assert all_but_the_reports(node.ask(config={"budget": 20})) == all_but_the_reports(clean)


class Picky(nn.Linear):
    def forward(self, x):
        if (x > 50).any():
            raise RuntimeError("patient 17")
        return super().forward(x)


def test_a_model_that_raises_costs_one_user_and_stops_only_a_simulation():
    def reply(x, **options):
        model = nn.Sequential(nn.Flatten(), Picky(20, 3))
        client = PrivateClient(LocalTrainer(model, x, Y[:6]), MECHANISM, seed=0)
        return exchange(client_app(lambda context: client, **options))

    poisoned = X[:6].copy()
    poisoned[4] = 99
    request, found = reply(poisoned)
    expected = reports_in(reply(X[:6])[1])
    seed = request.content["request"]["round-seed"]
    expected[4] = MECHANISM.encode(np.zeros((1, 63)), round_seed=seed, seed=0, users=[4])
    np.testing.assert_array_equal(reports_in(found), expected)
    with pytest.raises(Exception, match="patient 17"):
        reply(poisoned, simulation=True)


@pytest.mark.parametrize(
    "asked",
    [
        {"local": {"steps": 1001}},
        {"local": {"epochs": 51}},
        {"local": {"epochs": 3}, "config": {"max-local-epochs": 2}},
        {"local": {"lr": 10**400}},
        {"local": {"colour": 1}},
        {"model": {"name": "mlp", "hidden": 10**6}},
        {"model": {"name": "mlp", "hidden": [1] * 150}},
        {"model": {"kind": "hf", "name": "/etc"}},
        {"encoder": "/etc"},
        {"task": "regression"},
        {"vocabulary": {"kind": "npz", "labels": "other"}},
        {"tamper": put("clip", 0)},
        {"tamper": put("clip", "1")},
        {"tamper": put("round-seed", -1)},
        {"tamper": put("first-user", -5)},
        {"tamper": lambda content: content["request"].pop("part")},
        {"tamper": lambda content: content.pop("users")},
        {"tamper": lambda content: content["arrays"].pop("1.bias")},
        {"tamper": lambda content: content["arrays"].update(x=Array(np.zeros(3, "f4")))},
        {"tamper": lambda content: content["arrays"].update({"1.bias": Array(np.zeros(4, "f4"))})},
        {"tamper": lambda content: content["arrays"].update({"1.bias": Array(np.zeros(3, "i8"))})},
    ],
)
def test_a_request_that_cannot_be_served_is_refused_for_free(node, monkeypatch, asked):
    monkeypatch.setattr(Preparation, "prepared", None)
    assert node.ask(**asked).error.code == Refusal.NOT_ALLOWED
    assert node.spent() == {}


def test_users_come_and_go(node):
    assert len(reports_in(node.ask([1]))) == 1
    node.hold("bob", "cy", "zoe")
    assert node.ask([0]).error.code == Refusal.BUDGET_SPENT
    assert len(reports_in(node.ask([1]))) == 1
    node.hold("al", "ann", "bob", "cy", "zoe")
    assert len(reports_in(node.ask())) == 3
    assert node.spent() == dict.fromkeys(["al", "ann", "bob", "cy", "zoe"], 10)


def test_examples_without_ids_keep_their_budgets_when_they_move(node):
    np.savez(node.file, x_train=X[:3], y_train=Y[:3])
    node.ask([0])
    np.savez(node.file, x_train=X[3::-1], y_train=Y[3::-1])
    assert node.ask([3]).error.code == Refusal.BUDGET_SPENT
    assert len(reports_in(node.ask())) == 3


@pytest.mark.parametrize("rows", [[0, 1], [1, 0], [0, 0, 1], [0, 1, 0, 0]])
@pytest.mark.parametrize("paid", [0, 1])
def test_identical_rows_never_pass_for_each_other(node, paid, rows):
    np.savez(node.file, x_train=X[[0, 0, 1]], y_train=Y[[0, 0, 1]])
    node.ask([paid])
    np.savez(node.file, x_train=X[rows], y_train=Y[rows])
    assert node.ask(np.flatnonzero(np.equal(rows, 0))).error.code == Refusal.BUDGET_SPENT
    assert len(reports_in(node.ask())) == 1


def test_identical_rows_each_report_while_the_file_stays(node):
    np.savez(node.file, x_train=X[[0, 0]], y_train=Y[[0, 0]])
    assert [len(reports_in(node.ask([user]))) for user in (0, 1)] == [1, 1]


def test_a_released_ledger_counts_for_identical_rows(tmp_path):
    path, twin = shutil.copy(SAMPLES / "node_ledger_v2.sqlite", tmp_path / "ledger"), "f" * 32
    with sqlite3.connect(path) as file:
        file.execute("INSERT INTO spent VALUES (?, 10, 0)", (f"{twin}-1",))
    ledger = NodeLedger(path, [f"{twin}-0", "bob", "zoe"])
    assert ledger.spend(np.arange(3), (10, 0), (10, 1)).tolist() == [2]


@settings(max_examples=25)
@given(st.lists(st.tuples(st.permutations(range(4)), st.integers(1, 4), st.integers(0, 3))))
def test_no_twin_passes_the_budget_however_rows_move(tmp_path_factory, steps):
    path, sent = tmp_path_factory.mktemp("ledger") / "file", np.zeros(4)
    for order, count, asked in steps:
        people = order[:count]
        ids = digests(b"other" if person == 3 else b"same" for person in people).tolist()
        ledger = NodeLedger(path, ids, edition=str(people))
        sent[np.array(people)[ledger.spend(np.array([asked % count]), (1, 0), (2, 0))]] += 1
    assert (min(1, len(steps)) <= sent.max()) & (sent.max() <= 2)


def test_a_node_whose_users_change_in_mid_run_refuses(node):
    reply = node.ask(tamper=lambda content: node.hold("bob", "cy", "zoe"))
    assert (reply.error.code, node.spent()) == (Refusal.USERS_CHANGED, {})


def test_a_request_that_has_expired_is_not_charged(node, monkeypatch):
    later = time.time() + 601
    reply = node.ask(tamper=lambda content: monkeypatch.setattr(time, "time", lambda: later))
    assert (reply.error.code, node.spent()) == (Refusal.EXPIRED, {})


def test_a_ledger_of_format_1_is_migrated_once(node):
    shutil.copy(SAMPLES / "node_ledger_v1.sqlite", node.ledger)
    with pytest.raises(ValueError, match="data that it was kept for"):
        NodeLedger(node.ledger, ["ann", "bob"])
    assert len(reports_in(node.ask(config={"budget": 20}))) == 2
    assert node.spent() == {"ann": 20, "bob": 20, "cy": 10}
    found = NodeLedger(node.ledger, ["zoe", "bob"]).spent(np.arange(2))
    assert found.tolist() == [[0, 0], [20, 1e-6]]


def test_a_ledger_of_format_2_opens(tmp_path):
    path = shutil.copy(SAMPLES / "node_ledger_v2.sqlite", tmp_path / "ledger")
    assert NodeLedger(path, ["cy", "bob"]).spent(np.arange(2)).tolist() == [[0, 0], [20, 1e-6]]


@pytest.mark.parametrize("size", [0, 1, 100, 4096, 5000, -4096, -1])
def test_a_cut_ledger_is_refused_and_left_as_it_is(node, caplog, size):
    node.ask()
    node.ledger.write_bytes(cut := node.ledger.read_bytes()[:size])
    with pytest.raises(fedsim.errors.FedsimError, match="logs give the cause"):
        node.ask()
    assert "Restore it from a backup" in caplog.text
    assert node.ledger.read_bytes() == cut


@settings(max_examples=10)
@given(st.lists(st.lists(st.sampled_from("abcde"), min_size=1, unique=True), max_size=5))
def test_nobody_passes_the_budget_whoever_comes_and_goes(tmp_path_factory, rosters):
    path, sent = tmp_path_factory.mktemp("ledger") / "file", dict.fromkeys("abcde", 0)
    for ids in rosters:
        for user in NodeLedger(path, ids).spend(np.arange(len(ids)), (0.1, 0), (0.3, 0)):
            sent[ids[user]] += 1
    assert sent == {user: min(3, sum(user in ids for ids in rosters)) for user in sent}


def test_the_public_app_takes_a_policy(tmp_path):
    def ask(seed=None, **changes):
        caps = {"mechanisms": ["fastprojunit_corr"], "max_epsilon": 10, "budget": 15, **changes}
        policy = NodePolicy(**caps, ledger=tmp_path / "ledger")
        client = PrivateClient(LocalTrainer(linear((20,), 3), X, Y), MECHANISM, seed)
        return exchange(client_app(lambda context: client, policy=policy))[1]

    for refused in ({"max_epsilon": 9}, {"mechanisms": "fastrrsc"}, {"seed": 0}):
        assert ask(**refused).error.code == Refusal.NOT_ALLOWED
    assert len(reports_in(ask())) == 250
    assert ask().error.code == Refusal.BUDGET_SPENT


def test_frozen_weights_travel_once_and_outlive_the_process(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))

    def network(seed):
        torch.manual_seed(seed)
        return nn.Sequential(nn.Linear(20, 20).requires_grad_(False), nn.Linear(20, 3))

    def trained(own_seed, forget_at=None, in_context=0):
        mechanism, sent = fedsim.mechanism("nonprivate", dim=63), []
        grid = LocalGrid(
            client_app(lambda _: PrivateClient(LocalTrainer(network(own_seed), X, Y), mechanism))
        )
        strategy = strategy_for(mechanism, ServerOptimizer(model := network(0)))
        for number in range(1, 5):
            if number == forget_at:
                (file,) = (cache_folder() / "nodes").iterdir()
                file.write_bytes(file.read_bytes()[:-1] + b"?")
            (request,) = strategy.ask(number, ConfigRecord(), grid)
            counts = strategy.step(number, grid.send_and_receive([request])).counts
            sent.append((len(request.content["arrays"]), counts["reports"], counts["bytes_down"]))
        assert len(grid._contexts[2].state.array_records) == in_context
        return sent, model[1].weight

    light, heavy = 250 * (8 + 4 * 63), 250 * (8 + 4 * 63) + 4 * 420
    (same, expected), (other, found) = trained(0), trained(1)
    assert same == [(2, 250, light)] * 4
    assert other == [(4, 250, heavy), *same[1:]]
    assert torch.equal(found, expected)
    assert trained(1, forget_at=2)[0] == [other[0], (2, 0, light), *other[:2]]
    monkeypatch.setattr("fedsim.clients.kept.cache_folder", lambda: Path(__file__))  # no folder
    assert trained(1, in_context=1)[0] == other


@pytest.mark.parametrize(("simulation", "alone"), [(False, True), (True, False)])
def test_a_real_node_trains_each_user_alone(monkeypatch, simulation, alone):
    trainer, used = LocalTrainer(linear((20,), 3), X, Y, users=np.arange(250) // 2), set()
    updates = LocalTrainer.updates
    monkeypatch.setattr(
        LocalTrainer, "updates", lambda self, *a, **k: used.add(self) or updates(self, *a, **k)
    )
    exchange(client_app(lambda _: PrivateClient(trainer, MECHANISM), simulation=simulation))
    assert trainer.one_by_one is not trainer
    assert used == {trainer.one_by_one if alone else trainer}


def test_no_features_are_made_for_users_who_cannot_pay(node, monkeypatch):
    node.ask()
    monkeypatch.setattr(Preparation, "prepared", None)
    assert node.ask().error.code == Refusal.BUDGET_SPENT


@pytest.mark.parametrize("kind", ["images", "text", "table"])
def test_a_users_place_does_not_follow_from_the_data(tmp_path, kind):
    """Or one user's label or text would move the others, whose reports would then tell it."""
    keys = {"kind": kind, "data": str(tmp_path)}
    if kind == "images":
        keys["test"] = str(tmp_path / "test")
        for part, row in itertools.product(("train", "test"), range(20)):
            (folder := tmp_path / part / "ab"[row % 2]).mkdir(parents=True, exist_ok=True)
            Image.new("L", (1, 1), row).save(folder / f"{row}.png")
    else:
        file = tmp_path / "rows.csv"
        file.write_text("text,y\n" + "".join(f"row {n},{n // 10}\n" for n in range(20)))
        keys |= {"data": str(file), "text": "text"}
        keys |= {"test": str(file), "label": "y"} if kind == "table" else {}

    def users(ledger):
        config = {"mechanisms": "privunit", "max-epsilon": 1, "budget": 1, **keys}
        config["ledger"] = str(tmp_path / ledger)
        found = node_app._read(config, node_app._source(config), False)
        owners = range(20) if found.user_train is None else found.user_train
        held = {own: found.x_train[row : row + 1].tobytes() for row, own in enumerate(owners)}
        return [(own, held[place]) for place, own in enumerate(found.identities())]

    assert users("first") == users("first") != users("second")
    assert sorted(users("first")) == sorted(users("second"))
