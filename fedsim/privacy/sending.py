"""The users' half of a private sum: what a node sends for the vectors of its users."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy import ndarray

from fedsim.errors import InputError
from fedsim.kernels.rows import column_sums
from fedsim.limits import MAX_COHORT
from fedsim.mechanisms.arguments import read_only
from fedsim.mechanisms.ball import clipped, measure
from fedsim.mechanisms.base import Mechanism
from fedsim.privacy import clipping
from fedsim.privacy.masks import NodeKey
from fedsim.randomness import PrivateRandomness

# (mechanism, the (n, dim) vectors that hostile users hold, round seed) -> (n, report_bytes) uint8
Attack = Callable[[Mechanism, ndarray, int], ndarray]
NO_VOTES = np.empty((0, 1), np.uint8)


@dataclass(frozen=True)
class Round:
    """What every node is told of a round. `voting` is the chance that a user votes on the clip."""

    number: int
    seed: int
    clip: float
    voting: float = 0.0
    trust: str = "local"
    user_state: bool = True  # whether a vector may depend on its user's earlier rounds
    options: dict[str, Any] = field(default_factory=dict)  # the trust model's own


class Vectors(ABC):
    """The vectors of the users whom one node is asked for. They may be computed on demand.

    `ids` numbers those users across all nodes, so that no two share their seeded noise.
    """

    ids: ndarray

    @abstractmethod
    def in_batches(self, work: Callable[[slice, Any], None]) -> None:
        """Call `work`, perhaps from several threads, with slices of the users and their vectors."""

    def in_factors(self, work: Callable[[Any, Any], None]) -> None:
        """`in_batches` for a mechanism that `takes_factors`. The users may be an array of rows."""
        self.in_batches(work)

    def clipped_sum(self, clip: float) -> tuple[ndarray, ndarray]:
        """(dim,) float64: the sum of vector / max(`clip`, norm). And the vectors' norms."""
        parts, norms = [], np.empty(len(self.ids))

        def add(rows: slice, batch: ndarray) -> None:
            norms[rows] = measure(batch)[2]
            parts.append(column_sums(read_only(clipped(batch, clip).vectors())))

        self.in_batches(add)
        return np.sum(parts, axis=0), norms


@dataclass(frozen=True)
class Rows(Vectors):
    """Vectors that are written out, one in each row."""

    ids: ndarray
    matrix: ndarray

    def in_batches(self, work: Callable[[slice, Any], None]) -> None:
        work(slice(0, len(self.ids)), self.matrix)


class Reply(NamedTuple):
    """All that leaves a node in answer to one request."""

    rows: ndarray  # (n, bytes) uint8
    votes: ndarray  # (m, 1) uint8
    users: int  # how many of them it speaks for
    blank: int = 0  # vectors that were zero or not finite; only a simulation counts them


@dataclass(frozen=True)
class Hostile:
    """In a simulation, an evenly spread `share` of the users send what `attack` makes."""

    share: float
    attack: Attack

    def among(self, ids: ndarray) -> ndarray:
        return np.floor((ids + 1) * self.share) > np.floor(ids * self.share)

    def reports(self, mechanism: Mechanism, vectors: ndarray, round_seed: int) -> ndarray:
        reports = np.asarray(self.attack(mechanism, vectors, round_seed))
        shape = (len(vectors), mechanism.report_bytes)
        if reports.dtype != np.uint8 or reports.shape != shape:
            raise InputError(
                f"attack gave {reports.dtype} of shape {reports.shape}, not uint8 of shape "
                f"{shape}. Return one report for each vector, and view floats as uint8."
            )
        return reports


@dataclass(frozen=True)
class Sender:
    """One node in one round. It clips each user's vector, and sends one report for each.

    `seed` fixes the noise, which then protects nobody. A trust model whose nodes send something
    else has a subclass.
    """

    mechanism: Mechanism
    round: Round
    seed: int | None = None
    simulation: bool = False
    hostile: Hostile | None = None
    key: NodeKey | None = None
    agreed: str = ""  # a digest of what the node was told beside `round`

    every_node: ClassVar[bool] = False  # whether a round needs a reply from each, with users or not

    def shape(self, users: int) -> tuple[int, int]:
        """The most rows in a reply for this many users, and the bytes in each."""
        return users, int(self.mechanism.report_bytes)

    def most_users(self, size: int) -> int:
        """How many users one request may ask for, if its reply is to fit in `size` bytes."""
        return max(1, size // self.mechanism.report_bytes)

    def counted_bytes(self, reply: Reply) -> int:
        return reply.rows.nbytes + reply.votes.nbytes

    def send(self, vectors: Vectors, out: ndarray | None = None) -> Reply:
        """`out`, of `shape`, takes the rows. The reply's are `out` itself, or a part of them."""
        ids = vectors.ids
        reports = np.empty(self.shape(len(ids)), np.uint8) if out is None else out
        norms = self._encode(vectors, reports)
        voted, votes = self._votes(norms, ids)
        # A private vote has spent its user's whole ε.
        kept = reports[~voted] if self.mechanism.private and len(votes) else reports
        return Reply(kept, votes, len(ids), self._blank(norms))

    def _encode(self, vectors: Vectors, reports: ndarray) -> ndarray:
        """Write each user's report. Returns the vectors' norms, where anything needs them."""
        mechanism, told, ids = self.mechanism, self.round, vectors.ids
        norms = np.ones(len(ids))

        def encode(rows: slice | ndarray, batch: Any) -> None:
            out = reports[rows]
            mechanism.encode_clipped(
                batch, told.clip, round_seed=told.seed, seed=self.seed, users=ids[rows], out=out
            )
            if self.hostile and (theirs := self.hostile.among(ids[rows])).any():
                held = np.asarray(batch)[theirs]
                out[theirs] = self.hostile.reports(mechanism, held, told.seed)
            if not isinstance(rows, slice):
                reports[rows] = out
            if told.voting or self.simulation:
                norms[rows] = measure(batch)[2] if isinstance(batch, ndarray) else batch.norms

        (vectors.in_factors if mechanism.takes_factors else vectors.in_batches)(encode)
        return norms

    def _votes(self, norms: ndarray, ids: ndarray) -> tuple[ndarray, ndarray]:
        """Who votes on the clip, (n,) bool, and their votes."""
        if not self.round.voting:
            return np.zeros(len(ids), bool), NO_VOTES
        told, private = self.round, user_streams(ids, self.seed, self.round.seed)
        voted, votes = clipping.vote(self.mechanism, norms, told.clip, told.voting, private)
        return voted, votes[voted]

    def _blank(self, norms: ndarray) -> int:
        return int((~(norms > 0)).sum()) if self.simulation else 0


class SumSender(Sender):
    """Sends the sum of its users' clipped vectors, as one row of float64."""

    def shape(self, users: int) -> tuple[int, int]:
        return 1, 8 * self.mechanism.dim

    def most_users(self, size: int) -> int:
        return MAX_COHORT

    def counted_bytes(self, reply: Reply) -> int:
        """What the users would send if each were alone on a node."""
        return reply.users * self.mechanism.report_bytes + reply.votes.nbytes

    def send(self, vectors: Vectors, out: ndarray | None = None) -> Reply:
        row = np.empty(self.shape(1), np.uint8) if out is None else out
        total, norms = self._sum(vectors)
        row[0] = total.view(np.uint8)
        return Reply(row, self._votes(norms, vectors.ids)[1], len(norms), self._blank(norms))

    def _sum(self, vectors: Vectors) -> tuple[ndarray, ndarray]:
        mechanism, total = self.mechanism, np.zeros(self.mechanism.dim)
        if not len(vectors.ids):
            return total, np.empty(0)
        if self.hostile is None:
            return vectors.clipped_sum(self.round.clip)
        # The node itself is honest, and screens its users' reports.
        reports = np.empty(super().shape(len(vectors.ids)), np.uint8)
        norms = self._encode(vectors, reports)
        if len(valid := reports[mechanism.valid(reports)]):
            total = mechanism.gather(read_only(valid), self.round.seed)
        return total, norms


def user_streams(ids: ndarray, seed: int | None, round_seed: int) -> PrivateRandomness:
    """Each user's own randomness in a round, beside the mechanism's: for training and votes."""
    if seed is None:
        return PrivateRandomness.fresh(len(ids))
    return PrivateRandomness.seeded(ids, seed, round_seed, "local training")
