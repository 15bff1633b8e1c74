"""The settings of `+experiment=head`, from public quantities alone."""

import math


def head_settings(
    *, epsilon: float, noise: float, users: int, dim: int, outputs: int, epochs: int
) -> dict[str, float]:
    """`cohort`, `lr` and `clip` for a linear head of `dim` parameters on features of one length.

    `noise` is the squared error that privacy adds to one user's update of norm 1.
    """
    cohort = max(1, users // 100)
    deviation = math.sqrt((noise + 1) / dim * 100 * epochs / cohort)
    return {"cohort": cohort, "lr": min(1.0, 0.04 / deviation), "clip": 1.0}
