"""Users' norms and their clipped sum, from the factors of their gradients.

The squared norm of Σₜ bₜ aₜᵀ is Σₜᵤ (aₜ·aᵤ)(bₜ·bᵤ), and the weighted sum over users is one product
(Bu, Wang, Zha and Karypis 2023). Both are in float64, which holds a product of two float32 exactly.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from fedsim.kernels import rows, sums
from fedsim.mechanisms.factors import Factors, Layout, Term, Updates

_DOUBT = 1e-7  # the share of a squared norm that may be rounding
_LARGEST = float(np.finfo(np.float32).max)
_SPARSE = 0.6  # the share of non-zero output gradients below which skipping the rest beats BLAS

Layers = Sequence[Sequence[Term]]


def of_users(layers: Layers, chosen: Any) -> Layers:
    return [[term[chosen] for term in terms] for terms in layers]


def measured(
    layout: Layout, layers: Layers, users: ndarray
) -> Iterator[tuple[ndarray, Updates | ndarray]]:
    """These users' updates with their norms. A layer is factors alone, or one array.

    Each norm includes a bound on its own rounding, so it is never too small. A user whose terms
    cancel so far that this shows, or whose update is not finite, is written out and comes alone.
    """
    squares, doubt = np.zeros((2, len(users)))
    with np.errstate(all="ignore"):
        for shape, terms in zip(layout, layers, strict=True):
            if terms:
                square, error = _square(shape, terms)
                squares += square
                doubt += error
        updates = Updates(layout, layers, np.sqrt(squares + doubt))
        sure = (doubt <= _DOUBT * squares) & (updates.norms <= _LARGEST)
    if sure.all():
        yield users, updates
        return
    if sure.any():
        yield users[sure], Updates(layout, of_users(layers, sure), updates.norms[sure])
    for row in np.flatnonzero(~sure):
        yield users[row : row + 1], updates[row : row + 1].written_out(range(len(layout)))


def _square(shape: tuple[int, ...], terms: Sequence[Term]) -> tuple[ndarray, ndarray | float]:
    """Each user's squared norm in one layer, and a bound on what cancellation may have cost it."""
    if not (factors := [term for term in terms if isinstance(term, Factors)]):
        return _norms(np.asarray(terms[0])) ** 2, 0.0
    count, first = sum(each.right.shape[1] for each in factors), factors[0]
    if len(factors) == 1 and first.left.ndim == 2:
        square, apart = sums.row_squares(first.left, first.right, shape[0])
    elif count == 1:
        return (_norms(first.left) * _norms(first.right)) ** 2, 0.0
    else:
        square, apart = np.zeros((2, len(first.right)))
        pairs = [(_double(each.left), _double(each.right)) for each in factors]
        for one, other in itertools.combinations_with_replacement(pairs, 2):
            products = _gram(one[0], other[0]) * (one[1] @ other[1].mT)
            square += (1 if one is other else 2) * products.sum(dim=(1, 2)).numpy()
            apart += products.diagonal(0, 1, 2).sum(dim=1).numpy() if one is other else 0
    # (Σₜ |aₜ||bₜ|)² is at most count * apart, and a term meets this many roundings on its way.
    return square, (sum(shape) + count**2) * 2.0**-52 * count * apart


def _norms(values: ndarray) -> ndarray:
    return rows.norms(values.reshape(len(values), -1))


def _double(values: ndarray) -> Tensor:
    return torch.from_numpy(values).double() if values.ndim == 3 else torch.from_numpy(values)


def _gram(one: Tensor, other: Tensor) -> Tensor:
    """(users, T, U): the inner products of two sides' vectors. A token stands for a one-hot one."""
    if one.ndim == other.ndim:
        return one @ other.mT if one.ndim == 3 else one[:, :, None] == other[:, None]
    if one.ndim == 2:
        return _gram(other, one).mT
    return one.gather(2, other[:, None].expand(-1, one.shape[1], -1))


def add_clipped(total: ndarray, updates: Updates | ndarray, clip: float) -> ndarray:
    """Add each update / max(`clip`, norm) to `total`. Returns the norms; NaN if not finite."""
    if isinstance(updates, ndarray):
        norms = _norms(updates)
        if not (finite := np.isfinite(norms)).all():
            updates, norms[~finite] = updates[finite], np.nan
        _add(total, updates, 1 / np.maximum(clip, norms[finite]))
        return norms
    weights, start = 1 / np.maximum(clip, updates.norms), 0
    for shape, terms in zip(updates.layout, updates.layers, strict=True):
        out = total[start : (start := start + math.prod(shape))].reshape(shape)
        for term in terms:
            _add(out, term, weights)
    return updates.norms


def _add(out: ndarray, term: Term, weights: ndarray) -> None:
    if isinstance(term, ndarray):
        ones = np.ones((len(term), 1), np.float32)
        sums.add_products(ones, weights, term.reshape(-1, out.size), out.reshape(1, -1))
    elif term.left.ndim == 2:
        sums.add_rows(term.left, term.right, weights, out)
    else:
        left, right = (side.reshape(-1, side.shape[2]) for side in (term.left, term.right))
        weights = weights.repeat(term.left.shape[1])
        if len(out) <= sums.NARROW or np.count_nonzero(left[:8]) < _SPARSE * left[:8].size:
            sums.add_products(left, weights, right, out)
        else:
            scaled = torch.from_numpy(left * weights[:, None])
            torch.from_numpy(out).addmm_(scaled.T, torch.from_numpy(right).double())
