"""The numbers behind `auto`, from public quantities alone.

docs/encoders.md says what the constants were tuned on.
"""

import math

# These two are those of `+experiment=head`, and the step size of `head_settings` is made for them.
NORM, CLIP = 4.0, 1.0

_ROUNDS = 50  # of an epoch
_SCORE_NOISE = 1.7
_SAMPLING = 0.01  # a coordinate's variance that stands for all but the privacy noise

LINEAR_ROUNDS, NETWORK_ROUNDS = 100, 200  # of a whole run
_MOST_RANDOMISED = 64  # reports of a user; more would still help a shuffler a little
_MOST_EXACT = 20  # the same, where there is no noise to average out
_WORK = 2e10  # reports times the model's parameters: some minutes on one core
_LEAST_REPORTS = 20_000

# By kind of model: how far a run's steps, as a random walk, may move a weight.
_REACH = {"linear": 5.0, "network": 0.4, "adapter": 0.3, "pretrained": 0.002}
_SIGNAL = 0.1  # a typical norm of the mean of clipped updates, in clips
_LOUD = 0.15  # the noise, added up over the rounds, at which the steps are halved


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


def most_epochs(*, users: int, parameters: int, rounds: int, noisy: bool, randomised: bool) -> int:
    """As many as help, within a bound on the work. `parameters` counts the frozen ones too."""
    helpful = (_MOST_RANDOMISED if randomised else rounds) if noisy else _MOST_EXACT
    affordable = int(max(_WORK / parameters, _LEAST_REPORTS) / users)
    return max(1, min(helpful, affordable, rounds))


def cohort_for(*, users: int, epochs: int, rounds: int) -> int:
    """The largest with which `epochs` have `rounds` or more, or else 1."""
    each = math.ceil(rounds / epochs)
    cohort = math.ceil(users / each)
    return cohort if math.ceil(users / cohort) >= each else max(1, cohort - 1)


def rounds_for(*, linear: bool, epochs: int | None = None) -> int:
    """Of a whole run. Give `epochs` where each round gets its own noise, whatever its cohort."""
    rounds = LINEAR_ROUNDS if linear else NETWORK_ROUNDS
    return rounds if epochs is None else math.ceil(rounds * min(1, math.sqrt(epochs + 3) / 4))


def step_size(*, kind: str, rounds: int, dim: int, noise: float, length: float) -> float:
    """The first of SGD without momentum, for a clip of 1. It falls linearly to zero.

    `noise` is the deviation of one coordinate of a round's mean, as far as it stays in the model.
    `length` is that of a linear model's inputs, and 1 for other models.
    """
    walk = math.sqrt(rounds)
    move = _REACH[kind] / (length * walk * (1 + noise * walk / _LOUD))
    return move / coordinate(dim=dim, noise=noise)


def coordinate(*, dim: int, noise: float) -> float:
    """The size of one in a round's noisy mean, in clips. Adam divides its steps by this."""
    return math.sqrt(noise**2 + _SIGNAL**2 / dim)
