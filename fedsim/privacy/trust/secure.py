"""Secure aggregation: each node adds a share of the noise and masks its sum, so that the server can
open only the noisy total.

A node rotates its users' clipped sum, scales it, rounds it at random, adds discrete Gaussian noise,
and adds masks modulo 2^bits that cancel over the round's roster. The honest nodes' shares together
are ρ-zCDP (Kairouz, Liu and Steinke 2021).
"""

import json
import logging
import math
import secrets
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property, lru_cache
from typing import ClassVar

import numpy as np
from numpy import ndarray
from scipy import fft

from fedsim.checks import real, whole
from fedsim.errors import FedsimError, InputError
from fedsim.mechanisms.base import Mechanism
from fedsim.mechanisms.concentrated import epsilon_for
from fedsim.privacy.clipping import BLANK, Poll
from fedsim.privacy.masks import NodeKey, is_public_key
from fedsim.privacy.sending import NO_VOTES, Reply, Round, Rows, SumSender, Vectors
from fedsim.privacy.sums import Tally
from fedsim.privacy.terms import Terms
from fedsim.privacy.trust.central import LONGEST, Central
from fedsim.randomness import PrivateRandomness, derive, derive_int

VERSION = 1
_LEAST_SIGMA = 2  # below it, a sum of discrete Gaussians is far from being one
_SPARE_BITS = 128  # which every node sets to zero, to show whether the masks cancelled
_GUARD = 0.75  # of the signed range; an opened value beyond it has wrapped, or was about to
_REACH = 7  # deviations that the range has room for
_MOST_VOID = 3  # rounds in a row

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Encoding:
    """How a round's sums become masked integers. A node checks each value, and trusts none.

    One clip is `scale` integers. A vote on the clip is one more coordinate, of ±`vote` clips.
    """

    run: str
    roster: list[str]  # public keys
    bits: int
    scale: float
    sigma: float  # of each node's share of the noise
    vote: float

    def __post_init__(self) -> None:
        if type(self.bits) is not int or self.bits not in (16, 32):
            raise InputError(f"secure_bits must be 16 or 32, not {self.bits!r}.")
        keys = self.roster
        if not isinstance(keys, list) or not all(map(is_public_key, keys)):
            raise InputError("The roster must list public keys.")
        if len(keys) != len(set(keys)) or len(keys) < 2:
            raise InputError("The roster must list two or more keys, each once.")
        # Beyond 2^bits the steps between floats would vanish under the modulus.
        real("scale", self.scale, 1e-9, 2**self.bits)
        real("sigma", self.sigma, _LEAST_SIGMA, 2**self.bits)
        real("vote", self.vote, 0, 1)

    @property
    def kind(self) -> np.dtype:
        return np.dtype(f"<u{self.bits // 8}")

    def rho(self, dim: int, colluding: int, reach: int = 2) -> float:
        """What the opened sum costs a user who can move it by `reach` clips."""
        honest, length = len(self.roster) - colluding, _length(dim, self.vote)
        return _rho(reach, self.scale, self.sigma, honest, length, self.vote)


def _length(dim: int, vote: float) -> int:
    return fft.next_fast_len(dim + bool(vote), real=True)


def _rho(reach: int, scale: float, sigma: float, honest: int, length: int, vote: float) -> float:
    """Rounding moves each coordinate by less than 1. LONGEST allows for floating point."""
    sensitivity = reach * scale * math.hypot(LONGEST, vote) + math.sqrt(length)
    k = np.arange(1, honest)
    tau = 10 * float(np.exp(-2 * math.pi**2 * sigma**2 * k / (k + 1)).sum())
    return sensitivity**2 / (2 * honest * sigma**2) + tau * length


@lru_cache(1)
def _signs(round_seed: int, length: int) -> ndarray:
    """With these public signs before it, a cosine transform spreads any vector evenly."""
    return 1 - 2.0 * np.random.default_rng(derive_int("rotation", round_seed)).integers(
        2, size=length
    )


@dataclass(frozen=True)
class MaskingSender(SumSender):
    """Sends one row: the node's noisy sum, and the spare zeros, under its masks."""

    every_node = True

    @cached_property
    def encoding(self) -> Encoding:
        return Encoding(**self.round.options)

    @cached_property
    def context(self) -> bytes:
        """All that nodes must agree on. If they were told otherwise, the server gets noise."""
        told, mechanism = self.round, self.mechanism
        agreed = [told.number, told.seed, told.clip, told.voting, mechanism.dim, self.agreed]
        return derive("masks", VERSION, json.dumps([*agreed, asdict(self.encoding)]))

    def shape(self, users: int) -> tuple[int, int]:
        length = _length(self.mechanism.dim, self.encoding.vote)
        return 1, (length * self.encoding.bits + _SPARE_BITS) // 8

    def counted_bytes(self, reply: Reply) -> int:
        return reply.rows.nbytes

    def send(self, vectors: Vectors, out: ndarray | None = None) -> Reply:
        encoding, told, dim = self.encoding, self.round, self.mechanism.dim
        if self.key is None or self.key.public not in encoding.roster:
            raise InputError("The roster lacks this node's key.")
        place = np.array([encoding.roster.index(self.key.public)])
        private = PrivateRandomness.fresh(1)
        if self.seed is not None:
            private = PrivateRandomness.seeded(place, self.seed, told.seed, "share of the noise")
        values = np.zeros(_length(dim, encoding.vote))
        values[:dim], norms = self._sum(vectors)
        if encoding.vote:
            votes = self._votes(norms, vectors.ids)[1].astype(np.int64) - BLANK
            values[dim] = encoding.vote * votes.sum()
        values *= _signs(told.seed, len(values))
        values = fft.dct(values, norm="ortho", overwrite_x=True) * encoding.scale
        rounded = np.floor(values + private.uniforms("rounding", len(values))[0]).astype(np.int64)
        row = np.empty(self.shape(1), np.uint8) if out is None else out
        masked = row[0].view(encoding.kind)
        masked[: len(values)] = rounded + self._noise(private, len(values))
        masked[len(values) :] = 0
        self.key.mask(masked, encoding.roster, self.context)
        return Reply(row, NO_VOTES, len(norms), self._blank(norms))

    def _noise(self, private: PrivateRandomness, count: int) -> ndarray:
        return private.discrete_normals("noise", count, self.encoding.sigma)


class Colluder(MaskingSender):
    """For an audit: a node that tells the server its noise is as good as one that adds none."""

    def _noise(self, private: PrivateRandomness, count: int) -> ndarray:
        return np.zeros(count, np.int64)


class Secure(Central):
    """`multiplier` is the deviation of the honest nodes' noise together, over the clip."""

    trusted = "each node that does not collude"
    accountants: ClassVar = {
        "epochs": "Zero-concentrated privacy of the nodes' discrete Gaussian noise (Kairouz, Liu "
        "and Steinke 2021), if no more nodes than colluding side with the server"
    }
    sender = MaskingSender
    own_keys = ("nodes", "colluding", "secure_bits")

    def __init__(self, terms: Terms, mechanism: Mechanism) -> None:
        self._void, self._run, self._colluders = 0, secrets.token_hex(16), 0
        self.least_nodes = max(2, terms.colluding + 1)
        super().__init__(terms, mechanism)
        self._vote, self._unit = self._vote_and_scale(self.multiplier)
        if self._sigma(self.multiplier, terms.nodes) < _LEAST_SIGMA:
            raise InputError(
                f"At secure_bits={terms.secure_bits}, a node's share of noise_multiplier="
                f"{self.multiplier:g} is too fine for whole numbers. Raise the noise, or lower "
                "cohort or nodes" + (", or use secure_bits=32." if terms.secure_bits < 32 else ".")
            )

    @classmethod
    def check(cls, terms: Terms, mechanism: Mechanism | None) -> None:
        super().check(replace(terms, deployed=False), mechanism)
        if terms.secure_bits not in (16, 32):
            raise InputError(f"secure_bits must be 16 or 32, not {terms.secure_bits!r}.")
        whole("colluding", terms.colluding, 0)
        if terms.nodes < (least := max(2, terms.colluding + 1)):
            raise InputError(
                f"trust=secure with colluding={terms.colluding} needs {least} nodes or more, so "
                f"that one hides another, and there are {terms.nodes}. Raise nodes."
            )
        if terms.sampling != "epochs":
            raise InputError(
                "Under trust=secure the server names the users whom it asks, so a Poisson sample "
                "would be no secret. Use sampling=epochs."
            )
        if terms.noise_cohort is not None or terms.noise_multiplier == 0:
            raise InputError(
                "Under trust=secure the nodes add all of the noise. Leave out noise_cohort, and "
                "give a noise_multiplier above 0, or simulate with trust=central."
            )
        if terms.deployed and terms.adjacency != "replace":
            raise InputError(
                "A deployed node charges for adjacency=replace, since the server knows whom it "
                "asks, and so would refuse this run part-way. Leave out adjacency."
            )

    def _vote_and_scale(self, multiplier: float) -> tuple[float, float]:
        """The scale leaves room for equal updates, and for the noise of the smallest roster."""
        terms = self.terms
        vote = multiplier / (2 * count) if (count := self._split(multiplier)[1]) else 0.0
        aligned = terms.size * min(1, _REACH * math.sqrt(2 / _length(self.mechanism.dim, vote)))
        noise = _REACH * multiplier * math.sqrt(terms.colluding + 1)
        room = _GUARD * 2 ** (terms.secure_bits - 1)
        return vote, room / ((aligned + noise) * math.hypot(LONGEST, vote))

    def _sigma(self, multiplier: float, nodes: int) -> float:
        vote, scale = self._vote_and_scale(multiplier)
        honest = nodes - self.terms.colluding
        return multiplier * math.hypot(LONGEST, vote) * scale / math.sqrt(honest)

    def _epsilon(self, multiplier: float, participations: int) -> float:
        """The full roster costs the most, though by next to nothing."""
        terms, (vote, scale) = self.terms, self._vote_and_scale(multiplier)
        sigma, length = self._sigma(multiplier, terms.nodes), _length(self.mechanism.dim, vote)
        rho = _rho(self._reach, scale, sigma, terms.nodes - terms.colluding, length, vote)
        return epsilon_for(participations * rho, terms.delta) if participations else 0.0

    def _cure(self) -> str:
        return super()._cure() if self.terms.secure_bits == 32 else "Use secure_bits=32."

    @property
    def added_error(self) -> float:
        nodes = self.terms.nodes
        variance = nodes * (self._sigma(self.multiplier, nodes) ** 2 + 1 / 6) / self._unit**2
        return self.mechanism.dim * variance / self._expected

    @property
    def report_bytes(self) -> int:
        """Of a node's reply."""
        return (_length(self.mechanism.dim, self._vote) * self.terms.secure_bits + _SPARE_BITS) // 8

    def setting(self) -> str:
        terms, length = self.terms, _length(self.mechanism.dim, self._vote)
        words = f"in shares from {terms.nodes} nodes, of which {terms.colluding} may collude"
        if (rounding := 1 + math.sqrt(length) / (self._reach * self._unit)) > 1.1:
            words += f"; rounding to {terms.secure_bits} bits takes {rounding:.2g} times the noise"
        return f"{super().setting()}, {words}"

    def for_audit(self) -> "Secure":
        other = Secure(self.terms, self.mechanism)
        other._colluders = self.terms.colluding
        return other

    @cached_property
    def _keys(self) -> list[NodeKey]:
        """Of the nodes that `replies` plays."""
        return [NodeKey() for _ in range(self.terms.nodes)]

    def open(self, number: int, keys: Sequence[str] | None = None) -> tuple[Round, ndarray]:
        roster = [key.public for key in self._keys] if keys is None else list(keys)
        if len(roster) > self.terms.nodes:
            raise InputError(
                f"The sum is made for {self.terms.nodes} nodes, and {len(roster)} take part. Give "
                "their number as nodes."
            )
        sigma = self._sigma(self.multiplier, len(roster))
        encoding = Encoding(
            self._run, roster, self.terms.secure_bits, self._unit, sigma, self._vote
        )
        told, cohort = super().open(number)
        self._round, self._encoding = replace(told, options=asdict(encoding)), encoding
        return self._round, cohort

    def replies(self, told: Round, cohort: ndarray, vectors: ndarray) -> Iterator[Reply]:
        hosts = cohort * self.terms.nodes // self.terms.users
        for place, key in enumerate(self._keys):
            kind, own = Colluder if place < self._colluders else self.sender, cohort[hosts == place]
            yield kind(self.mechanism, told, self._seeds.private, key=key).send(
                Rows(own, vectors[own])
            )

    def screen(self, reply: Reply) -> Reply:
        """Any row may be an honest one, since it is uniform."""
        return reply

    def _added(self, batches: Iterator[ndarray], correlated: bool) -> ndarray:
        kind = self._encoding.kind
        total = np.zeros(self.report_bytes // kind.itemsize, kind)
        for row in batches:
            total += row[0].view(kind)
        return total

    def _release(
        self, tally: Tally, secret: PrivateRandomness
    ) -> tuple[ndarray | None, Poll | None]:
        assert tally.total is not None
        encoding, told, dim = self._encoding, self._round, self.mechanism.dim
        signed = tally.total.view(f"<i{encoding.kind.itemsize}").astype(np.float64)
        values, spare = np.split(signed, [_length(dim, encoding.vote)])
        if missing := len(encoding.roster) - tally.reports:
            return self._lose(f"{missing} of {len(encoding.roster)} nodes gave no valid reply")
        if spare.any():
            return self._make_void("the masks did not cancel, so the nodes disagree or one lies")
        if np.abs(values).max() > _GUARD * 2 ** (encoding.bits - 1):
            return self._make_void("the sum has left its range, so a node sends too much")
        self._void = 0
        if self._asked and not tally.users:
            return self._lose("no user who was asked has budget left on their node")
        values = fft.idct(values / encoding.scale, norm="ortho") * _signs(told.seed, len(values))
        poll = self._poll(values[dim] / encoding.vote / 2) if encoding.vote else None
        return values[:dim] * (told.clip / self._expected), poll

    def _lose(self, cause: str) -> tuple[None, None]:
        self.lost = cause
        log.warning("Round %d is lost, and stays paid for: %s.", self._round.number, cause)
        return None, None

    def _make_void(self, cause: str) -> tuple[None, None]:
        self._void += 1
        if self._void >= _MOST_VOID:
            raise FedsimError(
                f"{self._void} rounds in a row were void: {cause}. Check that all nodes run one "
                "release of fedsim, and continue. Or start a new run without any that you doubt."
            )
        return self._lose(cause)
