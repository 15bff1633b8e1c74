"""PrivUnitG in 16 bytes, by rejection sampling over seeds (Feldman and Talwar 2021)."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from fedsim.kernels import haar, threads
from fedsim.mechanisms import encoding
from fedsim.mechanisms.ball import Ball
from fedsim.mechanisms.privunit import PrivUnitG
from fedsim.mechanisms.spheres import blind_chance
from fedsim.randomness import SEED_BYTES, PrivateRandomness

_SHARED_VALUES = 2**20  # normal draws that are worth a thread


@dataclass(frozen=True, kw_only=True)
class CompressedPrivUnitG(PrivUnitG):
    """Sends a seed that expands to a PrivUnitG draw.

    Private against a server that cannot tell ChaCha20 from random. The number of tries is not sent.
    """

    report_bytes = SEED_BYTES

    @property
    def tries(self) -> float:
        return math.exp(self.epsilon) * blind_chance(self.epsilon, self.cap.mass)

    @property
    def cost(self) -> float:
        return self.tries * max(self.dim, 256)  # normals are made 256 at a time

    def randomize(self, ball: Ball, private: PrivateRandomness, round_seed: int) -> ndarray:
        directions = ball.directions(private)
        reports = np.empty((len(directions), SEED_BYTES), np.uint8)
        waiting, batch = np.arange(len(directions)), min(256, math.ceil(self.tries))
        for attempt in itertools.count():
            streams = private[waiting]
            seeds = streams.seeds(f"tries {attempt}", batch).reshape(-1, batch, SEED_BYTES)
            free = streams.uniforms(f"tries {attempt}", batch) < math.exp(-self.epsilon)
            accepted = self._first_accepted(directions[waiting], seeds.view(np.uint32), free)
            done = accepted >= 0
            reports[waiting[done]] = seeds[done, accepted[done]]
            if not len(waiting := waiting[~done]):
                break
        return reports

    def _first_accepted(self, directions: ndarray, seeds: ndarray, free: ndarray) -> ndarray:
        """(n,) places among the tries, or -1. A lone user's long tries are shared among threads."""

        def search(span: slice) -> ndarray:
            some = (np.ascontiguousarray(tries[:, span]) for tries in (seeds, free))
            found = haar.first_accepted(directions, self.cap.threshold, *some)
            return np.where(found < 0, -1, found + span.start)

        count = free.shape[1]
        step = count if len(directions) > 1 else max(1, _SHARED_VALUES // self.dim)
        for found in threads.each(search, count, step):
            if found[0] >= 0:
                break
        return found

    def reconstruct(self, reports: ndarray, round_seed: int) -> ndarray:
        out = np.zeros((len(reports), self.dim), np.float32)
        scale = np.full((len(reports), 1), 1 / self.cap.mean, np.float32)
        haar.gaussian_lift(scale, encoding.seeds_of(reports), False, out)
        return out

    def plausible(self, reports: ndarray) -> ndarray:
        return np.ones(len(reports), bool)
