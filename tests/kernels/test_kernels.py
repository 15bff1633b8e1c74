"""Each kernel beside a plain twin."""

import math
import os

import mpmath
import numpy as np
import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import linalg, stats

from fedsim.kernels import (
    chacha,
    codewords,
    haar,
    hadamard,
    kashin,
    normal,
    onebit,
    precise,
    rows,
    threads,
)
from fedsim.mechanisms.arguments import read_only

SEEDS = np.random.default_rng(0).integers(0, 2**32, (3, 4), np.uint32)


def stream(seed, purpose, index, count):
    groups = -(-count // 256)
    nonce = np.array([0, purpose, index, 0], "<u4").tobytes()
    cipher = Cipher(algorithms.ChaCha20(seed.tobytes() + bytes(16), nonce), None).encryptor()
    words = np.frombuffer(cipher.update(bytes(1024 * groups)), "<u4")
    return words.reshape(groups, 16, 16).transpose(0, 2, 1).ravel()[:count]


def signs(seed, size, index=0):
    bits = np.unpackbits(stream(seed, 1, index, size // 32 + 1).view(np.uint8), bitorder="little")
    return 1.0 - 2.0 * bits[:size]


def wht(x):
    if len(x) <= 64:
        return linalg.hadamard(len(x)) @ x
    top, bottom = wht(x[: len(x) // 2]), wht(x[len(x) // 2 :])
    return np.concatenate([top + bottom, top - bottom])


def box_muller(words):
    radii, angles = words.reshape(-1, 2, 16).transpose(1, 0, 2)
    radius = np.sqrt(-2 * np.log((radii + 0.5) / 2**32))
    angle = ((angles >> 9) + 0.5) * np.pi / 2**24
    x, y = np.cos(angle) * (1.0 - 2 * (angles & 1)), np.sin(angle) * (1.0 - (angles & 2))
    return np.stack([radius * x, radius * y], axis=1).ravel()


def normals(seed, index, count):
    return box_muller(stream(seed, 3, index, -(-count // 32) * 32))[:count]


def vectors(count, dim):
    return read_only(np.random.default_rng(dim).standard_normal((count, dim), np.float32))


@given(st.integers(0, 2**32 - 1), st.integers(0, 3))
def test_expansion_is_chacha20(index, first):
    out = chacha.groups_for(512)
    chacha.expand(SEEDS[0], 2, index, first, out)
    assert (out == stream(SEEDS[0], 2, index, 256 * first + 512)[256 * first :]).all()


def test_expansion_matches_rfc_8439_vector_1():
    out = chacha.groups_for(1)
    chacha.expand(np.zeros(4, np.uint32), 0, 0, 0, out)
    assert out[::16].tobytes().hex().startswith("76b8e0ada0f13d90405d6ae55386bd28")


@given(st.integers(1, 3000), st.integers(1, 300))
@example(64, 64)
@example(2**20, 5)
@example(2**15, 5)
@example(4096, 1000)
@example(2**16, 300)
def test_sample_takes_the_first_distinct_words(population, count):
    count = min(count, population)
    for seed, chosen in zip(SEEDS, chacha.sample(SEEDS, population, count), strict=True):
        words = stream(seed, 2, 0, 16384) % hadamard.padded(population)
        assert chosen.tolist() == list(dict.fromkeys(words[words < population].tolist()))[:count]


def test_public_normals_are_box_muller():
    drawn = normal.public_normals(SEEDS[0], 5, chacha.groups_for(8192))
    np.testing.assert_allclose(drawn, normals(SEEDS[0], 5, 8192), atol=2e-5)
    assert stats.kstest(drawn, "norm").pvalue > 1e-3


def test_private_normals_keep_their_tail_beyond_32_bits():
    words = np.zeros((3, 3200), np.uint32)  # the rarest radius of all, everywhere
    normal.private_normals(words, SEEDS)
    x, y = words.view(np.float32).reshape(-1, 2, 16).transpose(1, 0, 2).astype(float)
    excess = ((x**2 + y**2) / 2 - 20 * math.log(2)).ravel()
    assert stats.kstest(excess, "expon").pvalue > 1e-3


@pytest.mark.parametrize("power", [0, 1, 3, 4, 5, 6, 7, 10, 11, 12, 13, 17])
def test_transform(power):
    size = 2**power
    x, work = vectors(1, size)[0], hadamard.workspace(size)
    work[:size] = x
    hadamard.transform(work, size)
    np.testing.assert_allclose(work[:size], wht(x.astype(float)), atol=1e-5 * size**0.5)


@given(st.integers(1, 2500), st.integers(1, 40))
@example(26010, 1000)
@example(70001, 50)
@example(32768 + 1024, 3)
def test_project_and_lift(dim, k):
    size = hadamard.padded(dim)
    k, x = min(k, size), vectors(3, dim)
    chosen, block = chacha.sample(SEEDS, size, k), hadamard.block_size(size, k)
    values = hadamard.project(x, SEEDS, chosen, block, 0, dim)
    each, total = np.zeros((3, dim), np.float32), np.zeros((1, dim), np.float32)
    hadamard.lift(values, SEEDS, chosen, block, each)
    hadamard.lift(values, SEEDS, chosen, block, total)
    for i, seed in enumerate(SEEDS):
        flips, spread = signs(seed, size), np.zeros(size)
        spread[chosen[i]] = wht(np.pad(x[i], (0, size - dim)) * flips)[chosen[i]]
        np.testing.assert_allclose(values[i], spread[chosen[i]], atol=1e-5 * size**0.5)
        np.testing.assert_allclose(each[i], (wht(spread) * flips)[:dim], atol=1e-5 * size)
    np.testing.assert_allclose(total[0], each.sum(axis=0), atol=1e-5 * size)


@given(st.integers(1, 40))
def test_rotation_is_a_product_of_reflections(dim):
    expected = np.eye(dim)
    for j in range(dim):
        g = normals(SEEDS[0], j, dim - j)
        sign = -np.sign(g[0])
        g[0] -= sign * np.linalg.norm(g)
        expected[j:] -= 2 * np.outer(g, g @ expected[j:]) / (g @ g)
        expected[j] *= sign
    rotated = np.eye(dim, dtype=np.float32)
    haar.rotate(rotated, SEEDS[0], dim, False)
    np.testing.assert_allclose(rotated.T, expected, atol=1e-4)
    haar.rotate(rotated, SEEDS[0], dim, True)
    np.testing.assert_allclose(rotated, np.eye(dim), atol=1e-5)


@pytest.mark.parametrize("inverse", [False, True])
def test_shared_reflections_give_the_bits_of_streamed_ones(inverse, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    monkeypatch.setattr(haar, "_PANEL_VALUES", 7 * 512)
    shared, streamed = vectors(5, 300).copy(), vectors(5, 300).copy()
    haar.rotate(shared, SEEDS[0], 40, inverse)
    haar.rotate_each(streamed, np.tile(SEEDS[0], (5, 1)), 40, inverse)
    assert (shared == streamed).all()


def test_rotation_is_haar():
    seeds = np.random.default_rng(1).integers(0, 2**32, (4000, 4), np.uint32)
    x = np.tile(np.float32([1, 0, 0]), (4000, 1))
    haar.rotate_each(x, seeds, 3, False)
    for coordinate in x.T:  # uniform on [-1, 1], by Archimedes
        assert stats.kstest(coordinate, "uniform", (-1, 2)).pvalue > 1e-3


def test_gaussian_matrix():
    x, matrix = vectors(1, 300), np.stack([normals(SEEDS[0], j, 300) for j in range(4)])
    values = haar.gaussian_project(x, SEEDS[:1], 4)
    np.testing.assert_allclose(values[0], matrix @ x[0], atol=1e-3)
    out = np.zeros((1, 300), np.float32)
    haar.gaussian_lift(values, SEEDS[:1], False, out)
    np.testing.assert_allclose(out[0], values[0] @ matrix, atol=1e-2)


@pytest.mark.parametrize("guess", [0.0, 0.1, 9.0])
def test_codewords_rank_the_rotated_coordinates(guess):
    rotation = np.eye(128)
    for turn in range(3):
        rotation = (
            linalg.hadamard(128) @ (signs(SEEDS[0], 128, turn)[:, None] * rotation) / 128**0.5
        )
    x = vectors(1, 100)
    rotated = rotation[:, :100] @ x[0] / 10
    order = np.argsort(-np.abs(rotated))
    seeds, tiled = np.tile(SEEDS[:1], (128, 1)), read_only(np.tile(x, (128, 1)))
    found = codewords.nearest(tiled, np.full(128, 0.1), seeds, 128, np.arange(128), guess)
    assert (found == 2 * order + (rotated[order] < 0)).all()
    out = np.zeros((128, 100), np.float32)
    codewords.add_codewords(found, seeds, 128, out)
    np.testing.assert_allclose(out, (np.sign(rotated) * rotation.T).T[order, :100], atol=1e-6)


def test_kashin_coefficients():
    dim, size = 50, 128
    columns, flips = chacha.sample(SEEDS[:1], size, dim)[0], signs(SEEDS[0], dim)
    frame = linalg.hadamard(size)[:, columns] * flips / size**0.5
    x = np.stack([np.ones(dim) / dim**0.5, frame[3] / np.linalg.norm(frame[3])])
    wanted = np.tile(np.arange(size), (2, 1))
    never = np.full(wanted.shape, np.nan)
    found = kashin.coefficients(np.float32(x), columns, np.float32(flips), size, wanted, never)
    for v, shares in zip(x, found, strict=True):
        a = np.zeros(size)
        for bound in [0.4**step / (0.8 * size) ** 0.5 for step in range(3)] + [np.inf]:
            a += np.clip(frame @ (v - frame.T @ a), -bound, bound)
        np.testing.assert_allclose(shares, np.clip(a * size**0.5 / kashin.LEVEL, -1, 1), atol=1e-5)


@pytest.mark.parametrize("dim", [100, 1024, 4100])
def test_kashin_stops_early_only_where_the_end_is_sure(dim):
    size, generator = 2 * hadamard.padded(dim), np.random.default_rng(0)
    columns, flips = chacha.sample(SEEDS[:1], size, dim)[0], np.float32(signs(SEEDS[0], dim))
    x = vectors(200, dim) * (np.arange(dim) < np.geomspace(1, dim, 200)[:, None])
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    wanted, cuts = generator.integers(0, size, (200, 10)), generator.uniform(-1, 1, (200, 10))
    early, whole = (
        kashin.coefficients(x, columns, flips, size, wanted, c) for c in (cuts, cuts * np.nan)
    )
    assert ((early > cuts) == (whole > cuts)).all()
    assert (early != whole).any() == (dim > 100)


def test_precise_normals_are_box_muller_to_a_few_units_of_the_last_place():
    ends = [2**52, 2**63, 2**64 - 2**12, 2**64 - 1]
    words = np.random.default_rng(0).integers(2**52, 2**64, (2, 520), np.uint64)
    words[0, :4], words[1, :4] = ends, [0, 7, 2**64 - 8, 2**64 - 1]
    drawn = words.reshape(1, -1).copy()
    precise.normals(drawn, SEEDS)
    with mpmath.workprec(100):
        for (first, second), found in zip(
            words.T.tolist(), drawn.view(float).reshape(2, -1).T, strict=True
        ):
            radius = mpmath.sqrt(-2 * mpmath.log((mpmath.mpf(first) + 0.5) / 2**64))
            angle = (mpmath.mpf(second >> 12) + 0.5) * mpmath.pi / 2**54
            pair = [radius * mpmath.cos(angle), radius * mpmath.sin(angle)][
                :: -1 if second & 4 else 1
            ]
            expected = [float(pair[i]) * (-1) ** (second >> i & 1) for i in (0, 1)]
            assert found == pytest.approx(expected, abs=2.0**-49 / min(1, float(radius)), rel=0)
            assert found.all()


def test_precise_normals_keep_their_tail_beyond_64_bits():
    words = np.zeros((3, 2000), np.uint64)
    precise.normals(words, SEEDS)
    excess = np.square(words.view(float).reshape(3, 2, -1)).sum(axis=1) / 2 - 12 * math.log(2)
    assert stats.kstest(excess.ravel(), "expon").pvalue > 1e-3


@pytest.mark.parametrize("size", [16, 48, 112, 128])
def test_one_bit_rotation(size):
    window = 1 << (size.bit_length() - 1)
    masks = np.stack([hadamard.signs(SEEDS[0], i, 0, window)[: window // 16] for i in (0, 1)])
    x = vectors(1, size)[0]
    expected, found = x.astype(float), x.copy()
    for turn, start in enumerate(sorted({0, size - window})):
        part = expected[start : start + window]
        part[:] = wht(part * signs(SEEDS[0], window, turn)) / window**0.5
    onebit.rotate(found, masks, False)
    np.testing.assert_allclose(found, expected, atol=1e-5)
    onebit.rotate(found, masks, True)
    np.testing.assert_allclose(found, x, atol=1e-5)


def test_one_bit_coins_are_the_sigmoid_rounded_towards_a_half():
    logits = np.float32(np.geomspace(1e-12, 32, 4000)) * np.resize([1, -1], 4000)
    axis = read_only(np.tile(4 * np.eye(1, 16, dtype=np.float32), (4000, 1)))  # rotates to ones
    low, high = np.zeros(4000, np.int64), np.full(4000, 2**32)
    for _ in range(32):  # how many of all words give a 1
        middle = (low + high) // 2
        words = np.repeat(np.uint32(middle)[:, None], 16, axis=1)
        one = onebit.draw(axis, logits, np.zeros((2, 1), np.uint16), words)[:, 0] > 0
        low, high = np.where(one, middle, low), np.where(one, high, middle)
    found, exact = (high / 2**31 - 1) * np.sign(logits), np.tanh(np.abs(logits) / 2)
    assert ((found >= 0) & (found <= exact) & (found < 1)).all()
    usual = np.abs(logits) < 6
    np.testing.assert_allclose(found[usual], exact[usual], rtol=2 * onebit.SHORTFALL, atol=2**-31)


def test_row_arithmetic():
    x, y, a = vectors(4, 37), vectors(4, 64).copy(), np.arange(4.0)
    wide = x.astype(float)
    np.testing.assert_allclose(rows.norms(x), np.linalg.norm(wide, axis=1))
    np.testing.assert_allclose(rows.dots(x, y), (wide * y[:, :37]).sum(axis=1))
    np.testing.assert_allclose(rows.column_sums(x), wide.sum(axis=0))
    expected = a[:, None] * (wide - y[:, :37])
    np.testing.assert_allclose(rows.combine(a, x, -a, y), expected, rtol=1e-6)


def test_transform_compiles_to_vector_instructions():
    fresh = type(hadamard.butterflies)(
        hadamard.butterflies.py_func, targetoptions={"nopython": True}
    )
    fresh(hadamard.workspace(128), 0, 128, 16)
    assert "fadd <16 x float>" in fresh.inspect_llvm(fresh.signatures[0])


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_the_pool_works_after_a_fork(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")

    def starts():
        return list(threads.each(lambda part: part.start, 6, 2))

    assert starts() == [0, 2, 4]
    if (child := os.fork()) == 0:
        os._exit(starts() != [0, 2, 4])
    assert os.waitpid(child, 0)[1] == 0


@pytest.mark.parametrize("dim", [5, 100, 2650])
def test_both_ways_to_sample_a_transform_give_the_same_bits(dim):
    size, x = hadamard.padded(dim), vectors(3, dim)
    chosen, block = chacha.sample(SEEDS, size, size // 2), hadamard.block_size(size, 1)
    many, few = (
        hadamard.project(x, SEEDS, np.ascontiguousarray(chosen[:, :k]), block, 0, dim)
        for k in (size // 2, max(1, size // 16))
    )
    assert (many[:, : few.shape[1]] == few).all()
