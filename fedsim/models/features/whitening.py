"""A whitening of image features that is fitted to random pen strokes, and so costs no privacy.

Each stroke is drawn twice, as if by two hands. The projection keeps the directions in which
different strokes differ much and two drawings of one stroke differ little: linear discriminant
analysis, with every stroke as its own class.
"""

from itertools import cycle, islice

import numpy as np
import torch
from torch import Tensor

STROKES = 3000
MAX_COMPONENTS = 300

_POINTS = 48
_WOBBLE = 0.02
_SHRINKAGE = 0.3


def _generator() -> np.random.RandomState:
    # NumPy promises that this stream, unlike a Generator's, never changes. Saved weights only
    # make sense on the features that they were trained on.
    return np.random.RandomState(0)


def draw_strokes(height: int, width: int) -> Tensor:
    """Images (2 STROKES, height, width) in [0, 1]. Images 2i and 2i + 1 show the same curve."""
    from scipy.interpolate import CubicSpline  # which is slow to load

    random = _generator()
    time = np.linspace(0, 1, _POINTS)
    splines = [
        CubicSpline(np.linspace(0, 1, knots), np.eye(knots), bc_type="natural")(time)
        for knots in (3, 4, 5, 6)
    ]
    shapes = [
        spline @ random.rand(spline.shape[1], 2) for spline in islice(cycle(splines), STROKES)
    ]
    curves = np.repeat(shapes, 2, axis=0)
    count = len(curves)
    waves = np.cos(np.pi * np.outer(time, np.arange(1, 6)))
    curves = _fit_unit_box(_fit_unit_box(curves) + waves @ random.normal(0, _WOBBLE, (count, 5, 2)))
    # The curve's height and width and the pen's radius, as shares of the image.
    boxes = np.stack([np.full(count, 0.625), random.uniform(0.2, 0.6, count)], axis=1)
    radii = random.uniform(0.025, 0.07, count) * min(height, width)
    points = (curves * boxes[:, None] + 0.5) * (height, width) - 0.5
    images = torch.empty(count, height, width)
    for image, path, radius in zip(images, torch.from_numpy(points).float(), radii, strict=True):
        down = (torch.arange(height) - path[:, :1]).square()
        across = (torch.arange(width) - path[:, 1:]).square()
        image[:] = radius + 0.5 - (down[:, :, None] + across[:, None]).amin(0).sqrt()
    return images.clamp_(0, 1)


def fit_whitening(features: Tensor) -> Tensor:
    """An affine map (F + 1, MAX_COMPONENTS), from features (2n, F) of paired images.

    The last row is the offset. The most telling component comes first.
    """
    mean = features.mean(0)
    centred = features - mean
    axes = _principal_axes(centred)
    scores = (centred @ axes).double()
    within = torch.cov((scores[::2] - scores[1::2]).T) / 2
    # Without shrinkage, directions that are quiet only in drawn strokes would dominate.
    variances, directions = torch.linalg.eigh(within)
    whiten = directions * (variances + _SHRINKAGE * variances.mean()).rsqrt()
    _, rising = torch.linalg.eigh(torch.cov((scores @ whiten).T))
    weights = axes @ (whiten @ rising.flip(1)).float()
    # An eigenvector's sign is the linear algebra library's choice. Make it ours.
    weights *= (_probes(len(weights), 1).T @ weights).sign()
    return torch.cat([weights, -mean[None] @ weights])


def _principal_axes(centred: Tensor) -> Tensor:
    """(F, MAX_COMPONENTS), by subspace iteration from a start that is the same everywhere."""
    basis = _probes(centred.shape[1], MAX_COMPONENTS + 50)
    for _ in range(2):
        basis = torch.linalg.qr(centred.T @ (centred @ basis)).Q
    _, rising = torch.linalg.eigh(torch.cov((centred @ basis).double().T))
    return basis @ rising[:, -MAX_COMPONENTS:].float()


def _probes(size: int, count: int) -> Tensor:
    return torch.from_numpy(_generator().standard_normal((size, count))).float()


def _fit_unit_box(curves: np.ndarray) -> np.ndarray:
    return (curves - curves.mean(axis=1, keepdims=True)) / np.ptp(curves, axis=1, keepdims=True)
