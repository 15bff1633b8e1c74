"""From the settings and the size of the federation to a trust model and its rounds."""

import logging
import math
from dataclasses import asdict, dataclass, replace

from torch import nn

from fedsim.checks import one_of, real, whole
from fedsim.clients import LocalTraining
from fedsim.data.schema import Schema
from fedsim.experiments.building import build_trust, terms_of
from fedsim.experiments.engines.ray_cluster import cluster_address
from fedsim.experiments.settings import PartitionConfig, TrainConfig
from fedsim.experiments.training.given import Given
from fedsim.experiments.training.problem import Problem, checked_device
from fedsim.limits import MAX_COHORT
from fedsim.mechanisms.base import MAX_EPSILON, MIN_EPSILON, Mechanism
from fedsim.models.checks import dimension
from fedsim.privacy.clipping import FIRST_CLIP
from fedsim.privacy.trust import Terms, Trust
from fedsim.strategies import ServerOptimizer

AUTO = "auto"

log = logging.getLogger(__name__)


def check_early(config: TrainConfig) -> None:
    """What can be refused before data is downloaded or features are computed."""
    whole("epochs", config.epochs, 1, 10**5)
    whole("nodes", config.nodes, 1, 10**4)
    if config.epsilon is not None:
        real("epsilon", config.epsilon, MIN_EPSILON, MAX_EPSILON)
    real("delta", config.delta, 0, 0.5)
    if config.clip != AUTO:
        real("clip (unless auto)", config.clip, 1e-30, 1e30)
        if config.clip_quantile != TrainConfig.clip_quantile:
            log.warning("clip_quantile has no effect without clip=auto.")
    real("dropout", config.dropout, 0, 1)
    real("data.validation", config.data.validation, 0, 0.99)
    real("engine.timeout", config.engine.timeout, 0.001, 1e9)
    one_of("engine", config.engine.name, ("local", "ray"))
    if config.engine.name == "ray":
        cluster_address(config.engine.address)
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
    run_terms(config)


def run_terms(config: TrainConfig, users: int = 1, *, deployed: bool = False) -> Terms:
    return terms_of(
        config,
        budget=config.budget,
        dropout=config.dropout,
        clip_quantile=config.clip_quantile if config.clip == AUTO else None,
        deployed=deployed,
        users=users,
        cohort=1 if config.cohort == AUTO else config.cohort,
        epochs=config.epochs,
        rounds=config.rounds,
    )


@dataclass(frozen=True)
class Plan:
    """`config` has a number wherever the settings said auto: for `clip`, the first one.

    `sending` is the config from which nodes build the mechanism.
    """

    config: TrainConfig
    trust: Trust
    sending: TrainConfig

    @property
    def mechanism(self) -> Mechanism:
        return self.trust.mechanism

    @property
    def rounds(self) -> int:
        """What the run expects."""
        return self.trust.rounds


def make_plan(config: TrainConfig, given: Given, problem: Problem, users: int) -> Plan:
    dim, schema = dimension(problem.model), problem.dataset.schema

    def planned(config: TrainConfig) -> Plan:
        return Plan(config, *build_trust(config, run_terms(config, users), dim, given.instantiate))

    automatic = AUTO in (config.cohort, config.optimizer.lr)
    if config.cohort == AUTO:  # first, since the noise may depend on it
        config = replace(config, cohort=_recipe(schema, users, dim, None)["cohort"])
    plan = planned(config)
    if config.budget is not None and plan.trust.total(1) is None:
        log.warning("%s is not private, and runs without the budget.", plan.mechanism.name)
        plan = planned(config := replace(config, budget=None))
    if config.optimizer.lr == AUTO:
        rate = _recipe(schema, users, dim, plan.trust)["lr"]
        config = replace(config, optimizer=replace(config.optimizer, lr=rate))
    if automatic:
        lr = config.optimizer.lr
        log.info("From the sizes and the noise: cohort=%d, optimizer.lr=%.3g.", config.cohort, lr)
    _announce(plan, config)
    clip = FIRST_CLIP if config.clip == AUTO else float(config.clip)
    return replace(plan, config=replace(config, clip=clip))


def _recipe(schema: Schema, users: int, dim: int, trust: Trust | None) -> dict[str, float]:
    """Without a `trust`, only the cohort is of use: it rests on the number of users alone."""
    from fedsim.models.recipe import head_settings

    private = trust is not None and trust.mechanism.private
    return head_settings(
        epsilon=trust.mechanism.epsilon if trust and private else math.inf,
        noise=trust.added_error if trust else 0.0,
        users=users,
        dim=dim,
        outputs=schema.outputs,
        epochs=trust.terms.planned_epochs if trust else 1,
        cohort=trust.terms.cohort if trust else None,
        regression=bool(schema.scale),
    )


def _announce(plan: Plan, asked: TrainConfig) -> None:
    trust, terms = plan.trust, plan.trust.terms
    if not trust.trusted and terms.total_epsilon is None:
        return  # the settings say it all
    if plan.sending.mechanism.get("name") != (name := asked.mechanism.get("name")):
        log.info(
            "Under trust=%s users send clipped updates, and %s is not used.", terms.trust, name
        )
    exposure = int(min(trust.planned, trust.limit))
    total = trust.running_total(exposure)
    words = "" if total is None else f" In total ε = {total:.4g} per user."
    log.info("Plan: trust=%s, %d rounds, %s.%s", terms.trust, plan.rounds, trust.setting(), words)
