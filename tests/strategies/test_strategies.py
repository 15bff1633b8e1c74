import gc
import weakref

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from flwr.app import Array, ArrayRecord, ConfigRecord, Error, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import Strategy
from hypothesis import given
from hypothesis import strategies as st

import fedsim
from fedsim.clients import LocalTrainer, PrivateClient, client_app
from fedsim.clients.app import roster
from fedsim.experiments.engines.local import LocalGrid
from fedsim.experiments.training.simulation import hosting
from fedsim.models.networks import linear
from fedsim.privacy.ledger import Ledger
from fedsim.privacy.sampling import Place, PublicEpochs, Seeds
from fedsim.privacy.terms import Terms
from fedsim.strategies import CorrelatedStrategy, IndependentStrategy, ServerOptimizer, strategy_for
from fedsim.strategies.roster import take_roster

X = np.random.default_rng(0).standard_normal((20, 8), np.float32)
Y = np.arange(20) % 3


def federation(name="fastprojunit_corr", nodes=2, **options):
    mechanism = fedsim.mechanism(name, dim=27, k=8)
    client = PrivateClient(LocalTrainer(linear((8,), 3), X, Y), mechanism, seed=0)
    optimizer = ServerOptimizer(linear((8,), 3))
    strategy = strategy_for(mechanism, optimizer, **{"seed": 0, "nodes": nodes, **options})
    return strategy, LocalGrid(hosting(lambda: client), nodes)


def weights(strategy):
    return torch.nn.utils.parameters_to_vector(strategy.optimizer.model.parameters()).detach()


def one_round(strategy, grid, tamper=None, number=1):
    arrays = ArrayRecord(strategy.optimizer.model.state_dict())
    requests = strategy.configure_train(number, arrays, ConfigRecord(), grid)
    replies = list(grid.send_and_receive(requests))
    if tamper:
        tamper(replies, requests)
    return strategy.aggregate_train(number, replies)[1]


def test_a_rounds_messages_are_freed_without_the_garbage_collector():
    strategy, grid = federation()
    one_round(strategy, grid)  # compiling a kernel leaves cycles that hold its callers' frames
    records = []

    def watch(replies, requests):
        records.extend(weakref.ref(r) for m in (*replies, *requests) for r in m.content.values())

    gc.disable()
    try:
        one_round(strategy, grid, watch, 2)
        assert records
        assert [record() for record in records if record() is not None] == []
    finally:
        gc.enable()


def test_the_mechanism_picks_the_strategy():
    assert type(federation()[0]) is CorrelatedStrategy
    assert type(federation("fastprojunit")[0]) is IndependentStrategy
    assert isinstance(federation()[0], Strategy)


@pytest.mark.parametrize("name", ["nonprivate", "clip_only"])
def test_flowers_own_loop_trains_as_torch_does(name):
    strategy, grid = federation(name, clip=0.5)
    strategy.start(grid, ArrayRecord(linear((8,), 3).state_dict()), num_rounds=3)
    model = linear((8,), 3)
    sgd = torch.optim.SGD(model.parameters(), lr=0.1, momentum=0.5)
    for _ in range(3):
        mean = [torch.zeros_like(parameter) for parameter in model.parameters()]
        for x, y in zip(torch.tensor(X), torch.tensor(Y), strict=True):
            sgd.zero_grad()
            F.cross_entropy(model(x[None]), y[None]).backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), 0.5 if name == "clip_only" else 1e9)
            mean = [m + p.grad / 20 for m, p in zip(mean, model.parameters(), strict=True)]
        for parameter, gradient in zip(model.parameters(), mean, strict=True):
            parameter.grad = gradient
        sgd.step()
    expected = torch.nn.utils.parameters_to_vector(model.parameters()).detach()
    torch.testing.assert_close(weights(strategy), expected)


@pytest.mark.parametrize("name", ["fastprojunit", "fastprojunit_corr", "sqkr", "gaussian"])
def test_nodes_and_message_size_change_nothing(name):
    (plain, grid), (split, many) = federation(name, 1), federation(name, 3, message_bytes=150)
    assert one_round(plain, grid)["reports"] == one_round(split, many)["reports"] == 20
    torch.testing.assert_close(weights(plain), weights(split))


def test_seeded_nodes_with_their_own_data_share_no_noise():
    mechanism = fedsim.mechanism("gaussian", dim=27)
    client = PrivateClient(LocalTrainer(linear((8,), 3), X, Y), mechanism, seed=0)
    strategy = strategy_for(mechanism, ServerOptimizer(linear((8,), 3)))
    seen = []
    grid = LocalGrid(client_app(lambda context: client), 2)
    one_round(strategy, grid, lambda replies, _: seen.extend(replies))
    first, second = (reply.content["reports"]["reports"].numpy() for reply in seen)
    assert (first != second).any(axis=1).all()


def test_a_node_that_claims_too_many_users_is_left_out():
    app = ClientApp()
    counts = [10**8, 30, 70]
    app.query("fedsim")(lambda m, c: roster(m, c, counts[c.node_config["partition-id"]]))
    assert take_roster(LocalGrid(app, 3), 2, 1).bounds.tolist() == [0, 30, 100]


def put(key, value):
    return lambda replies, _: replies[0].content["receipt"].__setitem__(key, value)


def edit(change):
    def tamper(replies, _):
        record = replies[0].content["reports"]
        changed = change(record["reports"].numpy())
        record["reports"] = changed if isinstance(changed, Array) else Array(changed)

    return tamper


def with_float(value):
    def change(reports):
        reports[3, -4:].view(np.float32)[:] = value
        return reports

    return edit(change)


def instead(content):
    return lambda replies, asked: replies.__setitem__(0, Message(content, reply_to=asked[0]))


@pytest.mark.parametrize(
    ("tamper", "kept", "cause"),
    [
        (put("format", 2), 10, "wrong format"),
        (put("fingerprint", "0"), 10, "wrong fingerprint"),
        (put("round", 0), 10, "not asked for"),
        (put("part", 1), 10, "not asked for"),
        (put("part", [1]), 10, "malformed"),
        (edit(lambda r: r[:, :-1].copy()), 10, "wrong length"),
        (edit(lambda r: r.astype(np.float32)), 10, "wrong length"),
        (edit(lambda r: np.vstack([r, r[:1]])), 10, "more reports"),
        (edit(lambda r: Array("uint8", (), "x", b"")), 10, "malformed"),
        (with_float(np.nan), 19, "invalid report"),
        (with_float(1e4), 19, "invalid report"),
        (lambda replies, _: replies.append(replies[0]), 20, "second reply"),
        (instead(Error(0, "\x1b[2J")), 10, "an error"),
        (instead(RecordDict({"receipt": MetricRecord({"part": 0})})), 10, "malformed"),
    ],
)
def test_a_bad_reply_is_dropped_counted_and_logged(tamper, kept, cause, caplog):
    strategy, grid = federation()
    counts = one_round(strategy, grid, tamper)
    assert (counts["reports"], counts["dropped"], counts["rejections"]) == (kept, 20 - kept, 1)
    assert cause in caplog.text
    assert "\x1b" not in caplog.text
    assert 0 < weights(strategy).norm() < 1


@given(st.lists(st.integers(-5, 2**62), max_size=3), st.binary(max_size=200), st.integers(0, 700))
def test_no_array_stops_the_round(shape, junk, at):
    def change(reports):
        data = Array(reports).data
        data = data[:at] + junk + data[at + len(junk) :]
        return Array("uint8", tuple(shape) or reports.shape, "numpy.ndarray", data)

    strategy, grid = federation()
    assert one_round(strategy, grid, edit(change))["reports"] >= 10
    assert weights(strategy).norm() < 1


def test_a_round_without_reports_leaves_the_model():
    strategy, grid = federation()
    one_round(strategy, grid)
    before = weights(strategy)
    assert one_round(strategy, grid, lambda replies, _: replies.clear(), 2)["reports"] == 0
    assert torch.equal(weights(strategy), before)
    assert (strategy.ledger.epsilon == 20).all()  # the reports may have been seen on their way


def test_a_short_cohort_takes_a_shorter_step():
    strategy, grid = federation("nonprivate", cohort=19)
    strategy.optimizer._momentum, strategy.optimizer._lr = 0.0, 1e-4
    assert [one_round(strategy, grid, number=n)["reports"] for n in (1, 2)] == [19, 1]
    everyone, grid = federation("nonprivate")
    one_round(everyone, grid)
    torch.testing.assert_close(1e3 * weights(strategy) * 19 / 20, weights(everyone))


def test_nobody_is_sampled_beyond_the_budget():
    strategy, grid = federation(cohort=6, budget=25, dropout=0.4)
    for number in range(1, 60):
        one_round(strategy, grid, number=number)
    assert strategy.spent()
    assert (strategy.ledger.epsilon == 20).all()


@given(st.integers(1, 40), st.integers(1, 50), st.integers(0, 9))
def test_an_epoch_asks_each_user_once_and_can_be_continued(users, size, stop):
    def sampler(place):
        found = PublicEpochs(Terms(users=users, cohort=size), Ledger(users), Seeds(0), 99, None)
        found.go_to(place)
        return found

    first, per_epoch = sampler(Place()), -(-users // size)
    for epoch in (1, 2):
        asked = np.concatenate([first.draw(0).asked for _ in range(per_epoch)])
        assert (sorted(asked), first.epochs) == (list(range(users)), epoch)
    for _ in range(stop):
        first.draw(0)
    resumed = sampler(first.place)
    assert all((first.draw(0).asked == resumed.draw(0).asked).all() for _ in range(3))


@pytest.mark.parametrize("schedule", ["linear", "cosine"])
def test_adam_with_a_schedule_matches_torch(schedule):
    ours = ServerOptimizer(linear((2,), 1), "adam", momentum=0.9, schedule=schedule, rounds=4)
    theirs = torch.zeros(3, requires_grad=True)
    adam, schedulers = torch.optim.Adam([theirs], lr=0.1), torch.optim.lr_scheduler
    linear_decay = schedule == "linear"
    decay = (
        schedulers.LinearLR(adam, 1, 0, 4)
        if linear_decay
        else schedulers.CosineAnnealingLR(adam, 4)
    )
    for number, gradient in enumerate(torch.tensor(X[:4, :3]), 1):
        ours.step(gradient, number)
        theirs.grad = gradient
        adam.step()
        decay.step()
    torch.testing.assert_close(ours._weights(), theirs.detach())


def test_the_result_is_the_average_of_the_iterates():
    optimizer = ServerOptimizer(linear((1,), 1), lr=1, momentum=0, average=0.5)
    for number in (1, 2):
        optimizer.step(-torch.ones(2), number)
    assert optimizer.result()["1.bias"].item() == pytest.approx((0.5 * 1 + 2) / 1.5)
    assert optimizer._weights().tolist() == [2, 2]
