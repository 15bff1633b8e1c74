"""What a private mean would cost under each trust model, worked out without data."""

import logging
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any

from fedsim.checks import positive, whole
from fedsim.errors import InputError
from fedsim.experiments.building import build_mechanism, build_sum
from fedsim.experiments.runs.job import Job
from fedsim.experiments.settings import PlanConfig, PythonObjects, TrustConfig
from fedsim.limits import MAX_DIM, MAX_USERS
from fedsim.privacy.sums import PrivateSum
from fedsim.privacy.trust import TRUSTS, trust_model

MOST_MESSAGES = 64  # more would still help a shuffler a little, at as many more bytes
_OPTIMAL, _SHORTER = "privunit", ("fastprojunit_corr", "fastrrsc")
_AS_GOOD = 1.01  # an error within this factor of the least does not pay for more bytes
_QUICK = 1e6  # normal draws for one report
_SETTINGS = ("trust", "total_epsilon", "delta", "adjacency")
_IF_NAMED = ("noise", "sampling", "noise_cohort", "hostile")
_OF_MECHANISMS = ("k", "bits", "groups", "blocks", "biases", "bias_probability")
_OF_TRAINING = ("epochs", "rounds", "cohort", "clip", "dropout")

log = logging.getLogger(__name__)


def one_mean(config: TrustConfig, users: int, dim: int, messages: int | None) -> PrivateSum:
    """The sum in which everyone reports in each of `messages` rounds. None takes the better of one
    and `MOST_MESSAGES`: the error falls as they grow, unless there are too few users to hide among.
    """
    most = messages or getattr(config, "max_epochs", None) or MOST_MESSAGES
    build = partial(
        build_sum, config, dim, users=users, cohort=users, rounds=None, clip_quantile=None
    )
    if messages:
        return build(epochs=messages)
    one = build(epochs=1)
    with suppress(InputError):  # the total may be too small to share out
        if one.gains_from_messages and config.total_epsilon and most > 1:
            return min(one, build(epochs=most), key=lambda total: total.error)
    return one


def plan(job: Job, objects: PythonObjects) -> dict[str, dict[str, Any]]:
    """By trust model: `mse`, `bytes_per_user`, `users`, and the `settings` of such an estimate."""
    config: PlanConfig = job.config
    if config.total_epsilon is None:
        raise InputError("Give total_epsilon, each user's budget, such as total_epsilon=1.")
    positive("total_epsilon", config.total_epsilon)
    if config.max_epochs is not None:
        whole("max_epochs", config.max_epochs, 1, 10**5)
    if unused := ", ".join(key for key in _OF_TRAINING if key in job.named):
        log.warning("The plan is for one mean of all users' unit vectors, and ignores %s.", unused)
    users, dim = _sizes(job, objects)
    found, refusals = {}, {}
    for trust in [config.trust] if "trust" in job.named else TRUSTS:
        best = cache(partial(_best, replace(config, trust=trust), job.named, dim))
        try:
            found[trust] = best(users or _users_for(config.error or 0, best))
        except InputError as error:
            refusals[trust] = error
    if not found:
        raise next(iter(refusals.values()))
    for trust, refusal in refusals.items():
        log.warning("trust=%s is left out. %s", trust, refusal)
    return found


def _sizes(job: Job, objects: PythonObjects) -> tuple[int | None, int]:
    """The users, unless an error is to be reached, and the dimension."""
    config: PlanConfig = job.config
    users, dim = config.users, config.dim
    if config.error is not None and positive("error", config.error) and users is not None:
        raise InputError("Give users, to learn the error, or error, to learn the users; not both.")
    if dim is None or (users is None and config.error is None):
        if objects.train is None and not any(key.partition(".")[0] == "data" for key in job.named):
            raise InputError(
                "Give dim, and users or error. Or name data and a model, as for train."
            )
        from fedsim.experiments.training.problem import load_problem
        from fedsim.experiments.training.simulation import users_of
        from fedsim.models.checks import dimension

        problem = load_problem(config, objects, 0)
        users, dim = users_of(config, problem, 0).users, dim or dimension(problem.model)
    users = whole("users", users, 1, MAX_USERS) if config.error is None else None
    return users, whole("dim", dim, 1, MAX_DIM)


def _best(config: PlanConfig, named: list[str], dim: int, users: int) -> dict[str, Any]:
    """Of the mechanisms that come close to the least error, that with the shortest reports."""
    kind = trust_model(config.trust)
    config = replace(config, clip=1.0, dropout=0.0, combine=None, max_cost=math.inf)
    if kind.users_add_noise:  # they meet the stronger adjacency, or none
        config = replace(config, adjacency="replace")
    chosen = any(key.partition(".")[0] == "mechanism" for key in named)

    def using(name: str) -> PlanConfig:
        return replace(config, mechanism={"name": name})

    total = one_mean(config if chosen else using(_OPTIMAL), users, dim, None)
    if kind.users_add_noise and not chosen:
        sums, epsilon = [total], total.mechanism.epsilon
        for name in _SHORTER:
            with suppress(InputError):  # it may not exist at this size
                mechanism = build_mechanism(replace(using(name), epsilon=epsilon), dim)
                other = kind(total.terms, mechanism)
                if mechanism.cost < _QUICK and other.error <= _AS_GOOD * total.error:
                    sums.append(other)
        total = min(sums, key=lambda found: found.report_bytes)
    given = [key for key in _IF_NAMED + _OF_MECHANISMS * kind.users_add_noise if key in named]
    settings = {key: getattr(config, key) for key in (*_SETTINGS, *kind.own_keys, *given)}
    if kind.users_add_noise:
        settings["mechanism"] = total.mechanism.name
    if kind.gains_from_messages:
        settings["messages"] = total.terms.epochs
    return {
        "mse": total.error,
        "bytes_per_user": total.bytes_per_user,
        "users": users,
        "settings": {**settings, "users": users, "dim": dim},
    }


def _users_for(error: float, best: Callable[[int], dict[str, Any]]) -> int:
    """The fewest users, to within 0.2%, whose mean has at most this squared error.

    The error is close to a power of the users, so a secant through the logarithms is quick.
    """
    few, enough, users, slope = 0, MAX_USERS + 1, 10_000, -1.5
    while enough > few * 1.002 + 1:
        reached = best(users)["mse"]
        few, enough = (few, users) if reached <= error else (users, enough)
        guess = users * (error / reached) ** (1 / slope) * (0.9995 if reached <= error else 1.0005)
        before, users = users, min(max(round(guess), few + 1), enough - 1)
        if few < users != before:
            slope = min(-0.5, math.log(best(users)["mse"] / reached) / math.log(users / before))
    if enough > MAX_USERS:
        raise InputError(f"Even {MAX_USERS:,} users do not reach error={error:g}. Raise it.")
    return enough
