"""The trust models by name. Each makes a private sum of a budget and public sizes."""

import logging
from collections.abc import Callable
from dataclasses import fields
from typing import Any

from fedsim.checks import one_of
from fedsim.errors import InputError
from fedsim.mechanisms import registry
from fedsim.mechanisms.base import Mechanism
from fedsim.privacy.clipping import FIRST_CLIP
from fedsim.privacy.sums import Guarantee, PrivateSum
from fedsim.privacy.terms import Terms
from fedsim.privacy.trust.central import Central
from fedsim.privacy.trust.correlated import CorrelatedCentral
from fedsim.privacy.trust.local import Local
from fedsim.privacy.trust.secure import Secure
from fedsim.privacy.trust.shuffle import Shuffle

TRUSTS: dict[str, type[PrivateSum]] = {
    "local": Local,
    "shuffle": Shuffle,
    "secure": Secure,
    "central": Central,
}
NOISES: dict[str, type[PrivateSum] | None] = {"independent": None, "blt": CorrelatedCentral}

log = logging.getLogger(__name__)


def trust_model(name: object, noise: str = "independent") -> type[PrivateSum]:
    kind = TRUSTS[one_of("trust", name, TRUSTS)]
    return NOISES[one_of("noise", noise, NOISES)] or kind


def make_sum(terms: Terms, dim: int, randomizer: Callable[[Guarantee], Mechanism]) -> PrivateSum:
    """The private sum of `terms`. If users add the noise, `randomizer` builds their mechanism."""
    kind = trust_model(terms.trust, terms.noise)
    kind.check(terms, None)
    for key in ("colluding", "secure_bits"):  # only a notice, so that one sweep can cover all
        if key not in kind.own_keys and getattr(terms, key) != getattr(Terms, key):
            log.info("%s is for trust=secure, and trust=%s runs without it.", key, terms.trust)
    if (needed := kind.report_guarantee(terms)) is None:
        return kind(terms, registry.mechanism("clip_only", dim=dim, epsilon=1.0))
    mechanism = randomizer(needed)
    if terms.total_epsilon and not 0.99 <= mechanism.epsilon / needed.epsilon <= 1:
        raise InputError(
            f"total_epsilon needs epsilon={needed.epsilon:g} per report, but {mechanism.name} has "
            f"{mechanism.epsilon:g}. Let it take an argument epsilon, or drop total_epsilon."
        )
    if terms.total_epsilon and mechanism.delta > needed.delta:
        raise InputError(
            f"total_epsilon needs delta={needed.delta:g} per report, but {mechanism.name} has "
            f"{mechanism.delta:g}. Set the run's delta, and not the mechanism's own."
        )
    return kind(terms, mechanism)


def private_sum(
    *,
    dim: int,
    users: int,
    mechanism: str | Mechanism | Callable[..., Mechanism] = "fastprojunit_corr",
    k: int | str = 1000,
    **keys: Any,
) -> PrivateSum:
    """A private sum of `users` vectors of `dim` values, for your own loop or Flower app.

    The `keys` are those of `fedsim.train` that concern privacy, such as `trust`, `total_epsilon`
    and `clip`. By default every user reports once, in one round. `mechanism` is a name, a
    mechanism, or a function of `dim` and `epsilon` that builds one. Bad arguments raise ValueError.
    """

    def randomizer(needed: Guarantee) -> Mechanism:
        if isinstance(mechanism, str):
            return registry.mechanism(mechanism, dim=dim, k=k, **needed._asdict())
        own = mechanism(dim=dim, epsilon=needed.epsilon) if callable(mechanism) else mechanism
        if not isinstance(own, Mechanism):
            raise InputError(f"mechanism must be a name or give a fedsim.Mechanism, not {own!r}.")
        if own.dim != dim:
            raise InputError(f"{own.name} has dim={own.dim:,}. Build it with dim={dim}.")
        return own

    for key in keys:
        one_of("key", key, [field.name for field in fields(Terms)])
    if keys.get("clip") == "auto":
        keys = {"clip_quantile": 0.5, **keys, "clip": FIRST_CLIP}
    if isinstance(mechanism, Mechanism) and not keys.keys() & {"total_epsilon", "noise_multiplier"}:
        keys.setdefault("epsilon", mechanism.epsilon)
    return make_sum(Terms(**{"users": users, "cohort": users, **keys}), dim, randomizer)
