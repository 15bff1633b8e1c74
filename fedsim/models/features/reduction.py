"""Fewer, whiter features of one length, fitted to public inputs alone."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn import functional

from fedsim.checks import real, whole
from fedsim.data.rows import Rows
from fedsim.errors import InputError
from fedsim.limits import require_memory
from fedsim.models.features import clusters
from fedsim.models.features.encoder import in_batches

MAX_PUBLIC = 5000  # examples

_PCA_ROWS = 2500  # at most, since their cost grows as the cube
_BATCH_ROWS = 256
_NUMBERS_PER_BATCH = 2**26


@dataclass(frozen=True)
class Reduction:
    """The keys of `model.features` that serve any inputs."""

    pca: int | None = None  # principal components to keep, at most
    whiten: float = 0.0  # each is divided by its deviation to this power
    clusters: float = 0.0  # the share of the squared length that goes to cluster features
    public: float = 0.5  # the share of the test set to fit them to
    norm: float | None = None  # the length of each example's features in the end

    def __post_init__(self) -> None:
        if self.pca is not None:
            whole("model.features.pca", self.pca, 1, _PCA_ROWS)
        if self.norm is not None:
            real("model.features.norm", self.norm, 1e-6, 1e6)
        real("model.features.whiten", self.whiten, 0, 1)
        real("model.features.clusters", self.clusters, 0, 1)
        real("model.features.public", self.public, 0.001, 0.9)

    @property
    def fitted(self) -> tuple[str, ...]:
        """The names of the tensors that `fit` gives."""
        if self.pca is None:
            return ()
        return ("mean", "axes", *(("landmarks", "places") if self.clusters else ()))

    @property
    def active(self) -> bool:
        return self.pca is not None or self.norm is not None

    def split(self, count: int) -> tuple[ndarray, ndarray]:
        """The test rows that are public, and those that are scored. The same in every run."""
        public = min(MAX_PUBLIC, int(self.public * count))
        if public < 2:
            raise InputError(
                f"model.features.pca is fitted to {self.public:.0%} of the test inputs, and there "
                f"are only {count}. Give a larger public test set (data.test, on a node too), or "
                "set model.features.pca=null."
            )
        order = np.random.RandomState(0).permutation(count)  # a stream that NumPy never changes
        return np.sort(order[:public]), np.sort(order[public:])

    def fit(self, public: ndarray) -> dict[str, Tensor]:
        require_memory(24 * public.size, "Whitening", "Use an encoder, or smaller inputs.")
        public = public.reshape(len(public), -1)
        rows = torch.tensor(public, dtype=torch.float64)
        mean = rows.mean(dim=0)
        axes = self._axes(rows.sub_(mean)[:: math.ceil(len(rows) / _PCA_ROWS)])
        fitted = {"mean": mean, "axes": axes}
        if self.clusters:
            distinct = {row.tobytes(): index for index, row in enumerate(public)}
            landmarks = functional.normalize((rows @ axes)[list(distinct.values())]).float()
            fitted |= {"landmarks": landmarks, "places": clusters.diffuse(landmarks)}
        return {name: value.float().contiguous() for name, value in fitted.items()}

    def _axes(self, centred: Tensor) -> Tensor:
        wide = centred.shape[1] > len(centred)
        squares, vectors = torch.linalg.eigh(centred @ centred.T if wide else centred.T @ centred)
        squares, vectors = squares.flip(0), vectors.flip(1)
        # Which of two equal components comes first is up to rounding, so a tie at the cut goes.
        beyond = float(squares[self.pca :].max()) if len(squares) > (self.pca or 0) else 0
        kept = squares > max(1e-8 * float(squares[0]), (1 + 1e-6) * beyond, 0)
        if not kept.any():
            raise InputError(
                "The public test inputs have no principal components: they are all alike. Check "
                "the test set, or set model.features.pca=null."
            )
        squares, axes = squares[kept], vectors[:, kept]
        if wide:
            axes = centred.T @ axes / squares.sqrt()
        # The basis is the library's choice, and a node's must be the server's: so turn it to the
        # one that is nearest to fixed vectors.
        probes = torch.from_numpy(np.random.RandomState(0).standard_normal(tuple(axes.shape)))
        left, _, right = torch.linalg.svd(axes.T @ probes)
        return axes * (squares / len(centred)) ** (-self.whiten / 2) @ (left @ right)

    def apply(self, x: Rows, fitted: Mapping[str, Tensor], *, in_place: bool) -> Rows:
        """Project, then rescale. `in_place` allows it to overwrite `x`."""
        if fitted:
            size, width = fitted["axes"].shape
            step = _BATCH_ROWS if size * _BATCH_ROWS <= _NUMBERS_PER_BATCH else 1
            width += clusters.WIDTH * bool(self.clusters)
            x, in_place = in_batches(partial(self._projected, fitted), x, step, width), True
        if self.norm is None:
            return x
        if not in_place:
            require_memory(4 * math.prod(x.shape), "Rescaling the inputs", "Use less data.")
        result = x[:].astype(np.float32, order="C", copy=not in_place)
        rows = torch.from_numpy(result).view(len(x), math.prod(x.shape[1:]))
        functional.normalize(rows, out=rows).mul_(self.norm)
        return result

    def traceable(self, x: Tensor, fitted: Mapping[str, Tensor]) -> Tensor:
        """`apply` for one batch, with nothing done in place."""
        x = self._projected(fitted, x) if fitted else x
        if self.norm is None:
            return x
        return (functional.normalize(x.flatten(1).float()) * self.norm).view_as(x)

    def _projected(self, fitted: Mapping[str, Tensor], x: Tensor) -> Tensor:
        rows = (x.flatten(1).float() - fitted["mean"]) @ fitted["axes"]
        if not (share := self.clusters):
            return rows
        rows = functional.normalize(rows)
        places = clusters.locate(rows, fitted["landmarks"], fitted["places"])
        return torch.cat([rows * math.sqrt(1 - share), places * math.sqrt(share)], dim=1)
