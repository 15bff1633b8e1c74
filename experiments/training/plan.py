"""From the settings and the size of the federation to a trust model and its rounds."""

import logging
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

from torch import nn

from fedsim.checks import one_of, real, whole
from fedsim.clients import LocalTraining
from fedsim.clients.algorithm import OwnUpdate
from fedsim.errors import InputError
from fedsim.experiments.building import build_sum, resolve_target, terms_of, without_notices
from fedsim.experiments.engines.ray_cluster import cluster_address
from fedsim.experiments.settings import AUTO, HOOKS, PartitionConfig, PythonObjects, TrainConfig
from fedsim.experiments.training.automatic import Chooser, Chosen, with_chosen
from fedsim.experiments.training.problem import Problem, checked_device
from fedsim.mechanisms.base import MAX_EPSILON, MIN_EPSILON
from fedsim.models.checks import dimension, layout
from fedsim.privacy.clipping import FIRST_CLIP
from fedsim.privacy.sums import PrivateSum
from fedsim.strategies import ServerOptimizer
from fedsim.strategies.optimizer import steps_of

_DROWNED, _NOTICEABLE = 1.0, 0.01  # squared errors of a whole run's mean, whose norm is at most 1

log = logging.getLogger(__name__)


def check_early(config: TrainConfig, objects: PythonObjects) -> None:
    """What can be refused before data is downloaded or features are computed."""
    _check_epochs(config)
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
    given = {
        key: value
        for key, value in asdict(config.optimizer).items()
        if key not in ("name", "lr") or value != AUTO
    }
    ServerOptimizer(nn.LayerNorm(1), **given, rounds=1)
    LocalTraining(**asdict(config.local))
    checked_device(config.device)
    terms_of(config, **run_terms(config) | {"combine": hooks_of(config, objects)["combine"]})
    if config.attack is not None and not config.hostile:
        raise InputError("attack is what hostile users send. Give their share, as hostile=0.05.")


def _check_epochs(config: TrainConfig) -> None:
    most = 10**5 if config.max_epochs is None else whole("max_epochs", config.max_epochs, 1, 10**5)
    if config.epochs != AUTO:
        if whole("epochs (unless auto)", config.epochs, 1, 10**5) > most:
            raise InputError(
                f"epochs={config.epochs} is more than max_epochs={most}. Lower epochs, or give "
                "epochs=auto, which stays within max_epochs."
            )
        return
    noiseless = config.mechanism.get("name") in ("nonprivate", "clip_only")
    noiseless = noiseless if config.noise_multiplier is None else not config.noise_multiplier
    if config.total_epsilon is None and not noiseless:
        raise InputError(
            "epochs=auto shares a total budget out over a user's reports. Give total_epsilon, such "
            "as 4, in place of epsilon or noise_multiplier, or give a number of epochs."
        )


def hooks_of(config: TrainConfig, objects: PythonObjects) -> dict[str, Any]:
    """The function for each hook's key: the caller's, the one that the key names, or None."""
    names = {key: getattr(config, key) for key in HOOKS if key not in objects.hooks}
    return objects.hooks | {key: name and resolve_target(key, name) for key, name in names.items()}


def run_terms(config: TrainConfig, users: int = 1) -> dict[str, Any]:
    """The terms of the run's sum that are not the keys of the same name."""
    adaptive, optimizer = config.clip == AUTO, config.optimizer
    return {
        "users": users,
        "epochs": 1 if config.epochs == AUTO else config.epochs,
        "noise": "independent" if config.noise == AUTO else config.noise,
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
    chosen: Chosen = field(default_factory=dict)  # those numbers


def plan_of(config: TrainConfig, objects: PythonObjects, model: nn.Module, users: int) -> Plan:
    """For settings in which the epochs and the cohort are numbers."""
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
    planned = partial(plan_of, objects=objects, model=problem.model, users=users)

    def tried(settings: TrainConfig) -> PrivateSum:
        with without_notices():
            return planned(settings).sum

    chooser = Chooser(problem, users, tried)
    chosen = chooser.choose(config)
    plan = planned(config := with_chosen(config, chosen))
    if config.budget is not None and plan.sum.spent(1) is None:
        log.warning("%s is not private, and runs without the budget.", plan.sum.mechanism.name)
        plan = planned(config := replace(config, budget=None))
    if chosen:
        shown = {key: f"{x:.3g}" if isinstance(x, float) else x for key, x in chosen.items()}
        log.info(
            "From the sizes and the noise: %s.", ", ".join(f"{k}={x}" for k, x in shown.items())
        )
    _announce(plan.sum, config)
    if plan.sum.epsilon is not None:
        _warn_of_noise(plan.sum, config, None if "epochs" in chosen else chooser)
    return replace(plan, chosen=chosen)


def _warn_of_noise(total: PrivateSum, config: TrainConfig, chooser: Chooser | None) -> None:
    """`chooser` is for a run whose epochs it has not chosen."""
    error, gain = total.error, 1.0
    default = config.epochs == TrainConfig.epochs and config.rounds is None
    if chooser and config.total_epsilon and error > (_NOTICEABLE if default else _DROWNED):
        with suppress(InputError):
            free = replace(config, epochs=AUTO, cohort=AUTO)
            gain = error / chooser.build(with_chosen(free, chooser.participation(free))).error
    fewer = f"epochs=auto leaves {gain:,.1f} times less of it at the same total_epsilon"
    if error > _DROWNED:
        cures = [fewer] * (gain >= 2) + [
            "a larger " + ("total_epsilon" if config.total_epsilon else "budget for each user"),
            f"more than {total.terms.users:,} users",
            f"fewer than {total.mechanism.dim:,} trained values (+experiment=head, or model.lora)",
        ]
        cures += ["trust=shuffle, secure or central"] * (not total.trusted)
        log.warning(
            "The noise will drown the signal: over the whole run its squared norm is %.3g, and "
            "that of the users' mean update at most 1. What would help: %s.",
            error, "; ".join(cures),
        )  # fmt: skip
    elif gain >= 2:
        log.warning("With %d epochs the noise will cost accuracy: %s.", config.epochs, fewer)


def _announce(total: PrivateSum, asked: TrainConfig) -> None:
    trust = total.terms.trust
    if not total.trusted and total.terms.total_epsilon is None:
        return  # the settings say it all
    if not total.mechanism.private and (name := asked.mechanism.get("name")) != "clip_only":
        log.info("Under trust=%s users only clip, so mechanism=%s is not used.", trust, name)
    words = "" if total.epsilon is None else f" In total ε = {total.epsilon:.4g} per user."
    log.info("Plan: trust=%s, %d rounds, %s.%s", trust, total.rounds, total.setting(), words)
