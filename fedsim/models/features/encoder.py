"""What every encoder offers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from fedsim.data.rows import Rows
from fedsim.data.schema import Schema
from fedsim.data.source import Source
from fedsim.progress import progress_bar


@dataclass
class Encoder:
    """A fixed map from one example to a network's input. This one changes nothing."""

    name: str
    options: dict[str, Any]  # its own of `model.features`
    source: Source
    device: str
    pinned: dict[str, Any]  # the `identity` of an earlier run, or of the server

    takes: ClassVar[tuple[str, ...]] = ()  # the names of its options
    raw = False  # it wants text as text, and images no larger than they are
    whiten = 0.0  # the default of `model.features.whiten`: a trained model's distances are apt

    def reading(self) -> Source:
        """The keys to read the data with."""
        return self.source

    def check(self, schema: Schema, x: Rows, text: ndarray | None) -> None:
        """Refuse examples by their values. Users' examples never come here."""

    def encode(self, schema: Schema, x: Rows, text: ndarray | None, *, keep: bool) -> Rows:
        """Row i depends on example i alone, and no value raises. `keep` allows the cache."""
        return x

    def described(self, schema: Schema, encoded: Rows) -> Schema:
        return features_schema(schema, encoded)

    def identity(self) -> dict[str, Any]:
        """JSON by which a later process knows that it has the same map."""
        return {}


def features_schema(schema: Schema, x: Rows) -> Schema:
    return replace(schema, shape=list(x.shape[1:]), tokens=None, mean=[], deviation=[])


def in_batches(
    transform: Callable[[Tensor], Tensor], x: Rows, batch: int, width: int, title: str = ""
) -> ndarray:
    """Features (n, width) in float32. A `title` shows a progress bar."""
    features = np.empty((len(x), width), np.float32)
    with progress_bar(title, len(x), "images", shown=bool(title)) as progress:
        for start in range(0, len(x), batch):
            count = min(batch, len(x) - start)
            # A short batch would round otherwise, and so tell how many examples others hold.
            filled = np.resize(x[start : start + batch], (batch, *x.shape[1:]))
            features[start : start + batch] = transform(torch.from_numpy(filled)).numpy()[:count]
            progress.update(count)
    return features
