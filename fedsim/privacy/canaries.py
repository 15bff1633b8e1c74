"""Whole runs of a private sum, for an audit.

Each user's vector lies along a dense direction of their own, and is ten times too long. The
directions are orthogonal, so one run gives one score for every user.
"""

from collections.abc import Callable

import numpy as np
from numpy import ndarray

from fedsim.limits import require_memory
from fedsim.privacy.audit import Audit, audit_scores, check_request
from fedsim.privacy.sampling import Seeds
from fedsim.privacy.sums import PrivateSum

CLIP = 0.25  # not 1, so that noise which ignores the clip is seen


def audit_sum(
    total: PrivateSum,
    *,
    samples: int,
    confidence: float,
    seed: int | None,
    progress: Callable[[int], object],
) -> Audit:
    """Try to refute the sum's ε with the two inputs that its adjacency must hide."""
    total = total.for_audit()
    terms, dim, generator = total.terms, total.mechanism.dim, np.random.default_rng(seed)
    check_request(samples, confidence, seed)
    require_memory(250 * samples + 32 * terms.users * dim, "This audit", "Lower samples or dim.")
    directions = np.linalg.qr(generator.standard_normal((dim, terms.users)))[0].T
    longest = np.ascontiguousarray(10 * terms.clip * directions, np.float32)

    def scores(vectors: ndarray) -> ndarray:
        public, private = generator.integers(2**63, size=2).tolist()
        total.begin(Seeds(public, None if seed is None else private))
        means, rounds = np.zeros((2, total.rounds, terms.users))
        for number in range(total.rounds):
            told, cohort = total.open(number + 1)
            replies = map(total.screen, total.replies(told, cohort, vectors))
            means[number] = directions @ total.close(replies)
            rounds[number, slice(None) if terms.sampling == "poisson" else cohort] = 1
        return total.evidence(means, rounds)

    replaced = terms.adjacency == "replace"
    sides, found = (longest, -longest if replaced else 0 * longest), np.empty((2, samples))
    for start in range(0, samples, terms.users):
        count = min(terms.users, samples - start)
        found[:, start : start + count] = [scores(side)[:count] for side in sides]
        progress(count)
    return audit_scores(
        "opposite updates" if replaced else "an update against none",
        "the model's step along the user's update",
        found,
        epsilon=total.epsilon,
        delta=terms.delta,
        confidence=confidence,
    )
