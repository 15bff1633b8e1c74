import numpy as np
import pytest
import torch
from flwr.app import Array, ArrayRecord
from flwr.serverapp.strategy import FedAdagrad, FedAvg, FedYogi
from torch import nn

from fedsim.strategies import ServerOptimizer


@pytest.mark.parametrize(
    ("name", "momentum", "flowers"), [("yogi", 0.9, FedYogi), ("adagrad", 0.0, FedAdagrad)]
)
def test_the_adaptive_rules_are_flowers(monkeypatch, name, momentum, flowers):
    model = nn.Linear(5, 1, bias=False)
    ours, theirs = ServerOptimizer(model, name, momentum=momentum), flowers(eta=0.1, tau=1e-3)
    weights = model.weight.detach().numpy().copy()
    monkeypatch.setattr(FedAvg, "aggregate_train", lambda self, number, mean: (mean, None))
    gradients = np.random.default_rng(0).standard_normal((6, 5), np.float32)
    for number, gradient in enumerate(gradients * np.float32([1, 1, 0.1, 0.01, 1e-4]), 1):
        ours.step(torch.from_numpy(gradient), number)
        theirs.current_arrays = {"w": weights}
        mean = ArrayRecord({"w": Array(weights - gradient)})
        weights = theirs.aggregate_train(number, mean)[0]["w"].numpy()
    np.testing.assert_allclose(model.weight.detach(), weights, atol=1e-4)
