"""Where finite precision could break a guarantee: rare random bits, and the last bits of noise."""

import hashlib
import itertools
import re
from pathlib import Path

import numpy as np
import pytest

import fedsim
from fedsim.mechanisms import gaussian, privunit
from fedsim.mechanisms.ball import clipped
from fedsim.mechanisms.plain import grid_step
from fedsim.mechanisms.registry import MECHANISMS
from fedsim.randomness import PrivateRandomness

ENDS = np.uint32([0, 2**32 - 1])
VARIANTS = [(name, {}) for name in MECHANISMS]
VARIANTS += [("projunit", {"shortcut": True}), ("fastprojunit", {"bits": 8})]


class Extreme(PrivateRandomness):
    """Each word is all zeros or all ones, and in even rows the same throughout a draw."""

    def __getitem__(self, rows):
        return Extreme(self._key, self._users[rows], self.secret)

    def _words(self, label, count):
        words = super()._words(label, count)
        if not label.startswith("seeds tries"):  # a search among seeds needs different ones
            words[::2] = words[::2, :1]
            words[:] = ENDS[words & 1]
        return words


def extreme_reports(mechanism, vectors, secret=True, repeats=64):
    tiled = np.repeat(vectors, repeats, axis=0)
    private = Extreme(b"key", np.arange(len(tiled), dtype=np.uint64), secret)
    with np.errstate(divide="raise", invalid="raise", over="raise"):
        return np.ascontiguousarray(mechanism.randomize(clipped(tiled), private, 0))


@pytest.mark.parametrize(("name", "options"), VARIANTS)
def test_extreme_bits_give_finite_reports_that_decode(name, options):
    built = 0
    for dim, epsilon, secret in itertools.product(
        [1, 2, 3, 65], [1e-4, 2, 128, 500], [False, True]
    ):
        try:
            arguments = {"dim": dim, "epsilon": epsilon, "k": max(1, dim // 8), "max_cost": 1e4}
            mechanism = fedsim.mechanism(name, **arguments, **options)
        except ValueError:
            continue
        built += 1
        vectors = [np.zeros(dim), np.eye(dim)[0], -np.eye(dim)[-1], np.ones(dim)]
        reports = extreme_reports(mechanism, vectors, secret, repeats=32)
        assert np.isfinite(mechanism.reconstruct(reports, 0)).all()
        # Many rare normals at once are rightly refused as implausible; all else must pass.
        if dim == 1 or mechanism.report_bytes <= 20 < dim or name == "privunit":
            assert mechanism.valid(reports).all()
        if name == "privunit":
            lengths = np.linalg.norm(reports.view(np.float32), axis=1)
            np.testing.assert_allclose(lengths, (1 + mechanism.error) ** 0.5, rtol=0.003)
    assert built >= 6


@pytest.mark.parametrize(("vector", "user"), [([3, 4], 97092923), ([1, 1], 138813534)])
def test_privunit_stays_on_the_circle_when_its_noise_lies_along_the_input(vector, user):
    mechanism = fedsim.mechanism("privunit", dim=2, epsilon=2)
    report = mechanism.encode_clipped([vector], 1.0, round_seed=0, seed=0, users=[user])
    length = np.linalg.norm(mechanism.decode(report, round_seed=0))
    assert length == pytest.approx((1 + mechanism.error) ** 0.5, rel=0.003)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("vector", [[3, 4], [1, 1], [0, -2], [1, 2, 2]])
def test_noise_along_a_row_leaves_an_orthogonal_direction_of_either_sign(vector, dtype):
    ball, overlap = clipped(np.float32([vector, vector])), np.array([0.5, -0.5])
    rest, lengths = ball.across((overlap[:, None] * vector).astype(dtype), overlap)
    np.testing.assert_allclose(rest @ vector, 0, atol=1e-6)
    np.testing.assert_allclose(np.linalg.norm(rest, axis=1), lengths, rtol=1e-6)
    assert (rest[0] == -rest[1]).all()


@pytest.mark.parametrize("epsilon", [17, 40, 500])
def test_the_manuals_example_can_send_either_sign_at_any_epsilon(epsilon):
    page = (Path(__file__).parents[2] / "docs" / "extending.md").read_text(encoding="utf-8")
    names = {"__name__": __name__}
    exec(re.search(r"onesign.py -->\n```python\n(.*?)```", page, re.DOTALL)[1], names)
    mechanism = names["OneSign"](dim=1, epsilon=epsilon)
    for value in (1.0, -1.0):
        assert set(extreme_reports(mechanism, [[value]]).view("<u4")[:, 1]) == {0, 1}
        signs = mechanism.encode(np.full((50, 1), value), round_seed=0, seed=0).view("<u4")[:, 1]
        assert (signs == (value > 0)).all()


def test_a_tiny_input_moves_gaussian_reports_in_all_cells_alike():
    """With float32 noise it moves them only at edges that have a float32 just below them.

    The server can list those edges, and so gains far more than ε allows.
    """
    mechanism = fedsim.mechanism("gaussian", dim=2**20, epsilon=1e-4)
    sigma, step, shift = mechanism.sigma, grid_step(mechanism.sigma), 2.0**-10
    before, after = (
        mechanism.encode(np.full((6, 2**20), x, np.float32), round_seed=0, seed=0).view(np.float32)
        for x in (0, shift)
    )
    edges = (before[(before != after) & (np.abs(before) > sigma)].astype(float) + step / 2) / sigma
    gaps = edges - np.float32(edges)
    listed = (gaps >= 0) & (gaps <= shift / sigma)
    assert len(edges) > 20
    assert listed.mean() < 0.7


@pytest.mark.parametrize(("epsilon", "seed"), [(1e-4, 0), (1e-4, None), (10, None)])
@pytest.mark.parametrize(
    "name", ["gaussian", "privunit", "privunitg", "projunit", "fastprojunit_corr", "blockunit"]
)
def test_noise_reaches_the_grid_in_double_precision(name, epsilon, seed, monkeypatch):
    seen, combine = [], gaussian.combine_on_grid

    def spy(a, left, b, noise, step):
        seen.append(noise)
        return combine(a, left, b, noise, step)

    for module in (gaussian, privunit):
        monkeypatch.setattr(module, "combine_on_grid", spy)
    mechanism = fedsim.mechanism(name, dim=100, epsilon=epsilon, k=50)
    mechanism.encode(np.eye(1, 100), round_seed=0, seed=seed)
    assert (seen[0] != np.float32(seen[0])).mean() > 0.9


@pytest.mark.parametrize("name", ["gaussian", "privunit", "privunitg"])
def test_secret_noise_has_the_predicted_mean_and_error(name):
    mechanism, vector = fedsim.mechanism(name, dim=5, epsilon=4), np.full(5, 5**-0.5)
    private = PrivateRandomness(b"key", np.arange(20000, dtype=np.uint64))
    offsets = (
        mechanism.randomize(clipped(np.tile(vector, (20000, 1))), private, 0).view("f4") - vector
    )
    errors = np.square(offsets).sum(axis=1)
    assert np.abs(offsets.mean(axis=0)).max() < 4 * offsets.std() / 20000**0.5
    assert abs(errors.mean() - mechanism.error) < 4 * errors.std() / 20000**0.5


@pytest.mark.parametrize(
    ("name", "digest"),
    [
        ("gaussian", "4d25f919f0d1"),
        ("privunitg", "5a7a6aa44d9c"),
        ("fastprojunit_corr", "e6878f391309"),
        ("sqkr", "5a96c3ccbe67"),
    ],
)
def test_seeded_reports_are_those_of_the_first_release(name, digest):
    vectors = np.float32(np.arange(20 * 2100).reshape(20, 2100) % 7 - 3)
    mechanism = fedsim.mechanism(name, dim=2100, epsilon=4, k=50)
    reports = mechanism.encode_clipped(vectors, 100, round_seed=7, seed=1)
    assert hashlib.sha256(reports.tobytes()).hexdigest()[:12] == digest
