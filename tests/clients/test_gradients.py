"""Every path gives what plain SGD gives, and keeps users apart."""

import logging
import random
import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from fedsim.clients import LocalTrainer, LocalTraining
from fedsim.clients.gradients import replay
from fedsim.clients.gradients.totals import Terms
from fedsim.clients.gradients.trace import record
from fedsim.data.schema import IGNORED, Schema
from fedsim.mechanisms.factors import Updates
from fedsim.models.checks import trainable
from fedsim.models.networks import mlp, paper_cnn
from fedsim.randomness import PrivateRandomness
from fedsim.tasks import TASKS, Classification
from fedsim.tasks.own import OwnTask

OWNERS = np.repeat([0, 1, 3, 4, 5], [7, 1, 4, 3, 8])
STEPS = LocalTraining(epochs=1, batch_size=3, lr=0.05, prox=0.5)
TOKENS = "tokens"


class Net(nn.Module):
    """`Net(forward, name=layer, ...)`"""

    def __init__(self, forward, **parts):
        super().__init__()
        self.run = forward
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, x):
        return self.run(self, x)


def data(shape, count):
    generator = np.random.default_rng(0)
    y = generator.integers(0, 3, count)
    if shape == TOKENS:
        return generator.integers(0, 7, (count, 5)), y
    return generator.standard_normal((count, *shape), np.float32), y


def updates(trainer, users=None, **options):
    users = np.arange(trainer.users) if users is None else np.array(users)
    return trainer.updates(users, PrivateRandomness.seeded(users, 0), **options).copy()


def plain_sgd(make, x, y, owners, local, loss=F.cross_entropy):
    """A new model and torch's own optimiser for each user."""
    seeds = PrivateRandomness.seeded(np.arange(owners.max() + 1), 0).seeds("local training")
    rows = []
    for user, seed in enumerate(seeds.view(np.uint64)[:, 0].tolist()):
        model, own = built(make), np.flatnonzero(owners == user)
        weights = list(trainable(model).values())
        start, optimizer = [w.detach().clone() for w in weights], torch.optim.SGD(weights, local.lr)
        torch.manual_seed(seed)
        for batch in local.batches(own, np.random.default_rng(seed)) if len(own) else ():
            optimizer.zero_grad()
            targets, scores = torch.tensor(y[batch]), model(torch.tensor(x[batch]))
            loss(scores if len(scores) == len(batch) else scores[None], targets).backward()
            for weight, first in zip(weights, start, strict=True):
                pull = local.prox * (weight.detach() - first)
                weight.grad = pull if weight.grad is None else weight.grad + pull
            optimizer.step()
        moves = [(first - w.detach()).flatten() for w, first in zip(weights, start, strict=True)]
        rows.append(torch.cat(moves) / local.lr)
    return np.stack(rows)


def built(make):
    torch.manual_seed(0)
    return make()


def clipped_sum(trainer, clip, **options):
    users = np.arange(trainer.users)
    return trainer.clipped_sum(users, PrivateRandomness.seeded(users, 0), clip, **options)


def assert_sums(trainer, rows):
    """`clipped_sum` and `factored` give what these updates do, with some of them clipped."""
    norms, users = np.linalg.norm(rows.astype(float), axis=1), np.arange(trainer.users)
    clip = np.median(norms)
    total, found = clipped_sum(trainer, clip, strict=True)
    np.testing.assert_allclose(found, norms, 1e-4)
    np.testing.assert_allclose(total, 1 / np.maximum(clip, norms) @ rows, 1e-3, 1e-5)
    seen, batches = np.full_like(rows, np.nan), []
    for places, batch in trainer.factored(users, PrivateRandomness.seeded(users, 0), strict=True):
        seen[places] = np.asarray(batch)
        batches.append(batch)
    np.testing.assert_allclose(seen, rows, 1e-3, 1e-5 * norms.max())
    return batches


def check(make, shape, paths):
    """With one example for each user, and with several. One user's data moves no other's update."""
    cases = [(np.arange(4), LocalTraining()), (OWNERS, STEPS)]
    for (owners, local), path in zip(cases, paths, strict=True):
        x, y = data(shape, len(owners))
        trainer = LocalTrainer(built(make), x, y, users=owners, local=local)
        assert trainer.path == path
        found = updates(trainer, strict=True)
        np.testing.assert_allclose(found, plain_sgd(make, x, y, owners, local), 2e-3, 5e-5)
        assert_sums(trainer, found)
        for value in (1, 7, -1) if shape == TOKENS else (50, np.nan, np.inf):
            x[owners == 0] = value
            changed = updates(trainer)
            np.testing.assert_array_equal(changed[1:], found[1:])
            assert not np.array_equal(changed[0], found[0])


def head(inputs):
    return nn.Linear(inputs, 3)


def attending(self, x):
    x = self.table(x) + self.places[: x.shape[1]]
    q, k, v = self.mix(self.norm(x)).view(len(x), 5, 3, 2, 2).permute(2, 0, 3, 1, 4)
    seen = F.scaled_dot_product_attention(q, k, v, is_causal=True, dropout_p=self.p)
    x = x + seen.transpose(1, 2).reshape(x.shape)
    return F.linear(x, self.table.weight)


def transformer(p=0.0, last=True):
    forward = (lambda self, x: attending(self, x)[:, -1]) if last else attending
    parts = {"table": nn.Embedding(7, 4), "norm": nn.LayerNorm(4), "mix": nn.Linear(4, 12)}
    return Net(forward, **parts, places=nn.Parameter(torch.randn(9, 4)), p=p)


def encoder(dropout):
    layer = nn.TransformerEncoderLayer(4, 2, 6, dropout, batch_first=True)
    return Net(
        lambda s, x: s.head(s.layer(s.table(x), src_key_padding_mask=x > 5).mean(dim=1)),
        table=nn.Embedding(7, 4, padding_idx=0),
        layer=layer,
        head=head(4),
    )


def recurrent(kind, **options):
    def forward(self, x):
        order = (lambda t: t) if self.layer.batch_first else (lambda t: t.transpose(0, 1))
        outputs, state = self.layer(order(x))
        last = state[1] if kind is nn.LSTM else state
        return self.head(order(outputs).mean(dim=1)[:, -4:] + last[-1])

    return Net(forward, layer=kind(2, 4, **options), head=head(4))


def residual(self, x):
    y = F.relu(self.norm(self.first(x)), inplace=True)
    y = self.depthwise(y)
    y += x
    return self.head(F.dropout2d(F.max_pool2d(y, 2), 0.3).flatten(1))


def frozen_norm():
    norm = nn.BatchNorm1d(4).eval()
    norm.running_mean.normal_()
    return nn.Sequential(nn.Linear(5, 4), norm, head(4))


def listed():
    model = Net(lambda s, x: x @ s.both[0] + s.both[1], w=nn.Parameter(torch.randn(5, 3)))
    model.b = nn.Parameter(torch.zeros(3))
    model.both = [model.w, model.b]
    return model


def partly_untracked(self, x):
    with torch.no_grad():
        scale = self.first(x).sigmoid()
    x = self.first(x) * scale
    x[:, 0] = x[:, 1].detach()
    return self.head(x.to(self.head.weight) + x.new_ones(4))


SEPARATE = {
    "paper": (lambda: paper_cnn((16, 16), 3), (16, 16)),
    "squeezed": (lambda: Net(lambda s, x: s.head(x).squeeze(), head=head(5)), (5,)),
    "dropout": (lambda: Net(lambda s, x: s.head(F.dropout(x, 0.4)), head=head(5)), (5,)),
    "transformer": (transformer, TOKENS),
    "attention dropout": (lambda: transformer(0.3), TOKENS),
    "torch's encoder": (lambda: encoder(0.0), TOKENS),
    "torch's encoder with dropout": (lambda: encoder(0.1), TOKENS),
    "lstm": (lambda: recurrent(nn.LSTM, num_layers=2, bidirectional=True, dropout=0.2), (3, 2)),
    "gru": (lambda: recurrent(nn.GRU, num_layers=2, batch_first=True, dropout=0.2), (3, 2)),
    "rnn": (lambda: recurrent(nn.RNN, bias=False), (3, 2)),
    "conv1d": (
        lambda: nn.Sequential(nn.Conv1d(2, 3, 3, padding="same"), nn.Flatten(), head(18)),
        (2, 6),
    ),
    "residual": (
        lambda: Net(
            residual,
            first=nn.Conv2d(4, 4, 3, padding=1, bias=False),
            norm=nn.GroupNorm(2, 4),
            depthwise=nn.Conv2d(4, 4, 1, groups=4),
            head=head(16),
        ),
        (4, 4, 4),
    ),
    "frozen batch norm": (frozen_norm, (5,)),
    "parameters in a list": (listed, (5,)),
    "weight norm": (lambda: nn.utils.parametrizations.weight_norm(head(5)), (5,)),
    "transposed weights": (
        lambda: Net(
            lambda s, x: torch.addmm(s.b, torch.matmul(x, s.v).tanh().matmul(s.u), s.w),
            **{name: nn.Parameter(torch.randn(5, 5) / 2) for name in "uv"},
            w=nn.Parameter(torch.randn(5, 3)),
            b=nn.Parameter(torch.zeros(3)),
        ),
        (5,),
    ),
    "table used twice": (
        lambda: Net(
            lambda s, x: s.head(s.table(x).mean(dim=1) * s.table(x[:, 0])),
            table=nn.Embedding(7, 4),
            head=head(4),
        ),
        TOKENS,
    ),
    "relu rnn": (lambda: recurrent(nn.RNN, nonlinearity="relu"), (3, 2)),
    "no_grad": (lambda: Net(partly_untracked, first=nn.Linear(5, 4), head=head(4)), (5,)),
}


if torch.__version__ < "2.7":  # whose attention reads a tensor's values, and takes a slower path
    del SEPARATE["torch's encoder"], SEPARATE["torch's encoder with dropout"]


@pytest.mark.parametrize("name", SEPARATE)
def test_a_model_that_keeps_examples_apart_gets_the_fast_paths(name, caplog):
    with caplog.at_level(logging.DEBUG, "fedsim"):
        check(*SEPARATE[name], ["per_layer", "side_by_side"])
    assert "slower" not in caplog.text


@pytest.mark.parametrize("name", SEPARATE)
def test_factors_give_the_sum_of_plain_sgd_whichever_way_each_layer_takes(name, monkeypatch):
    make, shape = SEPARATE[name]
    for owners in (np.arange(4), OWNERS):
        x, y = data(shape, len(owners))
        trainer = LocalTrainer(built(make), x, y, users=owners)
        wanted = plain_sgd(make, x, y, owners, LocalTraining())
        for factors in (True, False):
            monkeypatch.setattr(Terms, "pays", lambda *_, factors=factors: factors)
            batches = assert_sums(trainer, wanted)
            assert sum(len(each) for each in batches if isinstance(each, Updates)) == len({*owners})


def test_every_rule_of_a_layer_has_a_model_in_the_tests_above():
    called = set()
    for make, shape in SEPARATE.values():
        trace, _ = record(built(make), torch.tensor(data(shape, 1)[0]))
        called |= {step.function for step in trace.steps}
    assert not replay._RULES.keys() - called


def between(change):
    return lambda: Net(lambda s, x: s.head(change(s.first(x))), first=nn.Linear(5, 4), head=head(4))


def hooked(register):
    def make():
        model = nn.Sequential(nn.Linear(5, 4), head(4))
        register(model[1])
        return model

    return make


class Reversal(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        return x.clone()

    @staticmethod
    def backward(context, slope):
        return -slope


def running_mean(self, x):
    self.mean = 0.5 * self.mean + 0.5 * x.detach().mean()
    return self.head(x - self.mean)


def rarely_remembering(self, x):
    if not x.max() < 20:
        self.memory["seen"].append(1.0)
        self.shift += 1
    return self.head(x + self.shift + len(self.memory["seen"]))


def with_a_closure(layer):
    last = 0.0

    def hook(_, inputs):
        nonlocal last
        shifted, last = inputs[0] + last, inputs[0].detach().mean()
        return shifted

    layer.register_forward_pre_hook(hook)


def through_a_view(x):
    x = x + 1
    x[:, :2].mul_(2)
    return x


def scripted():
    with warnings.catch_warnings(action="ignore"):
        return between(torch.jit.trace(lambda x: x.tanh(), torch.ones(1, 4)))()


UNPROVEN = {
    "script": (scripted, "vmap", "a trace cannot follow"),
    "mean": (between(lambda x: x + x.mean(dim=0)), "vmap", "mixes the examples of a batch in mean"),
    "softmax": (between(lambda x: x + x.softmax(dim=0)), "vmap", "mixes"),
    "faint flip": (between(lambda x: x + 1e-4 * x.flip(0)), "vmap", "mixes"),
    "rare mixing": (between(lambda x: x + (x.amax(dim=0) - 9).relu()), "vmap", "mixes"),
    "view": (between(through_a_view), "vmap", "through a view"),
    "branch": (between(lambda x: x if x.sum() > 0 else -x), "loop", "takes values out"),
    "noise": (between(lambda x: x + torch.randn(x.shape)), "loop", "random numbers in randn"),
    "own backward": (between(Reversal.apply), "loop", "backward pass of its own"),
    "forward hook": (
        hooked(lambda layer: layer.register_forward_hook(lambda _, x, y: y + y.mean(dim=0))),
        "vmap",
        "forward hook",
    ),
    "backward pre-hook": (
        hooked(lambda layer: layer.register_full_backward_pre_hook(lambda _, g: (g[0].flip(0),))),
        "loop",
        "hook on a gradient",
    ),
    "masked gradient": (
        hooked(lambda layer: layer.weight.register_hook(lambda g: g * torch.eye(3, 4))),
        "loop",
        "hook on a gradient",
    ),
    "attribute": (lambda: Net(running_mean, head=head(5), mean=0.0), "loop", "changes 'mean'"),
    "rare state": (
        lambda: Net(rarely_remembering, head=head(5), memory={"seen": []}, shift=torch.zeros(5)),
        "loop",
        "takes values out",
    ),
    "closure": (hooked(with_a_closure), "loop", "undone after each user"),
}


@pytest.mark.parametrize("name", UNPROVEN)
def test_any_other_model_takes_a_safe_path_and_says_why(name, caplog):
    make, path, reason = UNPROVEN[name]
    with caplog.at_level(logging.INFO, "fedsim"):
        check(make, (5,), [path, "loop"])
    assert [reason in record.message for record in caplog.records] == [True, True]


def test_pythons_own_randomness_is_not_frozen_into_a_trace():
    model = between(lambda x: x if random.random() < 0.999 else -x)()
    assert LocalTrainer(model, *data((5,), 4)).path == "loop"


def test_state_that_cannot_be_put_back_is_refused():
    class Forgetful(nn.Linear):
        mean = 0.0

        def forward(self, x):
            Forgetful.mean += x.mean().item()
            return super().forward(x - self.mean)

    with pytest.raises(ValueError, match="depends on earlier calls"):
        LocalTrainer(Forgetful(5, 3), *data((5,), 4))


class Centred(Classification):
    def loss(self, scores, y):
        return super().loss(scores + (scores.amax(dim=0) - 99).relu(), y)


def absolute(scores, y):
    return (scores - y).abs().mean()


@pytest.mark.parametrize("name", ["regression", "multilabel", "next_token", "own", "subclass"])
@pytest.mark.parametrize("path", ["per_layer", "side_by_side", "vmap", "loop"])
def test_every_path_serves_every_task(name, path):
    many, tokens = path in ("side_by_side", "loop"), name == "next_token"
    owners, local = (OWNERS, STEPS) if many else (np.arange(4), LocalTraining())
    x, y = data(TOKENS if tokens else (5,), len(owners))
    schema = Schema("arrays", [5], 7 if tokens else 3, tokens=7 if tokens else None)
    task = {"own": OwnTask(schema, None, absolute, None), "subclass": Centred(schema)}.get(name)
    task = task or TASKS[name](schema)
    if tokens:
        y = np.where(x > 1, np.roll(x, 1), IGNORED)
    elif name == "subclass":
        x[0] *= 1 if many else 1e4  # only this user's scores may feel it
    else:
        y = (x[:, :3] > 0).astype(np.float32)

    def make():
        model = transformer(last=False) if tokens else head(5)
        if path in ("vmap", "loop"):
            model.register_forward_hook(lambda *_: None)
        return model

    trainer = LocalTrainer(built(make), x, y, users=owners, local=local, task=task)
    assert trainer.path == path
    wanted = plain_sgd(make, x, y, owners, local, lambda s, t: task.loss(s, t).mean())
    np.testing.assert_allclose(updates(trainer, strict=True), wanted, 2e-3, 5e-5)
    assert_sums(trainer, updates(trainer))


@settings(max_examples=15)
@given(
    st.lists(st.integers(1, 21), min_size=1, max_size=5),
    st.sampled_from([{}, {"steps": 3}, {"epochs": 1}, {"epochs": 2}]),
    st.sampled_from([None, 1, 4, 10]),
)
def test_users_of_any_sizes(sizes, length, batch_size):
    owners, local = (
        np.repeat(range(len(sizes)), sizes),
        LocalTraining(**length, batch_size=batch_size),
    )
    make, (x, y) = SEPARATE["dropout"][0], data((5,), sum(sizes))
    trainer = LocalTrainer(built(make), x, y, users=owners, local=local)
    np.testing.assert_allclose(updates(trainer), plain_sgd(make, x, y, owners, local), 2e-3, 5e-5)
    assert_sums(trainer, updates(trainer))


def test_a_batch_too_large_for_one_pass_takes_several():
    def make():
        return mlp((5,), 3, 20_000)

    owners, local = np.repeat([0, 1], [250, 2]), LocalTraining(steps=2, lr=1e-4)
    x, y = data((5,), len(owners))
    found = updates(LocalTrainer(built(make), x, y, users=owners, local=local))
    np.testing.assert_allclose(found, plain_sgd(make, x, y, owners, local), 2e-3, 2e-3)


def test_a_model_that_differs_from_its_replay_is_caught_by_plain_autograd(caplog):
    with caplog.at_level(logging.INFO, "fedsim"):
        check(between(lambda x: x / len(x)), (5,), ["per_layer", "loop"])
    assert "another gradient for 'first.weight'" in caplog.text


@pytest.mark.parametrize("name", ["paper", "transformer", "dropout", "mean"])
@pytest.mark.parametrize(("sizes", "local"), [([1] * 7, LocalTraining()), ([5, 9, 6, 1, 3], STEPS)])
def test_one_by_one_no_bit_depends_on_how_many_examples_another_user_holds(name, sizes, local):
    make, shape = SEPARATE.get(name) or (UNPROVEN[name][0], (5,))
    others = np.repeat(np.arange(1, len(sizes) + 1), sizes)
    x, y = data(shape, len(others) + 8)
    found = []
    for count in (1, 8):
        owners = np.concatenate([others, np.zeros(count, int)])
        trainer = LocalTrainer(
            built(make), x[: len(owners)], y[: len(owners)], users=owners, local=local
        )
        found.append(updates(trainer.one_by_one))
        np.testing.assert_allclose(found[-1], updates(trainer), 1e-3, 1e-5)
    np.testing.assert_array_equal(found[0][1:], found[1][1:])
