"""BlockUnit on the inputs that it is for: its mean, its gain, and the law behind its proof."""

import math

import numpy as np
import pytest
from scipy import stats

import fedsim
from fedsim.privacy.audit import audit

USERS = 40000


def head(errors, features, biases=True):
    """The flat gradient of a linear layer."""
    return np.concatenate([np.outer(errors, features).ravel(), errors if biases else []])


def estimates(mechanism, vector):
    reports = mechanism.encode(np.tile(vector, (USERS, 1)), round_seed=0, seed=0)
    return mechanism.decode(reports, round_seed=0).astype(float)


@pytest.mark.parametrize("biases", [True, False])
@pytest.mark.parametrize("errors", [[0, 1, 0], [0.1, -0.5, 0.4], [0, 0.2, -0.1], [0.6, 0, -0.8]])
def test_it_is_unbiased_up_to_block_norms_that_add_up_to_one(errors, biases):
    features = np.array([2.0, -1, 3])
    vector = head(errors, features, biases) / (features @ features + biases) ** 0.5
    mechanism = fedsim.mechanism("blockunit", dim=len(vector), epsilon=6, blocks=3, biases=biases)
    drawn = estimates(mechanism, vector)
    offsets = drawn.mean(axis=0) - vector / max(1, np.abs(errors).sum())
    assert (np.abs(offsets) < 4.5 * drawn.std(axis=0) / USERS**0.5).all()


@pytest.mark.parametrize(("epsilon", "gain"), [(1, 0.25), (4, 2.3), (8, 5.9), (10, 6.7)])
def test_its_gain_over_privunitg_on_one_block(epsilon, gain):
    vector = head(np.eye(10)[3], np.ones(32)) / 33**0.5
    mechanism = fedsim.mechanism("blockunit", dim=330, epsilon=epsilon, blocks=10)
    reports = mechanism.encode(np.tile(vector, (4000, 1)), round_seed=0, seed=0)
    error = np.square(mechanism.decode(reports, round_seed=0) - vector).sum(axis=1).mean()
    whole = fedsim.mechanism("privunitg", dim=330, epsilon=epsilon)
    assert whole.error / error == pytest.approx(gain, rel=0.05)


def test_the_cap_of_the_inputs_block_is_favoured_by_exactly_epsilon_and_nothing_else_is():
    mechanism = fedsim.mechanism("blockunit", dim=12, epsilon=3, blocks=4, biases=False)
    drawn, cap = estimates(mechanism, np.eye(12)[6]).reshape(-1, 4, 3), mechanism._inner.cap
    block, inside = np.abs(drawn).sum(axis=2).argmax(axis=1), drawn.sum(axis=1)[:, 0]
    counts = np.bincount(2 * block + (inside * cap.mean >= cap.threshold), minlength=8)
    weights = np.tile([1 - cap.mass, cap.mass], 4)
    weights[2 * 2 + 1] *= math.e**3
    assert stats.chisquare(counts, USERS * weights / weights.sum()).pvalue > 1e-3


def test_an_audit_comes_close_to_its_claim_and_stays_below():
    mechanism = fedsim.mechanism("blockunit", dim=8, epsilon=2, blocks=2, biases=False)
    assert 1.6 < audit(mechanism, samples=20_000, seed=0).epsilon_lower <= 2


def test_a_block_that_is_not_there_is_invalid():
    mechanism = fedsim.mechanism("blockunit", dim=6, blocks=3)
    reports = mechanism.encode(np.zeros((2, 6)), round_seed=0, seed=0)
    reports[:, 0] = [2, 3]
    assert mechanism.valid(reports).tolist() == [True, False]


@pytest.mark.parametrize("options", [{"blocks": 4}, {"blocks": 0}, {"biases": "no"}])
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        fedsim.mechanism("blockunit", dim=6, **options)
