"""The trust models by name."""

from fedsim.checks import one_of
from fedsim.errors import InputError
from fedsim.mechanisms.base import Mechanism
from fedsim.privacy.trust.base import Trust
from fedsim.privacy.trust.central import Central
from fedsim.privacy.trust.local import Local
from fedsim.privacy.trust.shuffle import Shuffle
from fedsim.privacy.trust.terms import Terms

__all__ = ["TRUSTS", "Terms", "Trust", "fitting"]

TRUSTS: dict[str, type[Trust]] = {"local": Local, "shuffle": Shuffle, "central": Central}


def fitting(terms: Terms, mechanism: Mechanism | None = None) -> type[Trust]:
    """The trust model of `terms`, unless they or the `mechanism` that was named do not fit it."""
    kind = TRUSTS[one_of("trust", terms.trust, TRUSTS)]
    for objection in kind.objections(terms, mechanism):
        raise InputError(objection)
    return kind
