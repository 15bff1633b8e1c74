"""Any object that keeps the library contract, as a `Mechanism`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import ndarray

from fedsim.errors import InputError
from fedsim.mechanisms.arguments import room_for_reports
from fedsim.mechanisms.ball import Ball, clipped
from fedsim.mechanisms.base import Mechanism
from fedsim.randomness import PrivateRandomness

_CONTRACT = (
    "encode", "aggregate", "decode", "valid", "expected_error", "report_bytes", "format",
    "fingerprint",
)  # fmt: skip


def _delegate(attribute: str, default: Any = None) -> Any:
    return property(lambda self: getattr(self.wrapped, attribute, default))


@dataclass(frozen=True, kw_only=True)
class Foreign(Mechanism):
    """Passes the contract's calls on to `wrapped`, and supplies the rest."""

    wrapped: Any

    encode, aggregate, decode, valid, expected_error = map(_delegate, _CONTRACT[:5])
    report_bytes, format, fingerprint = map(_delegate, _CONTRACT[5:])
    delta = _delegate("delta", 0.0)
    correlated = _delegate("correlated", False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if missing := [name for name in _CONTRACT if not hasattr(self.wrapped, name)]:
            raise InputError(
                f"{self.name} is no mechanism: it lacks {', '.join(missing)}. "
                "Subclass fedsim.Mechanism, as docs/extending.md shows."
            )

    @property
    def error(self) -> float:
        return float(self.wrapped.expected_error(1))

    def encode_clipped(
        self, updates: Any, clip: float, *, out: ndarray | None = None, **arguments: Any
    ) -> ndarray:
        reports = self.wrapped.encode(clipped(np.asarray(updates), clip).vectors(), **arguments)
        if out is None:
            return reports
        room_for_reports(out, len(reports), self.report_bytes)[:] = reports
        return out

    def randomize(self, ball: Ball, private: PrivateRandomness, round_seed: int) -> ndarray:
        return self.wrapped.encode(ball.vectors(), round_seed=round_seed)

    def reconstruct(self, reports: ndarray, round_seed: int) -> ndarray:
        return self.wrapped.decode(reports, round_seed=round_seed)

    def gather(self, reports: ndarray, round_seed: int) -> ndarray:
        return len(reports) * np.asarray(self.wrapped.aggregate(reports, round_seed=round_seed))
