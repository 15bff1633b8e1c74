"""A strategy between two rounds, as one value."""

from dataclasses import dataclass, field

from torch import Tensor

from fedsim.privacy.sums import SumState
from fedsim.strategies.roster import Member


@dataclass(frozen=True)
class State(SumState):
    """All that is needed to go on, beside the ledger and the fixed weights. It holds no secret."""

    members: list[Member] | None = None
    fixed: str | None = None  # the digest of the fixed weights
    weights: dict[str, Tensor] = field(default_factory=dict)
    optimizer: dict[str, Tensor] = field(default_factory=dict)
