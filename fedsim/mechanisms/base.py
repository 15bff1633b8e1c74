"""What every mechanism offers, and the few methods that a new one must write."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy import ndarray

from fedsim.checks import real, whole
from fedsim.errors import InputError
from fedsim.kernels import rows as row_kernels
from fedsim.kernels import threads
from fedsim.limits import MAX_DIM, require_memory
from fedsim.mechanisms.arguments import (
    as_matrix,
    as_reports,
    as_users,
    for_kernels,
    room_for_reports,
)
from fedsim.mechanisms.ball import Ball, admitted, clipped
from fedsim.randomness import PrivateRandomness, derive

MIN_EPSILON, MAX_EPSILON = 1e-4, 500.0
IMPLAUSIBLE = 2.0**-61  # the chance that an honest report fails one of at most two checks
_BATCH_VALUES = 2**21


@dataclass(frozen=True, kw_only=True)
class Mechanism(ABC):
    """A local randomizer and its estimator: a frozen value, with no state between calls.

    A subclass is a frozen dataclass that writes `report_bytes`, `error`, `randomize` and
    `reconstruct`. Those get checked batches of rows, from several threads at once.
    """

    dim: int
    epsilon: float
    name: str = ""

    format: ClassVar[int] = 1  # the version of the report's layout
    private: ClassVar[bool] = True  # False for the controls, which ignore `epsilon`

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", self.name or type(self).__name__)
        object.__setattr__(self, "dim", whole("dim", self.dim, 1, MAX_DIM))
        epsilon = real("epsilon", self.epsilon, MIN_EPSILON, MAX_EPSILON)
        object.__setattr__(self, "epsilon", epsilon)

    @property
    @abstractmethod
    def report_bytes(self) -> int:
        """The length of every report."""

    @property
    @abstractmethod
    def error(self) -> float:
        """E|estimate - v|² from one report, for a dense unit vector v."""

    @abstractmethod
    def randomize(self, ball: Ball, private: PrivateRandomness, round_seed: int) -> ndarray:
        """(n, report_bytes) uint8. All noise comes from `private`; the server knows the seed."""

    @abstractmethod
    def reconstruct(self, reports: ndarray, round_seed: int) -> ndarray:
        """(n, dim) estimates from valid reports."""

    def plausible(self, reports: ndarray) -> ndarray:
        """(n,) bool: could an honest user have sent this? By default, if it decodes finitely."""
        with np.errstate(all="ignore"):
            return np.isfinite(self._estimates(reports, 0)).all(axis=1)

    def gather(self, reports: ndarray, round_seed: int) -> ndarray:
        """A sum over valid reports; by default, of `reconstruct`. Such sums can be added."""

        def add_up(batch: ndarray) -> ndarray:
            return row_kernels.column_sums(self._estimates(batch, round_seed))

        return sum_batches(add_up, reports, self._batch_rows)

    def finish(self, gathered: ndarray, round_seed: int) -> ndarray:
        """(dim,) the sum of the estimates, from `gather`. Here a shared transform is inverted."""
        return gathered

    @property
    def delta(self) -> float:
        """The δ of one report's (ε, δ) guarantee."""
        return 0.0

    @property
    def noise_multiplier(self) -> float | None:
        """For Gaussian noise, its standard deviation over the sensitivity, for composition."""
        return None

    @property
    def rho(self) -> float | None:
        """The ρ for which a report is ρ-zCDP, if it is calibrated so; it tightens composition."""
        return None

    @property
    def bias(self) -> float:
        """|E estimate - v| for a dense unit vector v, or a bound on it."""
        return 0.0

    @property
    def correlated(self) -> bool:
        """Whether a round's users share a transform, which the server then inverts once."""
        return False

    @property
    def takes_factors(self) -> bool:
        """Whether `encode_clipped` encodes `factors.Updates` without writing them out."""
        return False

    @property
    def cost(self) -> float:
        """Normal draws for one report, where they outgrow `dim`; else 0."""
        return 0.0

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the parameters. Reports decode only under the one that they were made by."""
        return derive("fingerprint", json.dumps(_parameters(self), default=repr))[:8].hex()

    @property
    def _batch_rows(self) -> int:
        return max(1, min(4096, _BATCH_VALUES // self.dim))

    def _in_batches(self, work: Callable[[slice], object], count: int) -> None:
        threads.run(work, count, self._batch_rows)

    def encode(
        self, vectors: Any, *, round_seed: int, seed: int | None = None, users: Any = None
    ) -> ndarray:
        """(n, dim) vectors in the unit ball to (n, report_bytes) uint8 reports.

        Without `seed`, noise comes from the operating system. With it, a row's noise depends on
        `seed`, `round_seed` and its id in `users` alone, and protects nobody who knows those.
        """
        matrix, rounding = as_matrix(vectors, self.dim)
        return self._encode(
            lambda rows: self._admit(matrix[rows], rounding, rows.start),
            len(matrix), round_seed, seed, users,
        )  # fmt: skip

    def encode_clipped(
        self,
        updates: Any,
        clip: float,
        *,
        round_seed: int,
        seed: int | None = None,
        users: Any = None,
        out: ndarray | None = None,
    ) -> ndarray:
        """`encode` update / clip, cut to norm 1. A row that is not finite counts as zero.

        `out`, contiguous (n, report_bytes) uint8, takes the reports in place of a new array.
        """
        matrix, _ = as_matrix(updates, self.dim)
        clip = real("clip", clip, 1e-30, 1e30)
        return self._encode(
            lambda rows: self._clip(matrix[rows], clip), len(matrix), round_seed, seed, users, out
        )

    def _clip(self, updates: ndarray, clip: float) -> Ball:
        return clipped(updates, clip)

    def _admit(self, vectors: ndarray, rounding: float, first_row: int) -> Ball:
        return admitted(vectors, rounding, first_row)

    def _encode(
        self, ball: Callable[[slice], Ball], count: int, round_seed: int, seed: Any, users: Any,
        out: ndarray | None = None, in_batches: Callable[..., None] | None = None,
    ) -> ndarray:  # fmt: skip
        round_seed, ids = whole("round_seed", round_seed, 0), as_users(users, count)
        if seed is None:
            private = PrivateRandomness.fresh(count)
        else:
            seed = whole("seed", seed, 0)
            private = PrivateRandomness.seeded(ids, seed, round_seed, self.fingerprint)
        reports = room_for_reports(out, count, self.report_bytes)
        (in_batches or self._in_batches)(
            lambda rows: self._write(ball(rows), private[rows], round_seed, reports[rows]), count
        )
        return reports

    def _write(self, ball: Ball, private: PrivateRandomness, round_seed: int, out: ndarray) -> None:
        batch = self.randomize(ball, private, round_seed)
        if batch.dtype != np.uint8 or batch.shape != out.shape:
            raise InputError(
                f"{self.name}.randomize gave {batch.dtype} of shape {batch.shape}, not uint8 "
                f"of shape {out.shape}. Check report_bytes; view floats as uint8."
            )
        out[:] = batch

    def valid(self, reports: Any) -> ndarray:
        """(n,) bool. An honest report is refused with probability below 2⁻⁶⁰."""
        matrix = as_reports(reports, self.report_bytes)
        decodes = type(self).plausible is Mechanism.plausible
        step = self._batch_rows if decodes else max(1, 2 * _BATCH_VALUES // self.report_bytes)
        verdicts = threads.each(lambda rows: self.plausible(matrix[rows]), len(matrix), step)
        return np.concatenate([np.empty(0, bool), *verdicts]).astype(bool)

    def _estimates(self, reports: ndarray, round_seed: int) -> ndarray:
        estimates = for_kernels(self.reconstruct(reports, round_seed))
        if estimates.shape != (wanted := (len(reports), self.dim)):
            raise InputError(f"{self.name}.reconstruct gave shape {estimates.shape}, not {wanted}.")
        return estimates

    def _require_valid(self, reports: Any) -> ndarray:
        matrix = as_reports(reports, self.report_bytes)
        if len(bad := np.flatnonzero(~self.valid(matrix))):
            raise InputError(
                f"Row {bad[0]} is no valid {self.name} report ({len(bad)} such rows in all). "
                "Keep only reports[mechanism.valid(reports)]."
            )
        return matrix

    def decode(self, reports: Any, *, round_seed: int) -> ndarray:
        """(n, dim) float32: each user's own estimate."""
        round_seed, matrix = whole("round_seed", round_seed, 0), self._require_valid(reports)
        what = f"Decoding {len(matrix):,} reports"
        require_memory(4 * len(matrix) * self.dim, what, "Use aggregate, or decode in parts.")
        estimates = np.empty((len(matrix), self.dim), np.float32)

        def fill(rows: slice) -> None:
            estimates[rows] = self._estimates(matrix[rows], round_seed)

        self._in_batches(fill, len(matrix))
        return estimates

    def aggregate(self, reports: Any, *, round_seed: int) -> ndarray:
        """(dim,) float64: the estimate of the users' mean."""
        round_seed, matrix = whole("round_seed", round_seed, 0), self._require_valid(reports)
        if not len(matrix):
            raise InputError("There is no mean of no reports. Pass at least one row.")
        total = self.finish(self.gather(matrix, round_seed), round_seed)
        return np.divide(total, len(matrix), dtype=np.float64)

    def expected_error(self, n: int = 1) -> float:
        """E|mean - true mean|² for n users who hold the same dense unit vector."""
        n = whole("n", n, 1)
        return self.error / n + (1 - 1 / n) * self.bias**2


def sum_batches(add_up: Callable[[ndarray], ndarray], reports: ndarray, step: int) -> ndarray:
    """The float64 sum of `add_up` over batches, in an order that no thread count changes."""
    parts = threads.each(lambda rows: add_up(reports[rows]), len(reports), step)
    result = next(parts).astype(np.float64, copy=False)
    for part in parts:
        result += part
    return result


def _parameters(value: Any) -> Any:
    if isinstance(value, ndarray):
        return value.tolist()
    if is_dataclass(value):
        return [(field.name, _parameters(getattr(value, field.name))) for field in fields(value)]
    return value
