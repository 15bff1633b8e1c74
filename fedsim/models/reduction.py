"""Fewer, whiter features of one length, fitted to public inputs alone."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn import functional

from fedsim.checks import real, whole
from fedsim.data.rows import Rows
from fedsim.errors import InputError
from fedsim.limits import require_memory

MAX_PUBLIC = 2000  # examples

_NUMBERS_PER_BATCH = 2**22


@dataclass(frozen=True)
class Reduction:
    """The keys of `model.features` that serve any inputs."""

    pca: int | None = None  # principal components to keep, at most
    whiten: float = 0.5  # each is divided by its deviation to this power
    public: float = 0.25  # the share of the test set to fit them to
    norm: float | None = None  # the length of each example's features in the end

    def __post_init__(self) -> None:
        if self.pca is not None:
            whole("model.features.pca", self.pca, 1, MAX_PUBLIC)
        if self.norm is not None:
            real("model.features.norm", self.norm, 1e-6, 1e6)
        real("model.features.whiten", self.whiten, 0, 1)
        real("model.features.public", self.public, 0.001, 0.9)

    @property
    def active(self) -> bool:
        return self.pca is not None or self.norm is not None

    @property
    def rescales(self) -> bool:
        """Whether all it does is to set the length, which needs no fitting."""
        return self.pca is None and self.norm is not None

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
        rows = torch.tensor(public, dtype=torch.float64).reshape(len(public), -1)
        mean = rows.mean(dim=0)
        rows -= mean
        wide = rows.shape[1] > len(rows)
        squares, vectors = torch.linalg.eigh(rows @ rows.T if wide else rows.T @ rows)
        kept = min(self.pca or 0, int((squares > 1e-8 * squares[-1]).sum()))
        if not kept:
            raise InputError(
                "The public test inputs are all alike, so they cannot be whitened. Check the test "
                "set, or set model.features.pca=null."
            )
        squares, axes = squares.flip(0)[:kept], vectors.flip(1)[:, :kept]
        if wide:
            axes = rows.T @ axes / squares.sqrt()
        # An eigenvector's sign is the library's choice, and a node's must be the server's.
        probe = torch.from_numpy(np.random.RandomState(0).standard_normal(len(axes)))
        axes = axes * torch.where(probe @ axes < 0, -1, 1)
        axes *= (squares / len(rows)) ** (-self.whiten / 2)
        return {"mean": mean.float(), "axes": axes.float().contiguous()}

    def project(self, x: Rows, fitted: Mapping[str, Tensor]) -> ndarray:
        mean, axes = fitted["mean"], fitted["axes"]
        result = np.empty((len(x), axes.shape[1]), np.float32)
        step = max(1, _NUMBERS_PER_BATCH // len(mean))
        for start in range(0, len(x), step):
            rows = torch.tensor(x[start : start + step], dtype=torch.float32).reshape(-1, len(mean))
            result[start : start + step] = (rows.sub_(mean) @ axes).numpy()
        return result if self.norm is None else self.rescale(result, in_place=True)

    def rescale(self, x: Rows, *, in_place: bool) -> ndarray:
        if not in_place:
            require_memory(4 * math.prod(x.shape), "Rescaling the inputs", "Use less data.")
        result = x[:].astype(np.float32, order="C", copy=not in_place)
        rows = torch.from_numpy(result).view(len(x), math.prod(x.shape[1:]))
        functional.normalize(rows, out=rows).mul_(self.norm or 1)
        return result
