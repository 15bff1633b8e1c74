"""What a run asks of its trust model."""

from dataclasses import dataclass

from fedsim.checks import one_of, positive, probability, real, whole
from fedsim.errors import InputError
from fedsim.limits import MAX_COHORT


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
    budget: float | None = None
    dropout: float = 0.0
    clip_quantile: float | None = None  # None for a fixed clip
    deployed: bool = False
    users: int = 1
    cohort: int = 1
    epochs: int = 1
    rounds: int | None = None

    def __post_init__(self) -> None:
        one_of("adjacency", self.adjacency, ("replace", "add_remove"))
        one_of("sampling", self.sampling, ("epochs", "poisson"))
        probability("delta", self.delta)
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
