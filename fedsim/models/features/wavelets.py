"""The fixed features of `encoder=scattering`.

Each row depends on its own image and on constants alone, never on another user's data. A user
could compute it on their device, so it costs no privacy.
"""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from fedsim.checks import one_of, whole
from fedsim.data import cache_folder
from fedsim.data.rows import Rows
from fedsim.data.schema import Schema
from fedsim.errors import InputError
from fedsim.limits import require_memory
from fedsim.models.features import whitening
from fedsim.models.features.cache import cached
from fedsim.models.features.encoder import Encoder, in_batches
from fedsim.models.features.reduction import Reduction
from fedsim.models.features.scattering import Scattering, output_shape

GROUPS = 27

_PIXELS_PER_BATCH = 256 * 28 * 28
_LARGEST = 9e11  # a little below the pixels that the transform accepts
_TINY = 1e-12


@dataclass(frozen=True)
class Options:
    deskew: bool = False
    components: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.deskew, bool):
            raise InputError(f"model.features.deskew must be true or false, not {self.deskew!r}.")
        if self.components is not None:
            whole("model.features.components", self.components, 1, whitening.MAX_COMPONENTS)


class ScatteringEncoder(Encoder):
    takes = ("deskew", "components")
    whiten = 0.75  # a few smooth components hold most of the variance

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._options = Options(**self.options)

    def check(self, schema: Schema, x: Rows, text: np.ndarray | None) -> None:
        _checked(x[:])

    def encode(self, schema: Schema, x: Rows, text: np.ndarray | None, *, keep: bool) -> Rows:
        require_memory(4 * math.prod(x.shape), "The images", "Lower data.size.")
        images = x[:]
        if images.size and not -_LARGEST <= images.min() <= images.max() <= _LARGEST:
            images = np.nan_to_num(images).clip(-_LARGEST, _LARGEST)
        return _scatter(images, self._options, cache_folder() / "features", keep=keep)

    def traceable(self, height: int, width: int) -> Callable[[Tensor], Tensor]:
        """`encode` for one image, as a function of torch's."""
        transform = _transform(height, width, self._options, cache_folder() / "features")

        def features(image: Tensor) -> Tensor:
            found = transform(image.clamp(-_LARGEST, _LARGEST).view(1, -1, height, width))
            kept = self._options.components
            return found.view(1, -1, whitening.MAX_COMPONENTS)[:, :, :kept] if kept else found

        return features


def scattering_features(images: np.ndarray, *, cache: Path, **options: Any) -> np.ndarray:
    """Features (n, F) in float32 of images (n, C, H, W) or (n, H, W), kept in the folder `cache`.

    By default they are the group-normalised scattering coefficients of Tramèr and Boneh (2021),
    and F = 81 C (H // 4) (W // 4). The options, in the order in which they act:

    deskew: centre each image and shear it upright, by its own moments.
    components: whiten with statistics of synthetic strokes, and keep this many features a channel.
    norm: rescale each row to this Euclidean length.
    """
    for name in options:
        one_of("feature option", name, (*ScatteringEncoder.takes, "norm"))
    length = Reduction(norm=options.pop("norm", None))
    features = _scatter(images, Options(**options), cache, keep=True)
    return length.apply(features, {}, in_place=True)[:]


def _scatter(images: np.ndarray, chosen: Options, cache: Path, *, keep: bool) -> np.ndarray:
    """Without `keep`, nothing that derives from the images is written to `cache`."""
    images = _checked(images)
    count, channels, height, width = images.shape
    coefficients = math.prod(output_shape(channels, height, width))
    size = channels * whitening.MAX_COMPONENTS if chosen.components else coefficients
    if count == 0:
        return np.empty((0, channels * chosen.components if chosen.components else size), "f4")
    require_memory(
        4 * count * size,
        f"Holding {size:,} features for each of {count:,} images",
        "Use fewer or smaller images, or set model.features.components=100.",
    )

    def compute() -> np.ndarray:
        transform = _transform(height, width, chosen, cache)
        return _in_batches(transform, images, size, "Scattering features")

    # Components are chosen afterwards, so that a sweep shares one file.
    digest = hashlib.sha256(images.data).hexdigest()
    key = [digest, images.shape, chosen.deskew, bool(chosen.components)]
    features = cached(cache, "features", key, (count, size), compute) if keep else compute()
    if chosen.components:
        kept = features.reshape(count, channels, -1)[:, :, : chosen.components]
        features = kept.copy().reshape(count, -1)
    return features


def _transform(height: int, width: int, chosen: Options, cache: Path) -> Callable[[Tensor], Tensor]:
    """From images (n, C, H, W) to their coefficients, or to all their components."""
    transform = partial(_coefficients, Scattering(height, width), chosen)
    if not chosen.components:
        return transform
    return partial(_whitened, transform, _whitening(transform, height, width, chosen, cache))


def deskew(images: Tensor) -> Tensor:
    """Move the centre of mass of images (n, C, H, W) ≥ 0 to the middle, and remove their slant."""
    height, width = images.shape[2:]
    mass = images.sum(1) / images.sum((1, 2, 3)).clamp_min(_TINY)[:, None, None]
    # Pixel centres, on a scale from −1 to 1.
    y, x = ((2 * torch.arange(side) + 1) / side - 1 for side in (height, width))
    mean_y, mean_x = mass.sum(2) @ y, mass.sum(1) @ x
    dy, dx = y - mean_y[:, None], x - mean_x[:, None]
    covariance = (mass * dy[:, :, None] * dx[:, None]).sum((1, 2))
    # The constant keeps a horizontal line, whose slant is undefined, as it is.
    slant = covariance / ((mass.sum(2) * dy**2).sum(1) + 1e-3)
    source = torch.eye(2, 3).repeat(len(images), 1, 1)
    source[:, 0, 1], source[:, 0, 2], source[:, 1, 2] = slant, mean_x, mean_y
    grid = functional.affine_grid(source, list(images.shape), align_corners=False)
    return functional.grid_sample(images, grid, mode="bicubic", align_corners=False)


def _coefficients(scattering: Scattering, options: Options, images: Tensor) -> Tensor:
    if options.deskew or options.components:
        # Both take ink on a background of zero, however the data set was standardised.
        images = images - images.amin((1, 2, 3), keepdim=True)
        images = images / images.amax((1, 2, 3), keepdim=True).clamp_min(_TINY)
    if options.deskew:
        images = deskew(images)
    return functional.group_norm(scattering(images), GROUPS).flatten(1)


def _whitened(transform: Callable[[Tensor], Tensor], affine: Tensor, images: Tensor) -> Tensor:
    planes = images.flatten(0, 1)[:, None]
    return torch.addmm(affine[-1], transform(planes), affine[:-1]).view(len(images), -1)


def _whitening(
    transform: Callable[[Tensor], Tensor], height: int, width: int, options: Options, cache: Path
) -> Tensor:
    """The affine map from one channel's coefficients to all its components."""
    size, most = math.prod(output_shape(1, height, width)), whitening.MAX_COMPONENTS

    def compute() -> np.ndarray:
        require_memory(
            3 * 4 * 2 * whitening.STROKES * size,
            f"Whitening features of {height} × {width} images",
            "Use smaller images, or set model.features.components=null.",
        )
        strokes = whitening.draw_strokes(height, width)[:, None].numpy()
        features = _in_batches(transform, strokes, size, "Synthetic strokes")
        return whitening.fit_whitening(torch.from_numpy(features)).numpy()

    affine = cached(cache, "whitening", [height, width, options.deskew], (size + 1, most), compute)
    return torch.from_numpy(affine)


def _in_batches(
    transform: Callable[[Tensor], Tensor], images: np.ndarray, size: int, title: str
) -> np.ndarray:
    return in_batches(transform, images, max(1, _PIXELS_PER_BATCH // images[0].size), size, title)


def _checked(images: np.ndarray) -> np.ndarray:
    images = np.asarray(images)
    if images.ndim not in (3, 4) or images.dtype.kind not in "buif":
        raise InputError(
            "Scattering features need images: numbers of shape (n, height, width) or (n, channels, "
            f"height, width), not {images.dtype} of shape {images.shape}. Reshape the data, or "
            "choose another model."
        )
    # Beyond this, the squares in the modulus and the group norm overflow float32.
    if images.size and not -1e12 <= float(images.min()) <= float(images.max()) <= 1e12:
        raise InputError(
            "Scattering features need finite pixels between -1e12 and 1e12. Rescale the images, "
            "and replace any NaN or infinity."
        )
    return np.ascontiguousarray(images[:, None] if images.ndim == 3 else images, np.float32)
