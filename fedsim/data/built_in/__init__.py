"""What the published sets of images have in common."""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from fedsim.data.arrays.reader import convert
from fedsim.data.assembly import assemble
from fedsim.data.dataset import Dataset
from fedsim.data.labels.vocabulary import numbered
from fedsim.data.parts import Part, ReadRequest
from fedsim.data.schema import Schema

_CLASSES = 10


def assemble_pixels(
    request: ReadRequest,
    train: tuple[ndarray, ndarray],
    test: tuple[ndarray, ndarray],
    mean: Sequence[float],
    deviation: Sequence[float],
    names: Sequence[str] | None = None,
) -> Dataset:
    """Each set is uint8 images (n, C, H, W) and their labels. The constants are published ones."""
    kind, seen = request.source.name, np.unique(test[1])
    if names is None and len(seen) <= seen[-1] < _CLASSES:  # too small a test set to show them all
        names = numbered(_CLASSES)
    classes = list(names) if names else None
    private = Part(f"The training set of {kind}", *train, classes=classes)
    public = Part(f"The test set of {kind}", *test, classes=classes)
    schema = Schema(kind, list(test[0].shape[1:]), 0, mean=list(mean), deviation=list(deviation))
    return assemble(request, private, public, lambda _: schema, convert)
