"""A strategy between two rounds, as one value."""

from dataclasses import dataclass, field

from torch import Tensor

from fedsim.strategies.roster import Seat


@dataclass(frozen=True)
class State:
    """All that is needed to go on, beside the ledger and the fixed weights. It holds no secret."""

    round: int = 0  # completed
    epoch: int = 0  # completed
    position: int = 0  # in this epoch's order
    seats: list[Seat] | None = None
    fixed: str | None = None  # the digest of the fixed weights
    weights: dict[str, Tensor] = field(default_factory=dict)
    optimizer: dict[str, Tensor] = field(default_factory=dict)
    clip: float | None = None  # of the next round
