"""Nothing passes from one user to the next, and no weight is left out of training."""

import itertools
import random
import types

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint

import fedsim
from fedsim.clients import LocalTrainer, LocalTraining
from fedsim.data.schema import Schema
from fedsim.models import weights
from fedsim.randomness import PrivateRandomness
from fedsim.tasks.own import OwnTask

PEAK = 0.0
SETTINGS = types.ModuleType("settings")
SETTINGS.peak = 0.0
LARGE = 2**20 + 1


class Slotted:
    __slots__ = ("peak",)


def set_global(_):
    global PEAK
    PEAK = 9.0


def parameter(size, trains=False):
    return nn.Parameter(torch.zeros(size), requires_grad=trains)


def rebind(self):
    self.kept.data = torch.full_like(self.kept, 9)


def first(self):
    return self.kept[0]


def through_numpy(self):
    self.kept.detach().numpy()[0] = 9


# What the model keeps, how a large input changes that, and how the model reads it.
MEMORIES = {
    "rebound buffer": (lambda: nn.Buffer(torch.zeros(1)), rebind, first),
    "rebound frozen weight": (lambda: parameter(1), rebind, first),
    "rebound weight": (lambda: parameter(1, True), rebind, first),
    "frozen weight": (lambda: parameter(1), lambda s: s.kept.data.add_(9), first),
    "large frozen weight": (lambda: parameter(LARGE), lambda s: s.kept.data.add_(9), first),
    "large tensor by NumPy": (lambda: torch.zeros(LARGE), through_numpy, first),
    "large array": (lambda: np.zeros(LARGE), lambda s: s.kept.fill(9), first),
    "resized": (lambda: torch.zeros(1), lambda s: s.kept.resize_(9).zero_(), lambda s: len(s.kept)),
    "bytes": (lambda: bytearray(1), lambda s: s.kept.insert(0, 9), first),
    "grad": (
        lambda: parameter(1, True),
        lambda s: setattr(s.kept, "grad", torch.ones(1)),
        lambda s: float(s.kept.grad is None),
    ),
    "slot": (Slotted, lambda s: setattr(s.kept, "peak", 9), lambda s: getattr(s.kept, "peak", 0)),
    "class": (int, lambda s: setattr(type(s), "peak", 9), lambda s: getattr(s, "peak", 0)),
    "global": (int, set_global, lambda _: PEAK),
    "module": (int, lambda _: setattr(SETTINGS, "peak", 9), lambda _: SETTINGS.peak),
    "generator": (np.random.default_rng, lambda s: s.kept.random(), lambda s: s.kept.random()),
    "Python's generator": (int, lambda _: random.random(), lambda _: random.random()),
}


class Remembering(nn.Linear):
    def __init__(self, make, write, read):
        super().__init__(5, 3)
        self.kept, self.write, self.read = make(), write, read

    def forward(self, x):
        if x.max() > 20:
            self.write(self)
        return super().forward(x + self.read(self))


def examples():
    return np.random.default_rng(0).standard_normal((6, 5), np.float32), np.arange(6) % 3


def assert_apart(trainer, x):
    def updates(users):
        return trainer.updates(users, PrivateRandomness.seeded(users, 0), strict=True).copy()

    before = updates(np.arange(6))
    x[0] = 50
    np.testing.assert_array_equal(updates(np.arange(6))[1:], before[1:])
    updates(np.arange(1))
    np.testing.assert_allclose(updates(np.arange(1, 6)), before[1:], 1e-5, 1e-6)


@pytest.mark.parametrize("name", MEMORIES)
def test_state_that_only_real_data_triggers_is_put_back(name):
    x, y = examples()
    assert_apart(LocalTrainer(Remembering(*MEMORIES[name]), x, y), x)


def test_a_loss_remembers_nothing_on_a_fast_path():
    seen = []

    def loss(scores, y):
        if scores.abs().max() > 5:
            seen.append(1)
        return F.cross_entropy(scores, y) * (1 + len(seen))

    (x, y), task = examples(), OwnTask(Schema("arrays", [5], 3), None, loss, None)
    torch.manual_seed(0)
    trainer = LocalTrainer(nn.Linear(5, 3), x, y, task=task)
    assert trainer.path == "per_layer"
    assert_apart(trainer, x)
    assert not seen


def test_an_iterator_is_refused():
    with pytest.raises(ValueError, match=r"iterator \('kept'\)"):
        LocalTrainer(Remembering(itertools.count, lambda s: next(s.kept), lambda _: 0), *examples())


def test_a_large_frozen_weight_is_not_copied_to_be_watched():
    model = Remembering(lambda: parameter(LARGE), rebind, first)
    weights.digest(weights.fixed(model))
    place = model.kept.data_ptr()
    assert_apart(LocalTrainer(model, *(data := examples())), data[0])
    assert model.kept.data_ptr() == place


class Two(nn.Module):
    def __init__(self, block):
        super().__init__()
        self.a, self.b, self.drop = nn.Linear(5, 4), nn.Linear(4, 3), nn.Dropout()
        self.pooler, self.block, self.scale = nn.Linear(2, 2), block(self), 2.0

    def forward(self, x):
        return self.b(self.block(self, x))


def train(model):
    data = examples()
    return fedsim.train(model, train=data, test=data, cohort=6, rounds=1, seed=0, progress=False)


def checkpointed(reentrant):
    return lambda _: lambda s, x: checkpoint(s.a, x, use_reentrant=reentrant)


@pytest.mark.filterwarnings("ignore:None of the inputs")
@pytest.mark.parametrize(
    ("block", "message"),
    [
        (lambda own: lambda _, x: own.a(x).tanh(), "original's 'a.weight'"),
        (lambda own: lambda s, x: own.a(x) + s.a(x), "original's 'a.weight'"),
        (lambda own: lambda s, x: own.drop(s.a(x)), "original's 'drop'"),
        (checkpointed(True), "'a.weight', but no gradient.*use_reentrant"),
        (lambda _: lambda s, x: s.a(x).detach(), "'a.weight', but no gradient"),
        (lambda _: lambda s, x: s.a(x).round(), "'a.weight', but no gradient"),
        (lambda _: lambda s, x: F.linear(x, s.a.weight, s.a.bias.data), "'a.bias', but no"),
    ],
)
def test_a_weight_that_is_cut_off_is_refused(block, message):
    with pytest.raises(ValueError, match=message):
        train(Two(block))


@pytest.mark.parametrize(
    "block",
    [
        lambda own: lambda s, x: s.a(x) * own.scale,
        lambda _: lambda s, x: (s.a(x) - 3).relu(),
        checkpointed(False),
    ],
)
def test_idle_weights_and_harmless_closures_pass(block):
    torch.manual_seed(0)
    model = Two(block)
    nn.init.zeros_(model.b.weight)  # as LoRA's B, which hides the gradient of `a`
    assert train(model).model.b.weight.any()


@pytest.mark.parametrize("kind", [torch.float64, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("frozen", [False, True])
def test_a_model_of_another_precision_is_told_the_cure(kind, frozen):
    model = nn.Sequential(nn.Linear(5, 4).to(kind).requires_grad_(not frozen), nn.Linear(4, 3))
    with pytest.raises(ValueError, match=r"call model.float\(\)"):
        train(model)


class Scripted(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.count, self.peak = nn.Linear(5, 3), 0.0, nn.Buffer(torch.zeros(1))

    def forward(self, x):
        if x.max() > 20:
            self.count += 1.0
            self.peak = self.peak + 1
        return self.layer(x + self.count + self.peak)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_scripted_model_is_put_back_after_several_steps():
    (x, y), model = examples(), torch.jit.script(Scripted())
    assert_apart(LocalTrainer(model, x, y, local=LocalTraining(steps=2)), x)
