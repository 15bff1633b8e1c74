"""Whole rounds for an audit: real users, messages and strategy, and the step that comes out.

Each user's update lies along a dense direction of their own, and is ten times too long. The
directions are orthogonal, so one round's step gives one score for every user.
"""

import numpy as np
import torch
from flwr.app import ConfigRecord
from numpy import ndarray
from torch import nn

from fedsim.clients import LocalTrainer, PrivateClient, client_app
from fedsim.data.schema import Schema
from fedsim.experiments.engines.local import LocalGrid
from fedsim.privacy.trust import Trust
from fedsim.strategies import ServerOptimizer, strategy_for
from fedsim.tasks import Regression

_CLIP = 0.25  # not 1, so that noise which ignores the clip is seen


class Canaries:
    """One side of an audit. With a `sign` of 0 the users add nothing to the sum."""

    def __init__(self, trust: Trust, directions: ndarray, sign: int, seed: int | None) -> None:
        (users, dim), self._directions = directions.shape, directions
        labels = np.full((users, 1), 5 * _CLIP * sign, np.float32)
        task = Regression(Schema("arrays", [dim], 1))
        trainer = LocalTrainer(_linear(dim), directions, labels, task=task)
        client = PrivateClient(trainer, trust.mechanism, seed)
        self._grid = LocalGrid(client_app(lambda context: client, simulation=True))
        self._model, self._round = _linear(dim), 0
        optimizer = ServerOptimizer(self._model, lr=1, momentum=0)
        self._strategy = strategy_for(trust.mechanism, optimizer, clip=_CLIP, seed=seed)
        self._strategy.rely_on(trust, seed)

    def scores(self) -> ndarray:
        """(users,) how far one more round moves the model along each user's direction."""
        self._round += 1
        with torch.no_grad():
            (weight,) = self._model.parameters()
            weight.zero_()
        requests = self._strategy.ask(self._round, ConfigRecord(), self._grid)
        self._strategy.step(self._round, self._grid.send_and_receive(requests))
        return self._directions @ weight.detach().numpy()[0].astype(np.float64)


def _linear(dim: int) -> nn.Module:
    return nn.Sequential(nn.Linear(dim, 1, bias=False))


def neighbours(trust: Trust, seed: int | None) -> tuple[str, Canaries, Canaries]:
    """The two sides that the trust model's adjacency must hide, and a name for the pair."""
    generator, users = np.random.default_rng(seed), trust.terms.users
    basis = np.linalg.qr(generator.standard_normal((trust.mechanism.dim, users)))[0]
    directions = np.ascontiguousarray(basis.T, np.float32)
    replaced = trust.terms.adjacency == "replace"
    seeds = [None, None] if seed is None else generator.integers(2**63, size=2).tolist()
    first = Canaries(trust, directions, 1, seeds[0])
    second = Canaries(trust, directions, -1 if replaced else 0, seeds[1])
    return "opposite updates" if replaced else "an update against none", first, second
