"""From the settings and the size of the federation to a trust model and its rounds."""

import logging
from dataclasses import asdict, dataclass, replace
from typing import Any

from torch import nn

from fedsim.checks import one_of, real, whole
from fedsim.clients import LocalTraining
from fedsim.clients.algorithm import OwnUpdate
from fedsim.data.schema import Schema
from fedsim.errors import InputError
from fedsim.experiments.building import build_sum, resolve_target, terms_of
from fedsim.experiments.engines.ray_cluster import cluster_address
from fedsim.experiments.settings import HOOKS, PartitionConfig, PythonObjects, TrainConfig
from fedsim.experiments.training.problem import Problem, checked_device
from fedsim.mechanisms.base import MAX_EPSILON, MIN_EPSILON
from fedsim.models.checks import dimension, layout
from fedsim.privacy.clipping import FIRST_CLIP
from fedsim.privacy.sums import PrivateSum
from fedsim.strategies import ServerOptimizer
from fedsim.strategies.optimizer import steps_of

AUTO = "auto"

log = logging.getLogger(__name__)


def check_early(config: TrainConfig, objects: PythonObjects) -> None:
    """What can be refused before data is downloaded or features are computed."""
    whole("epochs", config.epochs, 1, 10**5)
    if config.epsilon is not None:
        real("epsilon", config.epsilon, MIN_EPSILON, MAX_EPSILON)
    real("delta", config.delta, 0, 0.5)
    if config.clip != AUTO:
        real("clip (unless auto)", config.clip, 1e-30, 1e30)
        if config.clip_quantile != TrainConfig.clip_quantile:
            log.warning("clip_quantile has no effect without clip=auto.")
    real("data.validation", config.data.validation, 0, 0.99)
    real("engine.timeout", config.engine.timeout, 0.001, 1e9)
    one_of("engine", config.engine.name, ("local", "ray"))
    if config.engine.name == "ray":
        cluster_address(config.engine.address)
    if config.seed is not None:
        whole("seed", config.seed, 0)
    for key, scheme in (("alpha", "dirichlet"), ("shards", "shards")):
        changed = getattr(config.partition, key) != getattr(PartitionConfig, key)
        if changed and config.partition.name != scheme:
            log.warning("partition.%s has no effect without partition=%s.", key, scheme)
    optimizer = replace(config.optimizer, lr=1) if config.optimizer.lr == AUTO else config.optimizer
    ServerOptimizer(nn.LayerNorm(1), **asdict(optimizer), rounds=1)
    LocalTraining(**asdict(config.local))
    checked_device(config.device)
    terms_of(config, **run_terms(config) | {"combine": hooks_of(config, objects)["combine"]})
    if config.attack is not None and not config.hostile:
        raise InputError("attack is what hostile users send. Give their share, as hostile=0.05.")


def hooks_of(config: TrainConfig, objects: PythonObjects) -> dict[str, Any]:
    """The function for each hook's key: the caller's, the one that the key names, or None."""
    names = {key: getattr(config, key) for key in HOOKS if key not in objects.hooks}
    return objects.hooks | {key: name and resolve_target(key, name) for key, name in names.items()}


def run_terms(config: TrainConfig, users: int = 1) -> dict[str, Any]:
    """The terms of the run's sum that are not the keys of the same name."""
    adaptive, optimizer = config.clip == AUTO, config.optimizer
    return {
        "users": users,
        "cohort": 1 if config.cohort == AUTO else config.cohort,
        "clip": FIRST_CLIP if adaptive else float(config.clip),
        "clip_quantile": config.clip_quantile if adaptive else None,
        "combine": None,
        "steps": steps_of(optimizer.momentum, optimizer.schedule, optimizer.average),
    }


@dataclass(frozen=True)
class Plan:
    """`config` has a number wherever the settings said auto, but for `clip`."""

    config: TrainConfig
    sum: PrivateSum
    update: OwnUpdate | None
    hooks: dict[str, Any]


def plan_of(config: TrainConfig, objects: PythonObjects, model: nn.Module, users: int) -> Plan:
    """For settings in which the cohort is a number."""
    hooks, local = hooks_of(config, objects), LocalTraining(**asdict(config.local))
    dim = dimension(model)
    update = OwnUpdate(hooks["update"], dim, local) if hooks["update"] else None
    size, stateful = (update.size, update.keeps_state) if update else (dim, False)
    terms = run_terms(config, users) | {"combine": hooks["combine"], "user_state": stateful}
    total = build_sum(
        config, size, hooks.get("mechanism"), None if update else layout(model), **terms
    )
    return Plan(config, total, update, hooks)


def make_plan(config: TrainConfig, objects: PythonObjects, problem: Problem, users: int) -> Plan:
    dim, schema = dimension(problem.model), problem.dataset.schema
    automatic = AUTO in (config.cohort, config.optimizer.lr)
    if config.cohort == AUTO:  # first, since the noise may depend on it
        config = replace(config, cohort=_recipe(schema, users, dim, None)["cohort"])
    plan = plan_of(config, objects, problem.model, users)
    if config.budget is not None and plan.sum.spent(1) is None:
        log.warning("%s is not private, and runs without the budget.", plan.sum.mechanism.name)
        plan = plan_of(config := replace(config, budget=None), objects, problem.model, users)
    if config.optimizer.lr == AUTO:
        rate = _recipe(schema, users, dim, plan.sum)["lr"]
        config = replace(config, optimizer=replace(config.optimizer, lr=rate))
    if automatic:
        lr = config.optimizer.lr
        log.info("From the sizes and the noise: cohort=%d, optimizer.lr=%.3g.", config.cohort, lr)
    _announce(plan.sum, config)
    return replace(plan, config=config)


def _recipe(schema: Schema, users: int, dim: int, total: PrivateSum | None) -> dict[str, float]:
    """Without a `total`, only the cohort is of use: it rests on the number of users alone."""
    from fedsim.models.recipe import head_settings

    return head_settings(
        noise=total.added_error if total else 0.0,
        users=users,
        dim=dim,
        epochs=total.terms.planned_epochs if total else 1,
        cohort=total.terms.cohort if total else None,
        regression=bool(schema.scale),
    )


def _announce(total: PrivateSum, asked: TrainConfig) -> None:
    trust = total.terms.trust
    if not total.trusted and total.terms.total_epsilon is None:
        return  # the settings say it all
    if not total.mechanism.private and (name := asked.mechanism.get("name")) != "clip_only":
        log.info("Under trust=%s users send clipped updates, and %s is not used.", trust, name)
    words = "" if total.epsilon is None else f" In total ε = {total.epsilon:.4g} per user."
    log.info("Plan: trust=%s, %d rounds, %s.%s", trust, total.rounds, total.setting(), words)
