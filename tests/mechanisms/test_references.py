"""Calibration against high-precision and published values, and the guarantees in closed form."""

import math

import mpmath
import numpy as np
import pytest
from scipy import stats

import fedsim
from fedsim.kernels import codewords
from fedsim.mechanisms.arguments import read_only
from fedsim.mechanisms.rrsc import top_sum
from fedsim.mechanisms.spheres import blind_chance

D = 32768


def error(name, epsilon, dim=D, **options):
    return fedsim.mechanism(name, dim=dim, epsilon=epsilon, **options).expected_error(1)


def measured(mechanism, users, vector=None):
    if vector is None:
        vector = np.random.default_rng(0).standard_normal(mechanism.dim)
    vector = np.float32(vector / np.linalg.norm(vector))
    reports = mechanism.encode(np.tile(vector, (users, 1)), round_seed=0, seed=0)
    estimates = mechanism.decode(reports, round_seed=0)
    return np.square(estimates - vector).sum(axis=1, dtype=float), estimates @ vector


@pytest.mark.parametrize(
    ("epsilon", "privunitg", "threshold", "privhs", "reprivhs", "sigma"),
    [
        (1, 207422.8, 0.397457, 241022.3, 241022.3, 7.46126),
        (4, 14264.59, 1.51561, 55382.99, 44369.15, 2.16232),
        (10, 3083.179, 3.26001, 51479.42, 17747.66, 0.999777),
        (16, 1574.953, 4.56126, 51470.09, 11092.29, 0.688355),
        (64, 292.6869, 10.5808, 51470.07, 2773.072, 0.253428),
    ],
)
def test_forty_digit_references(epsilon, privunitg, threshold, privhs, reprivhs, sigma):
    found = [error(name, epsilon) for name in ("privunitg", "privhs", "reprivhs")]
    assert found == pytest.approx([privunitg, privhs, reprivhs], rel=1e-6)
    cap = fedsim.mechanism("privunitg", dim=D, epsilon=epsilon).cap
    assert cap.threshold == pytest.approx(threshold, rel=1e-5)
    assert fedsim.mechanism("gaussian", dim=D, epsilon=epsilon).sigma == pytest.approx(sigma, 1e-5)
    assert 0.995 * privunitg < error("privunit", epsilon) < privunitg


def test_projunit_references():
    found = [error("projunit", epsilon) for epsilon in (4, 10, 16)]
    assert found == pytest.approx([14296, 3115, 1607], abs=0.6)
    assert error("fastprojunit", 10, dim=26010) == pytest.approx(2472, rel=1e-3)
    ceiling = fedsim.mechanism("fastprojunit_unbiased", dim=D).normalisation.ceiling
    assert ceiling == pytest.approx(1.227, abs=5e-4)


# name: (users, most bytes)
_AT_FULL_SIZE = {
    "gaussian": (50, 4 * D), "privunit": (50, 4 * D), "privunitg": (50, 4 * D),
    "comp_privunitg": (3, 16), "projunit": (6, 4096), "projunit_unbiased": (6, 4096),
    "projunit_gaussian": (6, 4096), "fastprojunit": (400, 4096), "fastprojunit_corr": (400, 4096),
    "fastprojunit_unbiased": (400, 4096), "fastprojunit_comp": (50, 32), "privhs": (20, 32),
    "reprivhs": (20, 37), "sqkr": (200, 32), "rrsc": (3, 20), "fastrrsc": (50, 20),
}  # fmt: skip


@pytest.mark.parametrize("name", _AT_FULL_SIZE)
def test_error_and_size_at_the_papers_dimension(name):
    users, most = _AT_FULL_SIZE[name]
    mechanism = fedsim.mechanism(name, dim=D, epsilon=10)
    assert mechanism.report_bytes <= most
    errors, _ = measured(mechanism, users)
    deviation = max(errors.std(), errors.mean() * (2 / getattr(mechanism, "k", D)) ** 0.5)
    assert abs(errors.mean() - mechanism.expected_error(1)) < 4 * deviation / users**0.5


@pytest.mark.parametrize(
    ("epsilon", "rrsc", "sqkr"),
    [(1, 0.7450, 1.667), (4, 0.04918, 0.1466), (6, 0.02402, 0.0812), (8, 0.01436, 0.05327)],
)
def test_the_table_of_isik_et_al(epsilon, rrsc, sqkr):
    for name, published in (("rrsc", rrsc), ("sqkr", sqkr)):
        errors, _ = measured(fedsim.mechanism(name, dim=500, epsilon=epsilon), 500)
        assert errors.mean() / 5000 == pytest.approx(published, rel=0.08)


@pytest.mark.parametrize("epsilon", [1, 4, 8, 10])
@pytest.mark.parametrize("nonzero", [1, 2, D])
def test_fastrrsc_is_near_optimal_for_sparse_and_dense_vectors(epsilon, nonzero):
    mechanism = fedsim.mechanism("fastrrsc", dim=D, epsilon=epsilon)
    errors, along = measured(mechanism, 200, np.arange(D) < nonzero)
    assert mechanism.report_bytes == 18
    assert errors.mean() == pytest.approx(error("privunitg", epsilon), rel=0.02)
    assert abs(along.mean() - 1) < 4 * along.std() / len(along) ** 0.5


@pytest.mark.parametrize("epsilon", [0.01, 1.0, 4.0, 10.0, 100.0])
def test_fastrrsc_privacy_ratio_by_enumeration(epsilon):
    mechanism, size = fedsim.mechanism("fastrrsc", dim=128, epsilon=epsilon), 128
    top = mechanism.favoured
    blind = mpmath.ceil(mpmath.mpf(blind_chance(epsilon, top / 256)) * 2**53) / 2**53
    # One-hot and constant vectors rotate to coordinates with many exact ties.
    dense = np.random.default_rng(0).standard_normal(size)
    inputs = [np.eye(size)[0], -np.eye(size)[0], np.ones(size) / size**0.5, dense / 11]
    seeds, laws = np.tile(np.uint32([1, 2, 3, 4]), (top, 1)), []
    for vector in inputs:
        tiled = read_only(np.tile(np.float32(vector), (top, 1)))
        near = codewords.nearest(tiled, np.ones(top), seeds, size, np.arange(top), 0.1)
        counts = np.bincount(near, minlength=256).tolist()
        assert max(counts) == 1
        laws.append([blind / 256 + (1 - blind) * count / top for count in counts])
    worst = max(mpmath.log(max(column) / min(column)) for column in zip(*laws, strict=True))
    assert worst <= epsilon
    assert worst == pytest.approx(epsilon, rel=1e-6) or epsilon == 100


def test_fastrrsc_sends_codewords_with_the_enumerated_chances():
    mechanism, users = fedsim.mechanism("fastrrsc", dim=128, epsilon=2.0), 20000
    vectors = read_only(np.tile(np.eye(128, dtype=np.float32)[0], (users, 1)))
    reports = mechanism.encode(vectors, round_seed=0, seed=0)
    seeds, top = reports[:, :16].copy().view(np.uint32), mechanism.favoured
    favoured = sum(
        codewords.nearest(vectors, np.ones(users), seeds, 128, np.full(users, rank), 0.0)
        == reports[:, 16]
        for rank in range(top)
    )
    chance = top * math.e**2 / (top * math.e**2 + 256 - top)
    assert stats.binomtest(int(favoured.sum()), users, chance).pvalue > 1e-3


def test_order_statistics():
    assert top_sum(2, 1, False) == pytest.approx(1 / math.sqrt(math.pi), rel=1e-8)
    assert top_sum(2, 1, True) == pytest.approx(2 / math.sqrt(math.pi), rel=1e-8)
    assert fedsim.mechanism("fastrrsc", dim=D).favoured == 37


@pytest.mark.parametrize("epsilon", [1e-4, 0.01, 1, 30, 100, 500])
def test_coins_and_noise_round_towards_privacy(epsilon):
    with mpmath.workdps(300):
        mass = fedsim.mechanism("privunitg", dim=1000, epsilon=epsilon).cap.mass
        blind = mpmath.mpf(blind_chance(epsilon, mass))
        assert mpmath.log(1 + (1 - blind) / (blind * mass)) <= epsilon
        sigma = mpmath.mpf(fedsim.mechanism("gaussian", dim=1, epsilon=epsilon).sigma)
        delta = mpmath.ncdf(1 / sigma - epsilon * sigma / 2)
        delta -= mpmath.exp(epsilon) * mpmath.ncdf(-1 / sigma - epsilon * sigma / 2)
        assert 0.999e-5 < delta <= 1e-5


@pytest.mark.parametrize("name", ["projunit", "projunit_unbiased"])
@pytest.mark.parametrize("radius", [1.0, 0.4])
def test_the_shortcut_has_the_real_law(name, radius):
    vectors = np.tile(radius * np.ones(12) / 12**0.5, (20000, 1))
    samples = []
    for shortcut in (False, True):
        mechanism = fedsim.mechanism(name, dim=12, k=3, epsilon=5, shortcut=shortcut)
        x = mechanism.decode(mechanism.encode(vectors, round_seed=0, seed=0), round_seed=0)
        length = np.linalg.norm(x, axis=1)
        samples.append([x.sum(axis=1), length, x[:, 0] - x[:, 1], x.sum(axis=1) / length])
    for real, short in zip(*samples, strict=True):
        assert stats.ks_2samp(real, short).pvalue > 1e-3


def test_eight_bits_cost_under_half_a_percent():
    vectors = np.random.default_rng(0).standard_normal((200, 1000)) / 40
    rounded = fedsim.mechanism("fastprojunit", dim=D, bits=8)
    assert rounded.report_bytes <= 1100
    assert 1 < rounded.expected_error(1) / error("fastprojunit", 10) < 1.005
    inner, private = rounded.inner, fedsim.PrivateRandomness.seeded(np.arange(200), 0)
    ball = fedsim.mechanisms.ball.clipped(vectors)
    exact = fedsim.mechanism("privunitg", dim=1000).randomize(ball, private, 0).view(np.float32)
    added = inner.reconstruct(inner.randomize(ball, private, 0), 0) - exact
    assert np.square(added).sum() / np.square(exact).sum() < 0.001
    assert abs(added.mean()) < 4 * added.std() / added.size**0.5


@pytest.mark.parametrize(("epsilon", "about"), [(10, 1030), (16, 1960)])
def test_auto_k_is_the_smallest_within_one_percent(epsilon, about):
    k = fedsim.mechanism("fastprojunit", dim=D, epsilon=epsilon, k="auto").k
    assert k == pytest.approx(about, rel=0.01)
    goal = 1.01 * error("privunitg", epsilon)
    assert error("fastprojunit", epsilon, k=k) <= goal < error("fastprojunit", epsilon, k=k - 1)


def test_auto_k_says_when_it_does_not_project(caplog):
    mechanism = fedsim.mechanism("fastprojunit_unbiased", dim=300, k="auto")
    assert mechanism.report_bytes == 4 * 300
    assert "no projection" in caplog.text


@pytest.mark.parametrize("name", ["gaussian", "privunit", "privunitg", "fastprojunit_corr"])
def test_the_last_bits_of_a_report_say_nothing_of_the_input(name):
    mechanism = fedsim.mechanism(name, dim=256, epsilon=1, k=64)
    vectors = np.repeat([np.zeros(256), np.ones(256) / 16], 100, axis=0)
    values = mechanism.encode(vectors, round_seed=0, seed=0)[:, -256:].copy().view(np.float32)
    steps = values / np.abs(values[values != 0]).min()
    assert (steps == np.rint(steps)).all()
    assert 250 < steps.std() < 520
    assert not np.signbit(values[values == 0]).any()


@pytest.mark.parametrize(("dim", "k"), [(3, 2), (5, 4), (16, 8), (64, 32)])
def test_the_hadamard_forms_worst_bias(dim, k):
    mechanism = fedsim.mechanism("fastprojunit", dim=dim, k=k, epsilon=100)
    for vector in np.tril(np.ones((3, dim))) / np.sqrt([[1], [2], [3]]):
        reports = mechanism.encode(np.tile(vector, (20000, 1)), round_seed=0, seed=0)
        assert np.linalg.norm(mechanism.aggregate(reports, round_seed=0) - vector) < (2 / k) ** 0.5
