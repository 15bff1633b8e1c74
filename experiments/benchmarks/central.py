"""Central training of the paper's network on MNIST, beside Opacus with the same settings."""

import copy
import importlib.util
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import nn

import fedsim
from fedsim import data
from fedsim.experiments.benchmarks.networks import paper
from fedsim.experiments.benchmarks.sides import opacus_step
from fedsim.experiments.benchmarks.timing import Row, absence

_SEEDS = (0, 1, 2)
_EPOCHS, _COHORT, _MULTIPLIER, _SGD = 2, 600, 1.1, {"lr": 1.0, "momentum": 0.5}


def _ours(model: nn.Module, seed: int, rounds: int) -> float:
    """The whole call: it reads the data, works out ε in every round, and tests after each epoch."""
    run = fedsim.train(
        model,
        trust="central",
        sampling="poisson",
        adjacency="add_remove",
        noise_multiplier=_MULTIPLIER,
        cohort=_COHORT,
        epochs=_EPOCHS,
        rounds=rounds,
        optimizer=_SGD,
        seed=seed,
        progress=False,
    )
    return float(run.summary["accuracy"])


def _theirs(model: nn.Module, seed: int, rounds: int, mnist: data.Dataset) -> float:
    """The steps alone, and one test. A batch is cut from one tensor, without a DataLoader."""
    torch.manual_seed(seed)
    x, y = torch.tensor(np.asarray(mnist.x_train)), torch.tensor(mnist.y_train)
    step = opacus_step(model := copy.deepcopy(model), _COHORT, _MULTIPLIER, **_SGD)
    for _ in range(rounds):
        batch = torch.rand(len(x)) < _COHORT / len(x)
        step(x[batch], y[batch])
    with torch.no_grad():
        scores = model.eval()(torch.tensor(np.asarray(mnist.x_test)))
    return float((scores.argmax(dim=1).numpy() == mnist.y_test).mean())


def beside_opacus(repeats: int) -> Iterator[Row]:
    """Each seed gives both the same first weights. The times are CPU time, over all threads."""
    work = "central training / Opacus's"
    if not importlib.util.find_spec("opacus"):
        yield Row(work, note=absence(ModuleNotFoundError(name="opacus")))
        return
    mnist = data.read(data.Source("mnist"))
    rounds = _EPOCHS * len(mnist.y_train) // _COHORT
    sides: dict[str, Callable[[nn.Module, int, int], float]]
    sides = {"fedsim": _ours, "Opacus": partial(_theirs, mnist=mnist)}
    accuracies, seconds = np.empty((2, 2, len(_SEEDS)))
    for turn, seed in enumerate(_SEEDS):
        torch.manual_seed(seed)
        model = paper()
        for side, train in enumerate(sides.values()):
            if not turn:
                train(model, seed, 1)  # imports and compiles
            start = time.process_time()
            accuracies[side, turn] = 100 * train(model, seed, rounds)
            seconds[side, turn] = time.process_time() - start
    for name, found, taken in zip(sides, accuracies, seconds, strict=True):
        each = (f"{percent:.2f}% in {s:.1f} s" for percent, s in zip(found, taken, strict=True))
        yield Row(f"central training, {name}", float(found.mean()), "%", note=", ".join(each))
    gap = float(abs(np.subtract(*accuracies.mean(axis=1))))
    spread = float(np.ptp(accuracies, axis=1).max())
    yield Row("central training, gap between the means", gap, "points", at_most=spread)
    yield Row(work, float(np.median(seconds[0] / seconds[1])), at_most=0.5)
