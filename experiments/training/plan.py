"""From the settings and the size of the federation to a mechanism and a number of rounds."""

import logging
import math
from dataclasses import asdict, dataclass, replace

from torch import nn

from fedsim.checks import one_of, real, whole
from fedsim.clients import LocalTraining
from fedsim.experiments.building import build_mechanism
from fedsim.experiments.settings import PartitionConfig, TrainConfig
from fedsim.experiments.training.given import Given
from fedsim.experiments.training.problem import Problem, checked_device
from fedsim.limits import MAX_COHORT
from fedsim.mechanisms.base import MAX_EPSILON, MIN_EPSILON, Mechanism
from fedsim.models.checks import dimension
from fedsim.privacy.ledger import SLACK
from fedsim.strategies import ServerOptimizer

AUTO = "auto"

log = logging.getLogger(__name__)


def check_early(config: TrainConfig) -> None:
    """What can be refused before data is downloaded or features are computed."""
    whole("epochs", config.epochs, 1, 10**5)
    whole("nodes", config.nodes, 1, 10**4)
    real("epsilon", config.epsilon, MIN_EPSILON, MAX_EPSILON)
    real("delta", config.delta, 0, 0.5)
    real("clip", config.clip, 1e-30, 1e30)
    real("dropout", config.dropout, 0, 1)
    real("data.validation", config.data.validation, 0, 0.99)
    real("engine.timeout", config.engine.timeout, 0.001, 1e9)
    one_of("engine", config.engine.name, ("local", "ray"))
    if config.cohort != AUTO:
        whole("cohort", config.cohort, 1, MAX_COHORT)
    for name, least in (("rounds", 1), ("seed", 0)):
        if getattr(config, name) is not None:
            whole(name, getattr(config, name), least)
    for key, scheme in (("alpha", "dirichlet"), ("shards", "shards")):
        changed = getattr(config.partition, key) != getattr(PartitionConfig, key)
        if changed and config.partition.name != scheme:
            log.warning("partition.%s has no effect without partition=%s.", key, scheme)
    optimizer = replace(config.optimizer, lr=1) if config.optimizer.lr == AUTO else config.optimizer
    ServerOptimizer(nn.LayerNorm(1), **asdict(optimizer), rounds=1)
    LocalTraining(**asdict(config.local))
    checked_device(config.device)


@dataclass(frozen=True)
class Plan:
    """`config` has a number wherever the settings said auto. `rounds` is what the run expects."""

    config: TrainConfig
    mechanism: Mechanism
    rounds: int


def make_plan(config: TrainConfig, given: Given, problem: Problem, users: int) -> Plan:
    mechanism = build_mechanism(config, dimension(problem.model), given.instantiate)
    if config.budget is not None and not mechanism.private:
        log.warning("%s is not private, and runs without the budget.", mechanism.name)
        config = replace(config, budget=None)
    config = _without_auto(config, mechanism, users, problem)
    epochs = config.epochs
    if config.budget is not None and config.dropout < 1:
        affordable = int(min(epochs, config.budget / mechanism.epsilon * SLACK))
        epochs = max(1, min(epochs, math.ceil(affordable / (1 - config.dropout))))
    rounds = epochs * math.ceil(users / config.cohort)
    return Plan(config, mechanism, min(rounds, config.rounds or rounds))


def _without_auto(
    config: TrainConfig, mechanism: Mechanism, users: int, problem: Problem
) -> TrainConfig:
    if AUTO not in (config.cohort, config.optimizer.lr):
        return config
    from fedsim.models.recipe import head_settings

    chosen = head_settings(
        epsilon=mechanism.epsilon,
        noise=mechanism.error,
        users=users,
        dim=mechanism.dim,
        outputs=problem.dataset.schema.outputs,
        epochs=config.epochs,
        cohort=None if config.cohort == AUTO else config.cohort,
        regression=bool(problem.dataset.schema.scale),
    )
    cohort = chosen["cohort"] if config.cohort == AUTO else config.cohort
    lr = chosen["lr"] if config.optimizer.lr == AUTO else config.optimizer.lr
    log.info("From the sizes and the noise: cohort=%d, optimizer.lr=%.3g.", cohort, lr)
    return replace(config, cohort=cohort, optimizer=replace(config.optimizer, lr=lr))
