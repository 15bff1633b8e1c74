"""What leaves a node, in real Flower messages."""

import json
import sqlite3

import numpy as np
import pytest
import torch
from flwr.app import Array, ArrayRecord, ConfigRecord, Context, RecordDict

import fedsim
from fedsim.clients import LocalTrainer, PrivateClient, client_app
from fedsim.experiments import deployment
from fedsim.experiments.engines.local import LocalGrid
from fedsim.models.networks import linear
from fedsim.protocol import Refusal
from fedsim.strategies import ServerOptimizer, strategy_for

X = np.random.default_rng(0).standard_normal((250, 20), np.float32)
Y = np.arange(250) % 3
MECHANISM = fedsim.mechanism("fastprojunit_corr", dim=63, k=16)


def exchange(app, mechanism=MECHANISM, node_config=None, config=None, tamper=None):
    grid = LocalGrid(app)
    grid._contexts[2] = Context(1, 2, node_config or {}, RecordDict(), {})
    model = linear((20,), 3)
    strategy = strategy_for(mechanism, ServerOptimizer(model), seed=0)
    arrays = ArrayRecord(model.state_dict())
    (request,) = strategy.configure_train(1, arrays, ConfigRecord(config), grid)
    if tamper:
        tamper(request.content)
    (reply,) = grid.send_and_receive([request])
    return request, reply


def app_for(x, y, seed=1234567, **options):
    client = PrivateClient(LocalTrainer(linear((20,), 3), x, y, **options), MECHANISM, seed)
    return client_app(lambda context: client)


def reports_in(reply):
    return reply.content["reports"]["reports"].numpy()


def all_but_the_reports(reply):
    array = reply.content["reports"]["reports"]
    metadata = {k: v for k, v in vars(reply.metadata).items() if k not in ("_created_at", "_ttl")}
    envelope = array.data[: -reports_in(reply).size]
    records = {name: list(record) for name, record in reply.content.items()}
    return records, dict(reply.content["receipt"]), array.dtype, array.shape, envelope, metadata


def test_only_the_reports_depend_on_users_data():
    request, first = exchange(app_for(X, Y))
    owners = np.append(np.zeros(499, int), 249)  # other counts; most users have nothing
    _, second = exchange(app_for(np.full((500, 20), np.nan), np.zeros(500, int), users=owners))
    assert all_but_the_reports(first) == all_but_the_reports(second)
    assert list(first.content) == ["reports", "receipt"]
    assert reports_in(first).shape == (250, MECHANISM.report_bytes)
    assert (reports_in(first) != reports_in(second)).any()
    assert 1234567 not in request.content["request"].values()


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_broken_gradient_sends_the_zero_vectors_report(value):
    broken = X.copy()
    broken[3] = value
    request, reply = exchange(app_for(broken, Y))
    round_seed = request.content["request"]["round-seed"]
    zero = MECHANISM.encode(np.zeros((1, 63)), round_seed=round_seed, seed=1234567, users=[3])
    expected = reports_in(exchange(app_for(X, Y))[1])
    expected[3] = zero
    np.testing.assert_array_equal(reports_in(reply), expected)


def test_reports_do_not_depend_on_threads(monkeypatch):
    alone = reports_in(exchange(app_for(X, Y))[1])
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    before = torch.get_num_threads()
    np.testing.assert_array_equal(reports_in(exchange(app_for(X, Y))[1]), alone)
    assert torch.get_num_threads() == before


def test_without_a_seed_the_same_request_gets_fresh_noise():
    app = app_for(X, Y, seed=None)
    assert (reports_in(exchange(app)[1]) != reports_in(exchange(app)[1])).any(axis=1).all()


@pytest.mark.parametrize("users", [[1, 1], [250], [-1], [0.5], [[1]]])
def test_a_request_for_wrong_users_is_refused(users):
    def tamper(content):
        content["users"] = ArrayRecord({"users": Array(np.array(users))})

    assert exchange(app_for(X, Y), tamper=tamper)[1].error.code == Refusal.NOT_ALLOWED


def test_a_failure_is_logged_and_only_a_code_is_sent(monkeypatch, caplog):
    def fail(*_, **__):
        raise RuntimeError("patient 17")

    monkeypatch.setattr(LocalTrainer, "updates", fail)
    error = exchange(app_for(X, Y))[1].error
    assert (error.code, error.reason) == (Refusal.FAILED, "FAILED")
    assert "patient 17" in caplog.text


@pytest.fixture
def node(blobs, tmp_path):
    config = {
        "data": str(blobs), "classes": 3, "mechanisms": "fastprojunit_corr,gaussian,projunit",
        "max-epsilon": 10, "budget": 25, "ledger": str(tmp_path / "ledger.sqlite"),
    }  # fmt: skip

    def ask(asked=None, model=None, **changes):
        asked = {"name": "fastprojunit_corr", "epsilon": 10, "k": 16, **(asked or {})}
        task = {"mechanism": asked, "model": model or {"name": "linear"}, "local": {}}
        known = {key: value for key, value in asked.items() if key != "_target_"}
        mechanism, instructions = fedsim.mechanism(**known, dim=63), {"task": json.dumps(task)}
        return exchange(deployment.client_app, mechanism, {**config, **changes}, instructions)[1]

    def spent():
        with sqlite3.connect(tmp_path / "ledger.sqlite") as file:
            found = [epsilon for (epsilon,) in file.execute("SELECT epsilon FROM spent")]
        return np.pad(found, (0, 120 - len(found)))

    ask.spent = spent
    return ask


def test_a_node_keeps_the_budget_across_runs(node):
    first, second = reports_in(node()), reports_in(node())
    assert (first != second).any(axis=1).all()
    assert node().error.code == Refusal.BUDGET_SPENT
    assert len(reports_in(node({"epsilon": 5}))) == 120
    assert (node.spent() == 25).all()


def test_a_node_charges_before_it_computes(node, monkeypatch):
    monkeypatch.setattr(LocalTrainer, "updates", None)
    assert node().error.code == Refusal.FAILED
    assert (node.spent() == 10).all()


def test_a_node_caps_the_total_delta(node):
    allowed = {"max-delta": 1e-5, "delta-budget": 1.5e-5}
    assert node({"name": "gaussian"}, **allowed).has_content()
    assert node({"name": "gaussian"}, **allowed).error.code == Refusal.BUDGET_SPENT


@pytest.mark.parametrize(
    "request_",
    [
        {"asked": {"name": "privunitg"}},
        {"asked": {"name": "clip_only"}, "mechanisms": "clip_only"},
        {"asked": {"epsilon": 10.5}},
        {"asked": {"name": "gaussian"}},
        {"asked": {"name": "projunit", "shortcut": True}},
        {"asked": {"max_cost": 1e30}},
        {"asked": {"_target_": "builtins.dict"}},
        {"model": {"name": "linear", "_target_": "builtins.dict"}},
    ],
)
def test_a_node_refuses_what_its_operator_did_not_allow(node, request_):
    error = node(**request_).error
    assert (error.code, error.reason) == (Refusal.NOT_ALLOWED, "NOT_ALLOWED")
    assert not node.spent().any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ledger": "here.sqlite"}, "absolute"),
        ({"budgit": 3}, "budget"),
        ({"classes": 0}, "classes"),
    ],
)
def test_a_misconfigured_node_says_why_in_its_own_log(node, caplog, change, message):
    with pytest.raises(fedsim.errors.FedsimError, match="logs give the cause"):
        node(**change)
    assert message in caplog.text
