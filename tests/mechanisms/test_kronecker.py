"""Reports from factors, beside those from written-out vectors and a plain twin of the transform."""

import math

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import fedsim
from fedsim.kernels import chacha, hadamard, kronecker
from fedsim.mechanisms.arguments import read_only
from fedsim.mechanisms.factors import Factors, Updates, layout_of

USERS = 5
SEEDS = np.random.default_rng(0).integers(0, 2**32, (USERS, 4), np.uint32)


def build(shapes, name="fastprojunit_kron", **options):
    return fedsim.mechanism(name, dim=sum(map(math.prod, shapes)), layout=shapes, **options)


def term(generator, shape, kind, pairs, users=USERS):
    def normal(*size):
        return generator.standard_normal((users, *size), np.float32)

    if len(shape) == 1 or kind == "written":
        return normal(*shape)
    if kind == "tokens":  # some are out of range
        return Factors(
            generator.integers(-1, shape[0] + 1, (users, pairs)), normal(pairs, shape[1])
        )
    return Factors(normal(pairs, shape[0]), normal(pairs, shape[1]))


def measured(layout, layers, scale=1.0, users=USERS):
    vectors = np.asarray(Updates(layout, layers, np.ones(users), scale))
    return Updates(layout, layers, np.linalg.norm(vectors.astype(float), axis=1), scale)


def assert_same_reports(mechanism, updates, vectors, clip=3.0):
    ours, theirs = (
        mechanism.encode_clipped(given, clip, round_seed=1, seed=2) for given in (updates, vectors)
    )
    assert mechanism.valid(ours).all()
    assert (ours[:, :16] == theirs[:, :16]).all()
    ours, theirs = (reports[:, 16:].view(np.float32) for reports in (ours, theirs))
    np.testing.assert_allclose(ours, theirs, atol=mechanism.inner.moments[0] ** 0.5 / 200)


@given(st.integers(1, 70), st.integers(1, 70), st.integers(1, 60))
@example(300, 130, 9)
@example(7, 7, 50)
@example(1, 40_000, 9)
@example(3, 33_000, 9)
def test_the_transform_is_a_signed_kronecker_product(height, width, k):
    def signs(masks, count):
        return 1.0 - 2 * np.unpackbits(masks.view(np.uint8), bitorder="little")[:count]

    def rows_of(places, masks, count):
        odd = np.bitwise_count(places[:, None] & np.arange(count)) % 2
        return (1.0 - 2 * odd) * signs(masks, count)

    flips = hadamard.signs(SEEDS[0], 0, 0, height), hadamard.signs(SEEDS[0], 1, 0, width)
    across = hadamard.padded(width)
    size = hadamard.padded(height) * across
    matrix = np.random.default_rng(k).standard_normal((height, width), np.float32)
    found, ones = np.zeros((1, k), np.float32), np.ones(1, np.float32)
    block = hadamard.block_size(size, k)
    flat = read_only(matrix.reshape(1, -1))
    kronecker.of_matrices(flat, 0, matrix.shape, block, ones, flips, SEEDS, 3, found)

    words = chacha.groups_for(k)
    chacha.expand(SEEDS[0], chacha.ENTRIES, 3, 0, words)
    places = (
        (np.arange(k) + (words[: 1 if size < 1.5 * k else k] >> 1) / 2**31) * (size / k)
    ).astype(int)
    left = rows_of(places // across, flips[0], height) * (1.0 - 2 * (words[:k, None] & 1))
    right = rows_of(places % across, flips[1], width)
    np.testing.assert_allclose(found[0], ((left @ matrix) * right).sum(1), atol=1e-5 * size**0.5)

    entries, lifted = np.zeros(size, np.float32), np.empty_like(matrix)
    kronecker.scatter(read_only(found), SEEDS, 3, entries)
    kronecker.restore(entries, np.float32(1), flips, lifted)
    np.testing.assert_allclose(lifted, (left.T * found) @ right, atol=1e-5 * k * size**0.5)


SHAPES = st.one_of(st.tuples(st.integers(0, 9)), st.tuples(st.integers(1, 40), st.integers(1, 40)))
TERMS = st.lists(
    st.tuples(
        st.sampled_from(["pairs", "tokens", "written"]), st.sampled_from([0, 1, 3, 4, 16, 37])
    ),
    max_size=2,
)


@given(st.lists(st.tuples(SHAPES, TERMS), max_size=4), st.sampled_from([1.0, -0.01]))
@example([((700, 3), [("tokens", 20), ("pairs", 1)]), ((1, 64), [("pairs", 5)])], -1.0)
def test_factors_give_the_report_of_their_vectors(drawn, scale):
    drawn, generator = [*drawn, ((5, 9), [("pairs", 1)])], np.random.default_rng(0)
    layout = layout_of(shape for shape, _ in drawn)
    layers = [[term(generator, shape, *each) for each in terms] for shape, terms in drawn]
    updates, mechanism = measured(layout, layers, scale), build(layout, k=8)
    assert mechanism.takes_factors
    assert_same_reports(mechanism, updates, np.asarray(updates))


@pytest.mark.parametrize(("kind", "pairs"), [("pairs", 1), ("pairs", 20), ("tokens", 20)])
@pytest.mark.parametrize("value", [np.nan, np.inf, 0.0, 1e30, 1e-30])
def test_an_odd_user_counts_as_their_vector_does_and_touches_no_other(kind, pairs, value):
    layout = ((30, 20),)
    factors = term(np.random.default_rng(0), layout[0], kind, pairs)
    factors.right[1] *= value
    with np.errstate(all="ignore"):
        updates = measured(layout, [[factors]])
    assert_same_reports(build(layout, k=50), updates, np.asarray(updates))


def test_whatever_the_factors_hold_the_inner_mechanism_gets_a_vector_in_the_ball(monkeypatch):
    layout, generator = ((30, 20),), np.random.default_rng(0)
    norms = np.tile([1.0, 0.0, -5.0, 1e-300, 1e300, np.inf, np.nan], 5)
    factors = term(generator, layout[0], "pairs", 2, len(norms))
    factors.left[7:14, 0, 0], factors.right[14:21, 1, 3] = np.nan, np.inf
    factors.left[21:28] = 3e38
    factors.left[28:, 1], factors.right[28:, 1] = -factors.left[28:, 0], factors.right[28:, 0]
    mechanism, balls = build(layout, k=50), []
    randomize = type(mechanism.inner).randomize
    monkeypatch.setattr(
        type(mechanism.inner), "randomize", lambda *a: balls.append(a[1]) or randomize(*a)
    )
    reports = mechanism.encode_clipped(Updates(layout, [[factors]], norms), 1.0, round_seed=0)
    assert mechanism.valid(reports).all()
    assert sum(len(ball.rows) for ball in balls) == len(norms)
    for ball in balls:
        np.testing.assert_allclose(np.linalg.norm(ball.rows * ball.unit[:, None], axis=1), 1)
        assert ((ball.radius >= 0) & (ball.radius <= 1)).all()


def vector_of(layout, kind):
    generator = np.random.default_rng(1)
    parts = [generator.standard_normal(shape) for shape in layout]
    if kind == "low rank":
        parts = [np.outer(p[:, 0], np.ones(p.shape[1])) if p.ndim == 2 else p for p in parts]
    vector = np.concatenate([part.ravel() for part in parts])
    if kind == "sparse":
        vector[2:] = 0
    return vector / np.linalg.norm(vector)


@pytest.mark.parametrize("kind", ["dense", "low rank", "sparse"])
@pytest.mark.parametrize(
    "layout",
    [[(65, 33), (65,), (2, 300), (2,)], [(3, 5), (3,)] * 60, [(21, 20)] * 6],
    ids=["uneven", "tiny", "many"],
)
def test_the_error_is_that_of_fastprojunit_corr(layout, kind):
    vector, mechanism = vector_of(layout, kind), build(layout, k=100, epsilon=16)
    errors = []
    for round_seed in range(10):
        reports = mechanism.encode(np.tile(vector, (40, 1)), round_seed=round_seed, seed=0)
        errors.append(np.square(mechanism.decode(reports, round_seed=round_seed) - vector).sum(1))
    theirs = build(layout, "fastprojunit_corr", k=100, epsilon=16).error
    assert np.mean(errors) == pytest.approx(theirs, rel=0.03)
    assert mechanism.error == pytest.approx(theirs, rel=0.01)


@pytest.mark.parametrize("dim", [101, 128, 129, 300])
def test_the_error_holds_where_k_is_most_of_dim_and_the_noise_is_small(dim):
    vector, mechanism = vector_of([(dim,)], "dense"), build([(dim,)], k=100, epsilon=16)
    reports = mechanism.encode(np.tile(vector, (1000, 1)), round_seed=0, seed=0)
    error = np.square(mechanism.decode(reports, round_seed=0) - vector).sum(axis=1).mean()
    theirs = build([(dim,)], "fastprojunit_corr", k=100, epsilon=16).error
    assert [error, mechanism.error] == pytest.approx([theirs, theirs], rel=0.03)


def test_the_layout_is_in_the_fingerprint_and_must_fit():
    layouts = [[(20, 30)], [(30, 20)], [(600,)], [(20, 29), (20,)]]
    assert len({build(layout, k=9).fingerprint for layout in layouts}) == 4
    assert build([(20, 5, 6)], k=9).fingerprint == build(layouts[0], k=9).fingerprint
    assert not fedsim.mechanism("fastprojunit_kron", dim=600, k=9).takes_factors
    for layout in ([(20, 31)], [600], "wide", [(-20, -30)]):
        with pytest.raises(ValueError, match="layout"):
            fedsim.mechanism("fastprojunit_kron", dim=600, layout=layout)


@pytest.mark.parametrize("name", ["fastprojunit_kron", "fastprojunit_corr"])
def test_a_mechanism_without_their_layout_writes_the_factors_out(name):
    updates = measured(((6, 7),), [[term(np.random.default_rng(0), (6, 7), "pairs", 2)]])
    assert_same_reports(fedsim.mechanism(name, dim=42, k=5), updates, np.asarray(updates))


@pytest.mark.parametrize(
    "wrong", [np.ones((5, 41)), Factors(np.ones((5, 2, 6)), np.ones((5, 1, 7)))]
)
def test_a_term_of_another_shape_is_refused(wrong):
    with pytest.raises(ValueError, match="layer 0"):
        Updates(((6, 7),), [[wrong]], np.ones(5))
