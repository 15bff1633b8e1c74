"""Features that are nearly constant within a cluster of the public inputs.

Random values diffuse along the graph of nearest neighbours, which leaves a random projection of
the diffusion map of Coifman and Lafon (2006). Every weight is continuous in the inputs and no
eigenvector is chosen, so a node that rounds otherwise than the server still gets the same map.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

WIDTH = 64

_NEIGHBOURS = 16
_STEPS = 12


def diffuse(landmarks: Tensor) -> Tensor:
    """(n, WIDTH): a place for each of n ≥ 2 distinct unit vectors."""
    count = len(landmarks)
    similarity = (landmarks @ landmarks.T).fill_diagonal_(-2)
    weights, nearest = _neighbours(similarity)
    graph = torch.zeros_like(similarity).scatter_(1, nearest, weights)
    graph = graph + graph.T
    degrees = graph.sum(dim=1, keepdim=True)
    start = torch.from_numpy(np.random.RandomState(0).standard_normal((count, WIDTH)))
    places = start.to(graph.dtype) / degrees.sqrt()
    places -= (places * degrees).sum(dim=0) / degrees.sum()  # or all would end at this one point
    for _ in range(_STEPS):
        places = graph @ places / degrees
    return places / places.norm(dim=1).mean().clamp_min(1e-30)


def locate(rows: Tensor, landmarks: Tensor, places: Tensor) -> Tensor:
    """For each unit vector, the direction of the mean place of its nearest landmarks."""
    weights, nearest = _neighbours(rows @ landmarks.T)
    mean = functional.embedding_bag(nearest, places, per_sample_weights=weights, mode="sum")
    return functional.normalize(mean)


def _neighbours(similarity: Tensor) -> tuple[Tensor, Tensor]:
    """Weights that sum to 1, and that fall to 0 where a neighbour gives way to the next."""
    values, nearest = similarity.topk(min(_NEIGHBOURS + 1, similarity.shape[1]))
    weights = values[:, :-1] - values[:, -1:] + 1e-9
    return weights / weights.sum(dim=1, keepdim=True), nearest[:, :-1]
