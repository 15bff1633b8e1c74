"""The budget and the public sizes from which a private sum is made."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from numpy import ndarray

from fedsim.checks import one_of, positive, probability, real, whole
from fedsim.errors import InputError
from fedsim.limits import MAX_COHORT, MAX_USERS
from fedsim.privacy.blt import Steps
from fedsim.privacy.composition import MAX_REPORTS

Combine = Callable[[ndarray], ndarray]  # a round's single updates, (n, dim), to one, (dim,)


@dataclass(frozen=True, kw_only=True)
class Terms:
    """The keys of the same names. The run ends after `epochs` or `rounds`, whichever is first."""

    trust: str = "local"
    epsilon: float | None = None
    total_epsilon: float | None = None
    delta: float = 1e-5
    noise_multiplier: float | None = None
    noise_cohort: int | None = None
    adjacency: str = "replace"
    sampling: str = "epochs"
    noise: str = "independent"
    steps: Steps = Steps()  # noqa: RUF009 (it is frozen)
    budget: float | None = None
    dropout: float = 0.0
    hostile: float = 0.0
    clip: float = 1.0  # the first, if it adapts
    clip_quantile: float | None = None  # None for a fixed clip
    combine: Combine | None = None
    user_state: bool = False  # whether a user's vector depends on their earlier rounds
    secure_bits: int = 32
    colluding: int = 1
    nodes: int = 10
    deployed: bool = False
    users: int = 1
    cohort: int = 1
    epochs: int = 1
    rounds: int | None = None

    def __post_init__(self) -> None:
        whole("users", self.users, 1, MAX_USERS)
        whole("cohort", self.cohort, 1, MAX_COHORT)
        whole("epochs", self.epochs, 1, MAX_REPORTS)
        whole("nodes", self.nodes, 1, 10**4)
        if self.rounds is not None:
            whole("rounds", self.rounds, 1)
        real("clip", self.clip, 1e-30, 1e30)
        real("dropout", self.dropout, 0, 1)
        real("hostile", self.hostile, 0, 0.99)
        one_of("adjacency", self.adjacency, ("replace", "add_remove"))
        one_of("sampling", self.sampling, ("epochs", "poisson"))
        probability("delta", self.delta)
        if self.budget is not None:
            real("budget", self.budget, 0, math.inf)
        if self.clip_quantile is not None:
            real("clip_quantile", self.clip_quantile, 0.01, 0.99)
        if self.noise_multiplier:
            real("noise_multiplier (unless 0)", self.noise_multiplier, 1e-12, 1e9)
        if self.noise_cohort is not None:
            whole("noise_cohort", self.noise_cohort, self.size, 10**4 * MAX_COHORT)
        if self.total_epsilon is None:
            return
        positive("total_epsilon", self.total_epsilon)
        for key in ("epsilon", "noise_multiplier"):
            if (value := getattr(self, key)) is not None:
                raise InputError(
                    f"total_epsilon and {key}={value:g} both set the noise. Give one of them. If "
                    f"{key} comes from a preset or a config file, add {key}=null."
                )
        if self.budget is not None and not self.budget >= self.total_epsilon:
            raise InputError(
                f"budget={self.budget:g} would stop the run short of "
                f"total_epsilon={self.total_epsilon:g}, which is itself a cap. Drop budget."
            )

    @property
    def size(self) -> int:
        """Of a full cohort."""
        return min(self.cohort, self.users)

    @property
    def rounds_per_epoch(self) -> int:
        return -(-self.users // self.cohort)

    @property
    def planned_rounds(self) -> int:
        rounds = self.epochs * self.rounds_per_epoch
        return min(rounds, self.rounds or rounds)

    @property
    def planned_epochs(self) -> int:
        """One that is cut short counts as a whole."""
        return -(-self.planned_rounds // self.rounds_per_epoch)

    def require_users_noise(self) -> None:
        """Refuse what fits no trust model in which each user randomises their own report."""
        where = f"trust={self.trust}"
        for key in ("noise_multiplier", "noise_cohort"):
            if getattr(self, key) is not None:
                raise InputError(
                    f"{key} is for the noise of a trusted server, and under {where} the users add "
                    "it. Add trust=central, or give epsilon or total_epsilon in its place."
                )
        if self.adjacency != "replace":
            raise InputError(
                f"Under {where} the server sees how many users report, so nothing hides that one "
                "was added or removed. Use adjacency=replace, or trust=central."
            )
        if self.sampling != "epochs":
            raise InputError(
                f"Under {where} the bound rests on one report from each user in an epoch, and "
                "gains nothing by a Poisson sample. Use sampling=epochs, or trust=central."
            )
        if self.epsilon is None and self.total_epsilon is None:
            raise InputError("Give epsilon, for one report, or total_epsilon, for the whole run.")
