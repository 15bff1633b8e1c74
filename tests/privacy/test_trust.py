import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import fedsim
from fedsim.errors import InputError
from fedsim.privacy import clipping
from fedsim.privacy.calibration import calibrate
from fedsim.privacy.ledger import Ledger
from fedsim.privacy.sampling import Seeds
from fedsim.privacy.sending import NO_VOTES, Reply
from fedsim.privacy.shuffle import shuffled_total
from fedsim.privacy.trust.central import LONGEST
from fedsim.randomness import PrivateRandomness

MNIST = {"users": 60_000, "cohort": 600}


def build(dim=8, name="privunitg", **keys):
    return fedsim.private_sum(dim=dim, mechanism=name, **{**MNIST, **keys})


def spent(trust):
    return trust.epsilon


def closed(trust, *replies, number=1):
    """The mean of a seeded round with these replies."""
    trust.begin(Seeds(0, 0))
    trust.open(number)
    return trust.close(map(trust.screen, replies))


def sent(vectors, votes=NO_VOTES):
    return Reply(np.sum(vectors, axis=0, keepdims=True).view(np.uint8), votes, len(vectors))


@pytest.mark.parametrize(
    ("epochs", "total", "adjacency", "multiplier"),
    [
        (10, 2, "replace", 12.610),
        (10, 2, "add_remove", 6.305),
        (1, 1, "replace", 7.4613),
        (1, 1, "add_remove", 3.7306),
    ],
)
def test_reference_noise_multipliers(epochs, total, adjacency, multiplier):
    trust = build(trust="central", epochs=epochs, total_epsilon=total, adjacency=adjacency)
    assert trust.multiplier == pytest.approx(multiplier, rel=1e-4)


@pytest.mark.parametrize(("adjacency", "epsilon"), [("replace", 2.8434), ("add_remove", 1.8282)])
def test_reference_poisson_epsilons(adjacency, epsilon):
    keys = {"sampling": "poisson", "adjacency": adjacency, "noise_multiplier": 1}
    trust = build(trust="central", epochs=10, **keys)
    assert trust.planned == 1000
    assert epsilon <= spent(trust) <= 1.001 * epsilon
    running = [trust.spent_so_far(rounds) for rounds in (7, 8, 9)]
    assert running == pytest.approx([trust.spent(rounds) for rounds in (7, 8, 9)], rel=2e-4)


@pytest.mark.parametrize(("epochs", "epsilon"), [(1, 0.1895), (10, 0.6631)])
def test_reference_shuffled_epsilons(epochs, epsilon):
    assert spent(build(trust="shuffle", epsilon=4, epochs=epochs)) == pytest.approx(epsilon, 1e-3)


def test_composed_shuffles_bound_the_enumerated_pair():
    users, local, delta, truthful = 30, 1.0, 1e-3, 1 / (1 + math.exp(-1))
    clones, ones = np.meshgrid(np.arange(users), np.arange(users + 1))
    weight = stats.binom.pmf(clones, users - 1, math.exp(-local))
    shifted, plain = (weight * stats.binom.pmf(ones - s, clones, 0.5) for s in (1, 0))
    p, q = ((a * shifted + (1 - a) * plain).ravel() for a in (truthful, 1 - truthful))

    def exact(epsilon):
        return np.maximum(np.outer(p, p) - math.exp(epsilon) * np.outer(q, q), 0).sum()

    bound = shuffled_total(epsilon=local, users=users, shuffles=2, delta=delta)
    assert exact(bound) <= delta < exact(0.995 * bound)


@pytest.mark.parametrize("total", [0.05, 4])
@pytest.mark.parametrize(
    "keys",
    [
        {"epochs": 7},
        {"epochs": 10, "rounds": 101},
        {"trust": "shuffle", "epochs": 1},
        {"trust": "shuffle", "epochs": 3, "users": 50},
        {"trust": "central", "epochs": 10, "rounds": 250},
        {"trust": "central", "sampling": "poisson", "rounds": 30},
    ],
)
def test_a_total_is_met_and_never_passed(keys, total):
    trust = build(total_epsilon=total, **keys)
    assert 0.999 * total <= spent(trust) <= total
    assert trust.limit == trust.planned


def test_a_total_shares_out_delta_too():
    found = build(name="gaussian", total_epsilon=3, epochs=3).guarantee(3)
    assert found["epsilon_total"] == 3
    assert 0.999e-5 < found["delta_total"] <= 1e-5


@given(st.floats(1e-3, 1e3), st.floats(0.2, 5), st.booleans())
def test_calibration_ends_just_below_the_target(target, power, falling):
    ends = {"safest": 1e16, "boldest": 1e-16} if falling else {"safest": 1e-16, "boldest": 1e16}
    power *= -1 if falling else 1
    found = calibrate(lambda x: x**power, target, guess=2, **ends)
    assert 0.9999 * target <= found**power <= target


def test_calibration_gives_up_on_a_jump_and_beyond_its_range():
    ends = {"safest": 1, "guess": 2, "boldest": 9}
    assert calibrate(lambda x: 1 if x < 3 else 5, 2, **ends) is None
    assert calibrate(lambda x: x, 10, **ends) is calibrate(lambda x: x, 0.5, **ends) is None


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"trust": "centre"}, "Did you mean central"),
        ({"epsilon": 10, "total_epsilon": 2}, "epsilon=null"),
        ({"trust": "central", "noise_multiplier": 1, "total_epsilon": 2}, "both set the noise"),
        ({"trust": "central", "epsilon": 10}, "Give total_epsilon"),
        ({"trust": "central", "epsilon": 10, "noise_multiplier": 1}, "reports have no noise"),
        ({"trust": "central", "noise_multiplier": -1}, "noise_multiplier"),
        ({"trust": "central", "total_epsilon": 1, "delta": 0}, "delta=0"),
        ({"trust": "central", "total_epsilon": 1, "deployed": True}, "deployed node"),
        ({"trust": "central", "total_epsilon": 1, "noise_cohort": 599}, "noise_cohort must"),
        ({"trust": "central", "total_epsilon": 1e12}, "No noise multiplier"),
        ({"trust": "shuffle", "epsilon": 1, "deployed": True}, "no shuffler"),
        ({"trust": "shuffle", "epsilon": 1, "dropout": 0.1}, "dropout"),
        ({"trust": "shuffle", "epsilon": 1, "name": "gaussian"}, "pure"),
        ({"trust": "shuffle", "epsilon": 1, "name": "mvu"}, "pure"),
        ({"trust": "shuffle", "epsilon": 1, "name": "clip_only"}, "adds no noise"),
        ({"trust": "shuffle", "epsilon": 1, "sampling": "poisson"}, "sampling=epochs"),
        ({"trust": "shuffle", "total_epsilon": 600}, "No epsilon per report"),
        ({"epsilon": 1, "adjacency": "add_remove"}, "adjacency=replace"),
        ({"noise_multiplier": 1}, "trust=central"),
        ({"total_epsilon": 1e-4, "epochs": 2}, "lower epochs"),
        ({"total_epsilon": 1, "name": "nonprivate"}, "meets no total_epsilon"),
        ({"total_epsilon": 2, "budget": 1}, "Drop budget"),
        ({}, "Give epsilon"),
    ],
)
def test_what_does_not_fit_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        build(**keys)


def test_a_budget_caps_the_trust_models_own_total():
    trust = build(trust="central", noise_multiplier=12.6101, epochs=30, budget=2)
    assert (trust.limit, trust.rounds) == (10, 1000)
    with pytest.raises(InputError, match="does not cover one epoch"):
        build(trust="shuffle", epsilon=4, budget=0.1).epsilon  # noqa: B018


def test_rounding_does_not_cost_the_last_report():
    assert build(epsilon=0.1, budget=0.3, epochs=5).rounds == 3 * 100


def drawn(trust, seeds, rounds, ledger=None):
    trust.begin(seeds, ledger=ledger)
    return [trust.open(number)[1] for number in range(1, rounds + 1)]


@pytest.mark.parametrize(
    "keys",
    [
        {"trust": "shuffle", "epsilon": 1},
        {"trust": "central", "noise_multiplier": 1, "sampling": "poisson"},
    ],
)
def test_a_secret_sample_shows_in_neither_the_public_seed_nor_the_ledger(keys):
    trust = build(users=200, cohort=50, **keys)

    def cohorts(*seeds):
        return [asked.tolist() for asked in drawn(trust, Seeds(*seeds), 3)]

    assert cohorts(1) != cohorts(1)
    assert cohorts(1, 5) == cohorts(2, 5) != cohorts(1, 6)
    drawn(trust, Seeds(1), 9)
    assert len(set(trust.ledger.reports)) == 1


@given(st.integers(1, 40), st.integers(1, 50))
def test_a_shuffled_epoch_has_each_user_once(users, cohort):
    trust, ledger = build(trust="shuffle", epsilon=1, users=users, cohort=cohort), Ledger(users)
    draws = list(drawn(trust, Seeds(0, 0), 2 * trust.terms.rounds_per_epoch, ledger))
    for epoch in np.split(np.concatenate(draws), 2):
        assert sorted(epoch) == list(range(users))
    assert (ledger.reports == 2).all()


def test_a_poisson_cohort_is_binomial():
    trust = build(trust="central", noise_multiplier=1, sampling="poisson", users=100, cohort=20)
    sizes = np.array([len(asked) for asked in drawn(trust, Seeds(0, 0), 2000)])
    assert sizes.mean() == pytest.approx(20, abs=4 * 4 / 2000**0.5)
    assert sizes.var() == pytest.approx(16, rel=4 * (2 / 2000) ** 0.5)


def test_the_shuffler_mixes_all_nodes_reports_uniformly():
    trust, rows = build(trust="shuffle", epsilon=1), np.arange(3, dtype=np.uint8)[:, None]
    orders = [
        next(trust._delivered(iter([rows[:1], rows[1:]]), Seeds(0, 0).secret(number))).tobytes()
        for number in range(600)
    ]
    counts = np.unique(orders, return_counts=True)[1]
    assert len(counts) == 6
    assert stats.chisquare(counts).pvalue > 1e-3


@pytest.mark.parametrize(
    ("keys", "deviation"),
    [
        ({}, 2 / 600),
        ({"dropout": 0.5}, 2 / 300),
        ({"noise_cohort": 6000}, 2 / 6000),
        ({"cohort": 10**6}, 2 / 60_000),
        ({"clip_quantile": 0.5, "cohort": 40}, (2**-2 - 6**-2) ** -0.5 / 40),
    ],
)
def test_the_servers_noise_depends_on_no_count(keys, deviation):
    dim = 100_000
    trust = build(dim, trust="central", noise_multiplier=2, clip=3.0, **keys)
    empty = closed(trust)
    assert empty.std() == pytest.approx(3 * deviation, rel=4 / (2 * dim) ** 0.5)
    assert np.array_equal(empty, closed(trust, sent(np.zeros((7, dim)))))
    # No low bit shows a tiny sum.
    assert (closed(trust, sent(np.full((1, dim), 1e-9))) == empty).mean() > 0.999


def test_no_valid_report_is_longer_than_the_noise_allows_for():
    report = np.full((1, 4), (1 + (LONGEST - 1) / 2) / 2, np.float32).view(np.uint8)
    assert not fedsim.mechanism("clip_only", dim=4).valid(report).any()


@pytest.mark.parametrize(("value", "kept"), [(0.5, 3), (0.501, 0), (np.nan, 0), (1e300, 0)])
def test_a_nodes_sum_is_no_longer_than_its_users_can_make_it(value, kept):
    trust = build(4, trust="central", noise_multiplier=1)
    assert trust.screen(sent(np.full((3, 4), value))).users == kept


def test_the_count_of_votes_gets_its_share_of_the_noise():
    trust = build(1, trust="central", noise_multiplier=2, clip_quantile=0.5, users=600)
    votes = np.repeat(np.uint8([clipping.WITHIN, clipping.BEYOND]), [360, 240])[:, None]
    shares = []
    for number in range(1000):
        closed(trust, sent(np.zeros((1, 1)), votes), number=number)
        shares.append(0.5 - math.log(trust.state().clip) / 0.2)
    assert np.mean(shares) == pytest.approx(0.6, abs=4 * 0.05 / 1000**0.5)
    assert np.std(shares) == pytest.approx(1 / 20, rel=4 / 2000**0.5)


def test_a_private_vote_keeps_epsilon():
    count, mechanism = 100_000, fedsim.mechanism("privhs", dim=2, epsilon=1)
    private = PrivateRandomness.seeded(np.arange(count), 0)
    for length, share in ((0.5, math.e / (1 + math.e)), (2, 1 / (1 + math.e)), (np.nan, 0.5)):
        voted, votes = clipping.vote(mechanism, np.full(count, length), 1.0, 0.4, private)
        votes = votes[voted]
        assert len(votes) == pytest.approx(0.4 * count, rel=0.02)
        assert set(votes.ravel()) == {clipping.WITHIN, clipping.BEYOND}
        assert (votes == clipping.WITHIN).mean() == pytest.approx(share, abs=2 / len(votes) ** 0.5)
