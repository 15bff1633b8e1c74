"""ProjUnit with a transform that is a Kronecker product in each layer.

An entry of a transformed outer product is a product of entries of the transformed factors. So a
report needs no gradient to be written out. Privacy rests on the inner mechanism alone.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np
from numpy import ndarray

from fedsim.checks import real
from fedsim.kernels import hadamard, kronecker, threads
from fedsim.mechanisms.arguments import for_kernels
from fedsim.mechanisms.ball import Ball, radii_of
from fedsim.mechanisms.factors import Factors, Layout, Term, Updates
from fedsim.mechanisms.projections import Projection
from fedsim.mechanisms.projunit import ProjUnit
from fedsim.mechanisms.spheres import mean_length
from fedsim.randomness import shared_seeds

_LEAST = 4  # A matrix of fewer than 4k values is quicker to write out than to sample.
_FEW_PAIRS = 3
_FACTORED_USERS = 128


class Piece(NamedTuple):
    """A matrix with a transform of its own: one layer, or all small and plain ones as one row."""

    places: tuple[int, ...]  # in the layout
    shape: tuple[int, int]

    @property
    def size(self) -> int:
        return hadamard.padded(self.shape[0]) * hadamard.padded(self.shape[1])


@dataclass(frozen=True)
class Kronecker(Projection):
    """Each piece adds k entries of its transform, with random signs, into the same k values.

    The round's seed gives the signs of both sides of a piece, and a report's seed its entries.
    """

    layout: Layout

    shared: ClassVar[bool] = True
    cost = 0.0

    def stands_alone(self, shape: tuple[int, ...]) -> bool:
        return len(shape) == 2 and math.prod(shape) >= _LEAST * self.k

    @cached_property
    def pieces(self) -> list[Piece]:
        pieces, rest = [], []
        for place, shape in enumerate(self.layout):
            if self.stands_alone(shape):
                pieces.append(Piece((place,), (shape[0], shape[1])))
            else:
                rest.append(place)
        width = sum(math.prod(self.layout[place]) for place in rest)
        return [*pieces, Piece(tuple(rest), (1, width))] if width else pieces

    @cached_property
    def _columns(self) -> list[slice]:
        """Where each layer lies in the flat vector."""
        return _stretches(map(math.prod, self.layout))

    @cached_property
    def _entries(self) -> list[slice]:
        """Where each piece lies in what `gather` gives."""
        return _stretches(piece.size for piece in self.pieces)

    @property
    def gather_rows(self) -> int:
        return max(300, self._entries[-1].stop // self.k)

    @property
    def mean_length(self) -> float:
        return mean_length(self.k) / math.sqrt(self.k)

    @property
    def stretch(self) -> float:
        """A piece sees the others' entries as noise, and its own as `Hadamard` does."""
        total = 0.0
        for piece in self.pieces:
            count, ratio = math.prod(piece.shape), piece.size / self.k
            own = ratio + 1 / (3 * ratio) if ratio >= kronecker.SHORT else max(ratio, 1)
            share = count / self.dim
            total += share * (1 + (own - 1) * count / piece.size) + (1 - share) * count / self.k
        return total

    def _flips(self, index: int, seed: ndarray) -> kronecker.Flips:
        height, width = self.pieces[index].shape
        return hadamard.signs(seed, 2 * index, 0, height), hadamard.signs(
            seed, 2 * index + 1, 0, width
        )

    def project(self, rows: ndarray | Updates, seeds: ndarray, round_seed: int) -> ndarray:
        """`Updates` give the projection of their directions, which keeps it within float32."""
        out, shared = np.zeros((len(rows), self.k), np.float32), shared_seeds(round_seed)[0]
        scales = np.full(len(rows), 1 / math.sqrt(self.k), np.float32)
        if isinstance(rows, Updates):
            with np.errstate(all="ignore"):
                scales *= np.clip(abs(rows.scale) / rows.norms, 1e-30, 1e30) * np.sign(rows.scale)
        for index, piece in enumerate(self.pieces):
            common = (scales, self._flips(index, shared), seeds, index, out)
            for add, *arguments in self._sources(rows, piece):
                add(*arguments, *common)
        return out

    def _sources(self, rows: ndarray | Updates, piece: Piece) -> Iterator[tuple[Any, ...]]:
        """Each kernel that samples a term of the piece, with its own arguments."""
        block = hadamard.block_size(piece.size, self.k)
        terms: list[Term] = []
        if isinstance(rows, Updates):
            whole = self.stands_alone(self.layout[piece.places[0]])
            terms += rows.layers[piece.places[0]] if whole else [rows.written_out(piece.places)]
        elif len(piece.places) > 1:
            terms += [np.hstack([rows[:, self._columns[place]] for place in piece.places])]
        else:
            first = self._columns[piece.places[0]].start
            yield kronecker.of_matrices, rows, first, piece.shape, block
        for term in terms:
            if not isinstance(term, Factors):
                matrices = for_kernels(term).reshape(len(term), -1)
                yield kronecker.of_matrices, matrices, 0, piece.shape, block
            elif term.left.ndim == 2:
                tokens = for_kernels(term.left, np.int64)
                yield kronecker.of_tokens, tokens, for_kernels(term.right), piece.shape[0]
            else:
                few = term.left.shape[1] <= _FEW_PAIRS
                add = kronecker.of_few_pairs if few else kronecker.of_many_pairs
                yield add, for_kernels(term.left), for_kernels(term.right)

    def _each_piece(self, work: Callable[[int], None]) -> None:
        """Large pieces get a thread each."""
        count = len(self.pieces)
        step = 1 if self.dim > 2**18 else count
        list(threads.each(lambda some: list(map(work, range(count)[some])), count, step))

    def gather(self, values: ndarray, seeds: ndarray, round_seed: int) -> ndarray:
        out = np.zeros(self._entries[-1].stop, np.float32)
        self._each_piece(lambda i: kronecker.scatter(values, seeds, i, out[self._entries[i]]))
        return out

    def finish(self, gathered: ndarray, round_seed: int) -> ndarray:
        out, shared = np.empty(self.dim, np.float32), shared_seeds(round_seed)[0]
        scale = np.float32(1 / math.sqrt(self.k))

        def restore(index: int) -> None:
            places, shape = self.pieces[index]
            parts = [out[self._columns[place]] for place in places]
            joined = parts[0] if len(parts) == 1 else np.empty(shape[1], np.float32)
            flips = self._flips(index, shared)
            kronecker.restore(gathered[self._entries[index]], scale, flips, joined.reshape(shape))
            for part, span in zip(parts, _stretches(map(len, parts)), strict=True):
                part[:] = joined[span]

        self._each_piece(restore)
        return out

    def lift(self, values: ndarray, seeds: ndarray, round_seed: int) -> ndarray:
        each = (self.gather(values[i : i + 1], seeds[i : i + 1], 0) for i in range(len(values)))
        return np.stack([self.finish(gathered, round_seed) for gathered in each])


def _stretches(lengths: Iterator[int]) -> list[slice]:
    ends = list(accumulate(lengths))
    return list(map(slice, [0, *ends], ends))


@dataclass(frozen=True, kw_only=True)
class KroneckerProjUnit(ProjUnit):
    """Gives the same reports for `Updates` as for their vectors, up to rounding."""

    projection: Kronecker

    @property
    def takes_factors(self) -> bool:
        return any(map(self.projection.stands_alone, self.projection.layout))

    def encode_clipped(
        self, updates: Any, clip: float, *, round_seed: int, seed: int | None = None,
        users: Any = None, out: ndarray | None = None,
    ) -> ndarray:  # fmt: skip
        if not isinstance(updates, Updates) or updates.layout != self.projection.layout:
            return super().encode_clipped(
                updates, clip, round_seed=round_seed, seed=seed, users=users, out=out
            )
        radii = radii_of(updates.norms, real("clip", clip, 1e-30, 1e30))

        def ball(users: slice) -> Ball:
            return Ball(cast(ndarray, updates[users]), np.ones_like(radii[users]), radii[users])

        batches = partial(threads.run, most=_FACTORED_USERS)
        return self._encode(ball, len(updates), round_seed, seed, users, out, batches)

    def _project(self, ball: Ball, seeds: ndarray, round_seed: int) -> ndarray:
        projected = super()._project(ball, seeds, round_seed)
        projected[ball.radius == 0] = 0  # one direction for the zero vector, whatever its form
        return projected
