import copy

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from fedsim.clients import LocalTrainer, LocalTraining
from fedsim.data.schema import Schema
from fedsim.models.checks import dimension, trainable
from fedsim.models.networks import mlp, paper_cnn
from fedsim.randomness import PrivateRandomness
from fedsim.tasks import Classification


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
    return torch.cat([part.detach().flatten() for part in parts])


def updates(trainer, users=None, **options):
    users = np.arange(trainer.users) if users is None else np.array(users)
    return trainer.updates(users, PrivateRandomness.seeded(users, 0), **options).copy()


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


@settings(max_examples=20)
@given(
    st.sampled_from([1, 3, 17]),
    st.sampled_from([3, 16, 19]),
    _PAIR,
    _PAIR,
    _PAIR,
    st.integers(0, 2),
)
def test_any_convolution(channels, filters, kernel, stride, dilation, padding):
    torch.manual_seed(0)
    layer = nn.Conv2d(channels, filters, kernel, stride, (padding, 1), dilation)
    model = nn.Sequential(nn.Conv2d(2, channels, 1), layer, nn.Flatten())
    assert_gradients(model, (2, 9, 8), "per_layer")
    assert_sgd(model, (2, 9, 8), {"steps": 2}, 2)


def test_a_convolution_with_more_terms_than_one_panel():
    model = nn.Sequential(nn.Conv2d(1, 330, 1), nn.Conv2d(330, 330, 1), nn.Conv2d(330, 1, 3))
    assert_sgd(model.append(nn.Tanh()).append(nn.Flatten()), (1, 11, 11), {"steps": 2}, 2, 0.003)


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
    assert_sgd(mlp((5,), 3), (5,), local, steps)


def assert_sgd(model, shape, local, steps, lr=0.3):
    (x, y), owners = data(shape), np.array([2, 0, 2, 0, 2, 3])
    training = LocalTraining(**local, lr=lr)
    trainer = LocalTrainer(copy.deepcopy(model), x, y, users=owners, local=training)
    assert trainer.path == "side_by_side"
    found = updates(trainer)
    assert not found[1].any()
    start = nn.utils.parameters_to_vector(model.parameters()).detach()
    for user in (0, 2, 3):
        end = start
        for _ in range(steps):
            nn.utils.vector_to_parameters(end, model.parameters())
            end = end - lr * gradient(model, x[owners == user], y[owners == user])
        np.testing.assert_allclose(found[user], (start - end) / lr, 1e-3, 3e-6 / lr)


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


def test_local_training_keeps_the_checked_values():
    local = LocalTraining(epochs=np.int8(1), batch_size=2, lr=10**25, prox=1)
    assert [type(value) for value in (local.epochs, local.lr, local.prox)] == [int, float, float]
    trainer = LocalTrainer(mlp((5,), 3), *data((5,)), users=np.zeros(6, int), local=local)
    assert updates(trainer, strict=True).shape == (1, trainer.dim)


def text_model(path):
    torch.manual_seed(0)
    model = TiedText()
    if path in ("vmap", "loop"):
        model.register_forward_hook(lambda *_: None)
    return model


@pytest.mark.parametrize("path", ["per_layer", "side_by_side", "vmap", "loop"])
def test_a_user_who_fails_sends_zeros_and_costs_the_others_nothing(path, caplog):
    each = 3 if path in ("side_by_side", "loop") else 1
    x, y = data("tokens", 9 * each)
    options = {"users": np.arange(len(x)) // each, "local": LocalTraining(epochs=1, batch_size=1)}
    wanted = updates(LocalTrainer(text_model(path), x, y, **options))
    assert wanted.any(axis=1).all()
    x[2 * each - 1], x[4 * each] = 7, -1
    y[5 * each], y[6 * each] = 7, -100
    unusable = np.arange(len(x)) == 8 * each
    trainer = LocalTrainer(text_model(path), x, y, unusable=unusable, **options)
    assert trainer.path == path
    wanted[[1, 4, 5, 6, 8]] = 0
    np.testing.assert_array_equal(updates(trainer), wanted)
    assert caplog.text.count("A user sends zeros") == 2
    with pytest.raises((IndexError, RuntimeError), match="out of"):
        updates(trainer, strict=True)
    assert not updates(trainer, [5, 6, 8], strict=True).any()
    np.testing.assert_array_equal(updates(trainer), wanted)


def test_examples_are_read_only_when_their_user_trains():
    class Lazy:
        shape, dtype, read = (6, 5), np.dtype(np.float64), ()

        def __len__(self):
            return 6

        def __getitem__(self, rows):
            self.read += tuple(rows)
            return np.ones((len(rows), 5))

    x = Lazy()
    trainer = LocalTrainer(mlp((5,), 3), x, np.zeros(6, int))
    assert x.read == ()
    assert updates(trainer, [4, 1]).any(axis=1).all()
    assert x.read == (4, 1)


def test_a_vocabulary_that_is_too_small_is_refused():
    task = Classification(Schema("text", [5], 3, tokens=8))
    with pytest.raises(ValueError, match="tokens from 0 to 7"):
        LocalTrainer(TiedText(), *data("tokens"), task=task)


def test_frozen_weights_stay_in_place_and_need_not_be_sent():
    model, (x, y) = frozen(), data((5,))
    trainer = LocalTrainer(copy.deepcopy(model), x, y)
    fixed = trainer.model[1].weight
    before = fixed.data_ptr(), fixed._version
    for weight in trainable(model).values():
        weight.data *= 2
    trainer.load(trainable(model))
    np.testing.assert_allclose(updates(trainer)[0], gradient(model, x[:1], y[:1]), atol=1e-6)
    assert (fixed.data_ptr(), fixed._version) == before


def test_a_model_in_eval_mode_trains_with_dropout_and_frozen_statistics():
    model = nn.Sequential(nn.BatchNorm1d(5), nn.Dropout(0.5), nn.Linear(5, 3)).eval()
    trainer = LocalTrainer(model, *data((5,)))
    assert (updates(trainer)[:, :5] == 0).mean() == pytest.approx(0.5, abs=0.3)
    assert not model[0].running_mean.any()


@pytest.mark.parametrize("branching", [False, True])
def test_two_threads_give_the_same_and_leave_the_process_alone(branching, monkeypatch):
    model = nn.Sequential(
        (Branching if branching else nn.Linear)(5, 4), nn.Dropout(), nn.GroupNorm(1, 4)
    )
    (x, y), users, local = data((5,), 80), np.arange(20), LocalTraining(steps=2)
    streams, before = PrivateRandomness.seeded(users, 0), torch.get_rng_state()
    threads = torch.get_num_threads()
    with torch.no_grad():
        trainer = LocalTrainer(model, x, y, users=np.arange(80) // 4, local=local)
        monkeypatch.setenv("OMP_NUM_THREADS", "2")
        parts = trainer.in_batches(lambda r: trainer.updates(users[r], streams[r]).copy(), 20)
    assert len(parts) == (1 if branching else 2)
    np.testing.assert_allclose(np.concatenate(parts), updates(trainer, strict=True), 1e-4, 1e-5)
    assert torch.equal(torch.get_rng_state(), before)
    assert torch.get_num_threads() == threads
