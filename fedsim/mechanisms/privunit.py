"""PrivUnit (Bhowmick et al. 2018) and PrivUnitG (Asi, Feldman and Talwar 2022).

Both make outputs in a cap around the input e^ε times likelier than the rest. They draw that law as
a mixture: with `blind_chance` from the whole law, whatever the input, and otherwise from the cap.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy import ndarray
from scipy import special

from fedsim.kernels.rows import combine_on_grid, dots
from fedsim.mechanisms.ball import Ball
from fedsim.mechanisms.base import IMPLAUSIBLE
from fedsim.mechanisms.plain import GRID_SLACK, PlainMechanism, draw_noise, grid_step
from fedsim.mechanisms.spheres import blind_chance, implausible_length
from fedsim.randomness import PrivateRandomness


def _argmin(function: Callable[[ndarray], ndarray], low: float, high: float) -> float:
    """The minimum of a function with one valley, by ever finer grids."""
    for _ in range(9):
        grid = np.linspace(low, high, 33)
        best = int(np.argmin(function(grid)))
        low, high = grid[max(best - 1, 0)], grid[min(best + 1, 32)]
    return float(grid[best])


def _log_lift(epsilon: float, log_cap: ndarray | float) -> ndarray:
    """ln(p / (1 - q) - (1 - p) / q), where the cap has mass 1 - q and is drawn with chance p."""
    log_odds = math.log(math.expm1(epsilon))
    return log_odds - np.logaddexp(0, log_cap + log_odds)


@dataclass(frozen=True)
class GaussianCap:
    """The event ⟨g, v⟩ ≥ threshold, for standard normal g."""

    threshold: float
    mass: float
    mean: float  # E⟨g, v⟩ under the mechanism's law

    @staticmethod
    @lru_cache(maxsize=256)
    def optimal(dim: int, epsilon: float) -> "GaussianCap":
        def mean(t: ndarray) -> ndarray:
            log_density = -t * t / 2 - math.log(2 * math.pi) / 2
            return np.exp(log_density + _log_lift(epsilon, special.log_ndtr(-t)))

        t = _argmin(lambda t: (dim + t * mean(t)) / mean(t) ** 2, 0, math.sqrt(2 * epsilon) + 1)
        return GaussianCap(t, float(special.ndtr(-t)), float(mean(np.array(t))))


@dataclass(frozen=True, kw_only=True)
class PrivUnitG(PlainMechanism):
    """Standard normals whose component along the input is tilted upwards. Unbiased."""

    @property
    def cap(self) -> GaussianCap:
        return GaussianCap.optimal(self.dim, self.epsilon)

    @property
    def moments(self) -> tuple[float, float]:
        """(a, b) such that the estimate's second moment is a·I + b·vvᵀ."""
        return 1 / self.cap.mean**2, self.cap.threshold / self.cap.mean

    @property
    def error(self) -> float:
        isotropic, aligned = self.moments
        return self.dim * isotropic + aligned - 1

    @cached_property
    def norm_limit(self) -> float:
        along = special.ndtri(self.cap.mass * IMPLAUSIBLE)
        return GRID_SLACK * math.hypot(along, implausible_length(self.dim)) / self.cap.mean

    def draw(self, ball: Ball, private: PrivateRandomness) -> tuple[ndarray, ...]:
        """(n, d) float32 estimates, and (n,) bool: which of them ignored the input, a secret."""
        cap, unit = self.cap, ball.signed_unit(private)
        noise, loss = draw_noise(private, self.dim, self.epsilon)
        coin, depth = private.uniforms("cap", 2).T
        blind = coin < blind_chance(self.epsilon, cap.mass * math.exp(-loss))
        shift = -special.ndtri(cap.mass * (1 - depth)) - unit * dots(ball.rows, noise)
        shift[blind] = 0
        scale, step = np.full(len(noise), 1 / cap.mean), grid_step(1 / cap.mean)
        return combine_on_grid(scale * shift * unit, ball.rows, scale, noise, step), blind

    def randomize(self, ball: Ball, private: PrivateRandomness, round_seed: int) -> ndarray:
        return self.draw(ball, private)[0].view(np.uint8)


@dataclass(frozen=True, kw_only=True)
class PrivUnit(PlainMechanism):
    """A point of the sphere, likelier in a cap around the input. Unbiased, and optimal."""

    @cached_property
    def _cap(self) -> tuple[float, float]:
        """The cap's share of the sphere, and E⟨V, v⟩."""
        if self.dim == 1:
            return 0.5, math.tanh(self.epsilon / 2)
        a = (self.dim - 1) / 2

        def log_mean(log_cap: ndarray) -> ndarray:
            # (1 - ⟨V, v⟩) / 2 is Beta(a, a) on the sphere; the floor keeps it from underflow.
            x = np.maximum(special.betaincinv(a, a, np.exp(log_cap)), 1e-300)
            log_sine = np.where(x < 0.25, np.log(4 * x * (1 - x)), np.log1p(-((1 - 2 * x) ** 2)))
            log_area = math.log(2 * a * math.sqrt(math.pi) / special.poch(a, 0.5))
            return a * log_sine - log_area + _log_lift(self.epsilon, log_cap)

        # Where the cap is thinner than float32 resolves, a thinner one would gain nothing.
        thinnest = math.log(max(special.betainc(a, a, 1e-12), math.exp(-self.epsilon - 2)))
        with np.errstate(divide="ignore"):
            log_cap = _argmin(lambda c: -log_mean(c), thinnest, math.log(0.5))
            return math.exp(log_cap), min(1.0, math.exp(log_mean(np.array(log_cap))))

    @property
    def error(self) -> float:
        return 1 / self._cap[1] ** 2 - 1

    @property
    def norm_limit(self) -> float:
        return GRID_SLACK / self._cap[1]

    def randomize(self, ball: Ball, private: PrivateRandomness, round_seed: int) -> ndarray:
        mass, mean = self._cap
        unit = ball.signed_unit(private)
        noise, loss = draw_noise(private, self.dim, self.epsilon)
        coin, depth = private.uniforms("cap", 2).T
        blind = coin < blind_chance(self.epsilon, mass * math.exp(-loss))
        if self.dim == 1:
            side = np.where(blind, noise[:, 0], unit * ball.rows[:, 0])
            return np.copysign(1 / mean, side).astype(np.float32)[:, None].view(np.uint8)
        along = np.where(blind, 0, unit * dots(ball.rows, noise))
        across, lengths = ball.across(noise, along * unit)
        a = (self.dim - 1) / 2
        x = special.betaincinv(a, a, mass * (1 - depth))
        cosine, sine = np.where(blind, 0, 1 - 2 * x), np.where(blind, 1, 2 * np.sqrt(x * (1 - x)))
        sine /= lengths
        step = grid_step(1 / mean / math.sqrt(self.dim))
        return combine_on_grid(cosine * unit / mean, ball.rows, sine / mean, across, step).view(
            np.uint8
        )
