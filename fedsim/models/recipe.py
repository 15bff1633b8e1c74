"""The settings of `+experiment=head`, from public quantities alone."""

import math

# These two are the preset's, and the step size is made for them.
NORM, CLIP = 4.0, 1.0

_ROUNDS = 50  # of an epoch
_SCORE_NOISE = 1.7
_SAMPLING = 0.01  # a coordinate's variance that stands for all but the privacy noise


def head_settings(
    *,
    noise: float,
    users: int,
    dim: int,
    epochs: int,
    cohort: int | None = None,
    regression: bool = False,
) -> dict[str, float]:
    """`cohort`, `lr` and `clip` for a linear head of `dim` parameters on features of one length.

    `noise` is the squared error that privacy adds to one user's update of norm 1. The steps are
    as large as they can be while the noise of all of them together moves a score by a fixed
    amount. A `cohort` that is given is kept.
    """
    cohort = min(users, cohort or math.ceil(users / _ROUNDS))
    rounds = epochs * math.ceil(users / cohort)
    deviation = math.sqrt(rounds * (noise / dim + _SAMPLING) / cohort)
    allowed = _SCORE_NOISE / 10 if regression else _SCORE_NOISE
    return {"cohort": cohort, "lr": allowed / (deviation * NORM * CLIP), "clip": CLIP}
