"""`encoder=scattering`."""

import math

import numpy as np
from numpy import ndarray

from fedsim.data import cache_folder
from fedsim.data.rows import Rows
from fedsim.data.schema import Schema
from fedsim.limits import require_memory
from fedsim.models.features.encoder import Encoder, Request

_LARGEST = 9e11  # a little below what the transform accepts


class ScatteringEncoder(Encoder):
    whiten = 0.75  # a few smooth components hold most of the variance

    def __init__(self, request: Request) -> None:
        from fedsim.models.features.wavelets import Options  # which loads SciPy

        super().__init__(request)
        request.only(("deskew", "components"))
        self._options = Options(**request.options)

    def check(self, schema: Schema, x: Rows, text: ndarray | None) -> None:
        from fedsim.models.features.wavelets import checked_images

        checked_images(x[:])

    def encode(self, schema: Schema, x: Rows, text: ndarray | None, *, keep: bool) -> Rows:
        from fedsim.models.features.wavelets import scatter

        require_memory(4 * math.prod(x.shape), "The images", "Lower data.size.")
        images = x[:]
        if images.size and not -_LARGEST <= images.min() <= images.max() <= _LARGEST:
            images = np.nan_to_num(images).clip(-_LARGEST, _LARGEST)
        return scatter(images, self._options, cache_folder() / "features", keep=keep)
