"""Users' updates layer by layer, as the factors of their gradients.

One user's gradient of a weight matrix is Σₜ leftₜ rightₜᵀ, over T examples, tokens or positions.
Every mechanism's `encode_clipped` takes `Updates`. One that `takes_factors`, and was built with
their `layout`, never multiplies them out.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy import ndarray

from fedsim.checks import whole
from fedsim.errors import InputError

# The layers of a flat vector in order: (o, i) for a matrix by rows, and (size,) for a plain block.
Layout = tuple[tuple[int, ...], ...]


def layout_of(shapes: Iterable[Sequence[int]]) -> Layout:
    """The layout of parameters with these shapes. All axes after the first count as one."""
    try:
        sizes = [[whole("A size in layout", size, 0) for size in shape] for shape in shapes]
    except TypeError as error:
        raise InputError(f"layout must list shapes, as in [(10, 784), (10,)]: {error}.") from error
    return tuple((s[0], math.prod(s[1:])) if len(s) > 1 else (math.prod(s),) for s in sizes)


@dataclass(frozen=True, eq=False)
class Factors:
    """n matrices of o x i, each the sum of T outer products.

    For a linear layer, `left` holds the output gradients and `right` the inputs. For an embedding,
    `left` holds the tokens, each of which stands for a one-hot vector, and `right` the output
    gradients. A token outside 0 to o - 1 adds nothing.
    """

    left: ndarray  # (n, T, o) floats, or (n, T) integers
    right: ndarray  # (n, T, i) floats

    def __getitem__(self, users: slice) -> "Factors":
        return Factors(self.left[users], self.right[users])

    def fits(self, count: int, shape: tuple[int, ...]) -> bool:
        if len(shape) != 2 or self.right.ndim != 3:
            return False
        pairs = (count, self.right.shape[1])
        left = pairs if self.left.dtype.kind in "iu" else (*pairs, shape[0])
        return self.left.shape == left and self.right.shape == (*pairs, shape[1])

    def product(self, height: int) -> ndarray:
        """(n, o, i), where `height` is o."""
        if self.left.ndim == 3:
            left = self.left.transpose(0, 2, 1)
            return left * self.right if left.shape[2] == 1 else left @ self.right
        out = np.zeros((len(self.right), height, self.right.shape[2]), np.float32)
        users, places = np.nonzero((self.left >= 0) & (self.left < height))
        np.add.at(out, (users, self.left[users, places]), self.right[users, places])
        return out


Term = Factors | ndarray  # an array is written out: (n, ...), with as many values as its layer


@dataclass(frozen=True, eq=False)
class Updates:
    """n users' updates. Each layer is `scale` times the sum of its terms.

    A tied weight has several terms, and a layer without a gradient has none. A wrong norm costs
    accuracy, never privacy. An update whose norm or values are not finite counts as zero.
    """

    layout: Layout
    layers: Sequence[Sequence[Term]]
    norms: ndarray  # (n,) of the whole updates, `scale` included
    scale: float = 1.0

    def __post_init__(self) -> None:
        if len(self.layers) != len(self.layout) or self.norms.ndim != 1:
            raise InputError(
                "Updates need a list of terms for each layer, and a norm for each user."
            )
        for place, (shape, terms) in enumerate(zip(self.layout, self.layers, strict=True)):
            if not all(_fits(term, len(self), shape) for term in terms):
                raise InputError(f"A term of layer {place} is not {len(self)} users' {shape}.")

    def __len__(self) -> int:
        return len(self.norms)

    def __getitem__(self, users: slice) -> "Updates":
        layers = [[term[users] for term in terms] for terms in self.layers]
        return replace(self, layers=layers, norms=self.norms[users])

    def written_out(self, places: Iterable[int]) -> ndarray:
        """(n, their sizes' sum) float32: those layers side by side, without `scale`."""
        sizes = {place: math.prod(self.layout[place]) for place in places}
        out, start = np.zeros((len(self), sum(sizes.values())), np.float32), 0
        with np.errstate(all="ignore"):
            for place, size in sizes.items():
                for term in self.layers[place]:
                    block = (
                        term.product(self.layout[place][0]) if isinstance(term, Factors) else term
                    )
                    out[:, start : start + size] += block.reshape(len(self), size)
                start += size
        return out

    def __array__(self, dtype: Any = None, copy: Any = None) -> ndarray:
        """(n, dim) float32: the plain vectors."""
        out = self.written_out(range(len(self.layout)))
        out[~np.isfinite(self.norms)] = 0
        with np.errstate(all="ignore"):
            return np.multiply(out, self.scale, out)


def _fits(term: Term, count: int, shape: tuple[int, ...]) -> bool:
    if isinstance(term, Factors):
        return term.fits(count, shape)
    return term.shape[:1] == (count,) and math.prod(term.shape[1:]) == math.prod(shape)
