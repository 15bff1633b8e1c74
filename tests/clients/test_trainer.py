import copy

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from fedsim.clients import LocalTrainer, LocalTraining
from fedsim.models.checks import dimension, trainable
from fedsim.models.networks import mlp, paper_cnn
from fedsim.randomness import PrivateRandomness


class Wrapped(nn.Module):
    """A model with a `forward` of its own."""

    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, x):
        return self.model(x)


class TiedText(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding, self.unused = nn.Embedding(7, 4), nn.Linear(2, 2)

    def forward(self, tokens):
        return F.linear(self.embedding(tokens).mean(dim=1), self.embedding.weight)


class Branching(nn.Linear):
    def forward(self, x):
        return super().forward(x if x.sum() > 0 else -x)


class Centring(nn.Linear):
    def forward(self, x):
        return super().forward(x + x.mean(dim=0))


def reused():
    layer = nn.Linear(5, 5)
    return nn.Sequential(layer, nn.ReLU(inplace=True), layer, nn.Tanh(), nn.Linear(5, 3))


def shared():
    model = nn.Sequential(nn.Linear(5, 5), nn.Tanh(), nn.Linear(5, 5, bias=False))
    model[2].weight = model[0].weight
    return model


def frozen():
    model = mlp((5,), 3, [4, 4])
    model[1].requires_grad_(False)
    model[3].bias.requires_grad_(False)
    return model


def normed():
    return nn.Sequential(nn.Conv2d(2, 4, 3), nn.GroupNorm(2, 4), nn.Flatten(), nn.Linear(16, 3))


def data(shape, count=6):
    generator = np.random.default_rng(0)
    if shape == "tokens":
        return generator.integers(0, 7, (count, 5)), generator.integers(0, 3, count)
    return generator.standard_normal((count, *shape), np.float32), generator.integers(0, 3, count)


def gradient(model, x, y):
    loss = F.cross_entropy(model(torch.tensor(x)), torch.tensor(y))
    parts = torch.autograd.grad(loss, list(trainable(model).values()), materialize_grads=True)
    return torch.cat([part.flatten() for part in parts])


def updates(trainer, users=None):
    users = np.arange(trainer.users) if users is None else np.array(users)
    return trainer.updates(users, PrivateRandomness.seeded(users, 0)).copy()


def assert_gradients(model, shape, path):
    x, y = data(shape)
    trainer = LocalTrainer(copy.deepcopy(model), x, y)
    assert trainer.path == path
    with torch.no_grad():  # the trainer must follow weights that arrive later
        for parameter in model.parameters():
            parameter *= 1.5
    trainer.load(model.state_dict())
    expected = [gradient(model, x[i : i + 1], y[i : i + 1]) for i in range(len(x))]
    for _ in range(2):
        np.testing.assert_allclose(updates(trainer), np.stack(expected), atol=2e-5, rtol=1e-4)


@pytest.mark.parametrize(
    ("make", "shape", "path"),
    [
        (lambda: paper_cnn((1, 28, 28), 10), (1, 28, 28), "per_layer"),
        (lambda: paper_cnn((16, 16), 3), (16, 16), "per_layer"),
        (lambda: Wrapped(paper_cnn((3, 32, 32), 10)), (3, 32, 32), "per_layer"),
        (lambda: nn.Sequential(nn.Linear(5, 3), nn.Flatten()), (2, 5), "per_layer"),
        (reused, (5,), "per_layer"),
        (shared, (5,), "per_layer"),
        (frozen, (5,), "per_layer"),
        (lambda: Wrapped(reused()), (5,), "per_layer"),
        (lambda: Wrapped(shared()), (5,), "per_layer"),
        (lambda: Wrapped(frozen()), (5,), "per_layer"),
        (normed, (2, 4, 4), "per_layer"),
        (TiedText, "tokens", "per_layer"),
        (lambda: Centring(5, 3), (5,), "vmap"),
        (lambda: Branching(5, 3), (5,), "loop"),
    ],
)
def test_each_update_is_its_own_examples_gradient(make, shape, path):
    torch.manual_seed(0)
    assert_gradients(make(), shape, path)


_PAIR = st.tuples(st.integers(1, 3), st.integers(1, 3))


@given(st.integers(1, 3), st.sampled_from([3, 16, 19]), _PAIR, _PAIR, _PAIR, st.integers(0, 2))
def test_any_convolution(channels, filters, kernel, stride, dilation, padding):
    torch.manual_seed(0)
    layer = nn.Conv2d(channels, filters, kernel, stride, (padding, 1), dilation)
    assert_gradients(nn.Sequential(layer, nn.Flatten()), (channels, 9, 8), "per_layer")


def test_the_papers_network_has_26010_parameters():
    assert dimension(paper_cnn((1, 28, 28), 10)) == 26010


@pytest.mark.parametrize("wrap", [lambda model: model, Wrapped])
def test_dropout_is_keyed_by_user(wrap):
    model = nn.Sequential(nn.Dropout(0.25), nn.Linear(400, 2, bias=False))
    nn.init.zeros_(model[1].weight)
    trainer = LocalTrainer(wrap(model), np.ones((4, 400), np.float32), np.ones(4, int))
    together = updates(trainer)
    np.testing.assert_array_equal(updates(trainer, [2]), together[2:3])
    assert len(np.unique(together, axis=0)) == 4
    np.testing.assert_allclose(np.unique(together[:, :400]), [0, 0.5 / 0.75], atol=1e-6)
    assert (together == 0).mean() == pytest.approx(0.25, abs=0.05)


@pytest.mark.parametrize(("local", "steps"), [({}, 1), ({"steps": 3}, 3), ({"epochs": 2}, 2)])
def test_local_training_is_sgd_on_the_users_examples(local, steps):
    (x, y), owners, model = data((5,)), np.array([2, 0, 2, 0, 2, 3]), mlp((5,), 3)
    training = LocalTraining(**local, lr=0.3)
    found = updates(LocalTrainer(copy.deepcopy(model), x, y, users=owners, local=training))
    assert not found[1].any()
    start = nn.utils.parameters_to_vector(model.parameters()).detach()
    for user in (0, 2, 3):
        end = start
        for _ in range(steps):
            nn.utils.vector_to_parameters(end, model.parameters())
            end = end - 0.3 * gradient(model, x[owners == user], y[owners == user])
        np.testing.assert_allclose(found[user], (start - end) / 0.3, atol=1e-5)


def test_local_epochs_visit_each_example_once_each():
    batches = LocalTraining(epochs=2, batch_size=2).batches(np.arange(5), np.random.default_rng(0))
    batches = list(batches)
    assert [len(batch) for batch in batches] == [2, 2, 1, 2, 2, 1]
    assert sorted(np.concatenate(batches[3:])) == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("model", "shape", "message"),
    [
        (nn.Sequential(nn.Linear(5, 3), nn.BatchNorm1d(3)), (5,), "GroupNorm"),
        (nn.Sequential(nn.Embedding(7, 4, max_norm=0.01), nn.Flatten()), "tokens", "leak"),
        (nn.Linear(4, 3), (5,), "fails on a batch"),
        (nn.Sequential(nn.Linear(5, 6), nn.Unflatten(1, (2, 3))), (5,), "one score for each class"),
        (nn.Linear(5, 3).requires_grad_(False), (5,), "nothing to train"),
    ],
)
def test_unfit_models_are_refused(model, shape, message):
    with pytest.raises(ValueError, match=message):
        LocalTrainer(model, *data(shape, 30))


def test_a_model_without_a_finite_gradient_is_announced(caplog):
    class Broken(nn.Linear):
        def forward(self, x):
            return (0 * super().forward(x)).sqrt()

    LocalTrainer(Broken(5, 3), *data((5,)))
    assert "not finite" in caplog.text
