"""What every mechanism in the registry must keep. A new entry is covered without an edit."""

import json
import os
import re
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fedsim
from fedsim.mechanisms import compressed
from fedsim.mechanisms.controls import ClipOnly
from fedsim.mechanisms.foreign import Foreign
from fedsim.mechanisms.privunit import PrivUnitG
from fedsim.mechanisms.registry import MECHANISMS

SAMPLES = Path(__file__).parents[1] / "samples"
DIM = 100
_OPTIONS = {"groups": 3, "bits": 8, "shortcut": True, "blocks": 5}
VARIANTS = [(name, {}) for name in MECHANISMS] + [
    (name, {option: _OPTIONS[option]})
    for name, entry in MECHANISMS.items()
    for option in entry.options
    if option in _OPTIONS
]
LAYERED = ("fastprojunit_kron", {"layout": [(8, 12), (4,)]})


def build(name, options, **changes):
    return fedsim.mechanism(name, **{"dim": DIM, "epsilon": 4.0, "k": 24, **options, **changes})


@pytest.fixture(params=[*VARIANTS, LAYERED], ids=lambda v: "-".join([v[0], *v[1]]))
def variant(request):
    return request.param


@pytest.fixture
def mechanism(variant):
    return build(*variant)


def dense(count, dim=DIM):
    vectors = np.random.default_rng(dim).standard_normal((count, dim))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def estimates(mechanism, vector, rounds=8, users=500):
    tiled = np.tile(vector, (users, 1))
    each = [
        mechanism.decode(mechanism.encode(tiled, round_seed=r, seed=0), round_seed=r)
        for r in range(rounds)
    ]
    return np.concatenate(each).astype(float)


def error_is_as_predicted(mechanism):
    vector = dense(1, mechanism.dim)[0]
    errors = np.square(estimates(mechanism, vector) - vector).sum(axis=1)
    slack = 5 * errors.std() / len(errors) ** 0.5 + 0.003 * errors.mean() + 1e-9
    return abs(errors.mean() - mechanism.expected_error(1)) <= slack


def mean_is_within_bias(mechanism, vector):
    drawn = estimates(mechanism, vector, users=1000)
    offset, variance = drawn.mean(axis=0) - vector, drawn.var(axis=0).sum() / len(drawn)
    along = drawn @ vector
    shrunk = abs(along.mean() - vector @ vector) - 5 * along.std() / len(along) ** 0.5
    noise = (variance * (1 + 5 * (2 / mechanism.dim) ** 0.5)) ** 0.5
    return max(shrunk, np.linalg.norm(offset) - noise) <= mechanism.bias + 1e-6


def test_error_is_as_predicted(mechanism):
    assert error_is_as_predicted(mechanism)


@pytest.mark.parametrize(
    "vector",
    [dense(1)[0], np.eye(DIM)[7], 0.3 * dense(1)[0], np.zeros(DIM)],
    ids=["dense", "one-hot", "short", "zero"],
)
def test_the_mean_converges(mechanism, vector):
    assert mean_is_within_bias(mechanism, vector)


def test_the_statistical_checks_catch_wrong_mechanisms():
    @dataclass(frozen=True, kw_only=True)
    class Shrunk(PrivUnitG):
        def reconstruct(self, reports, round_seed):
            return 0.9 * super().reconstruct(reports, round_seed)

    wrong = Shrunk(dim=DIM, epsilon=4.0)
    assert not error_is_as_predicted(wrong)
    assert not mean_is_within_bias(wrong, dense(1)[0])


def test_aggregate_is_the_mean_of_decode(mechanism):
    vectors = dense(700)
    before = vectors.copy()
    reports = mechanism.encode(vectors, round_seed=7)
    assert (vectors == before).all()
    assert (reports.dtype, reports.shape) == (np.uint8, (700, mechanism.report_bytes))
    each = mechanism.decode(reports, round_seed=7)
    mean = mechanism.aggregate(np.asfortranarray(reports), round_seed=7)
    np.testing.assert_allclose(mean, each.mean(axis=0, dtype=float), atol=1e-5)


def test_a_seeded_report_depends_on_its_user_alone(mechanism, monkeypatch):
    vectors, users = dense(9), np.arange(9) * 1000
    whole = mechanism.encode(vectors, round_seed=1, seed=5, users=users)
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    part = mechanism.encode(vectors[:3:-1], round_seed=1, seed=5, users=users[:3:-1])
    assert (part == whole[:3:-1]).all()


def test_threads_that_share_a_lone_users_tries_find_the_same_seed(monkeypatch):
    mechanism, vectors = build("comp_privunitg", {}, epsilon=8.0), dense(6)
    together = mechanism.encode(vectors, round_seed=1, seed=5)
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    monkeypatch.setattr(compressed, "_SHARED_VALUES", 30 * DIM)
    for user, report in enumerate(together):
        assert (
            mechanism.encode(vectors[[user]], round_seed=1, seed=5, users=[user]) == report
        ).all()


@pytest.mark.parametrize("foreign", [False, True])
@pytest.mark.parametrize("name", ["clip_only", "nonprivate", "privhs"])
def test_reports_can_be_written_in_place(name, foreign):
    mechanism, updates = build(name, {}), 3 * dense(4)
    if foreign:
        mechanism = Foreign(dim=DIM, epsilon=4.0, wrapped=mechanism)
    expected = mechanism.encode_clipped(updates, 4, round_seed=1, seed=5)
    out = np.zeros_like(expected)
    assert mechanism.encode_clipped(updates, 4, round_seed=1, seed=5, out=out) is out
    assert (out == expected).all()
    for wrong in (out[:3], np.asfortranarray(out), out.astype(int)):
        with pytest.raises(ValueError, match="out must be"):
            mechanism.encode_clipped(updates, 4, round_seed=1, out=wrong)


def test_a_controls_subclass_keeps_its_own_randomize():
    class Silent(ClipOnly):
        def randomize(self, ball, private, round_seed):
            return 0 * super().randomize(ball, private, round_seed)

    assert not Silent(dim=DIM, epsilon=1).encode(dense(2), round_seed=0).any()


def test_noise_is_fresh(mechanism):
    same = np.tile(dense(1), (3, 1))
    calls = [{}, {}, {"seed": 1}, {"seed": 2}, {"seed": 1, "round_seed": 8}]
    reports = np.concatenate([mechanism.encode(same, **{"round_seed": 7, **c}) for c in calls])
    assert len(np.unique(reports, axis=0)) == (15 if mechanism.private else 1)


@given(
    dim=st.sampled_from([1, 2, 3, 7, 16, 17, 65, 130]),
    epsilon=st.sampled_from([0.01, 0.5, 1.0, 7.3, 16.0, 64.0, 100.0]),
    k=st.sampled_from([1, 2, 15, 16, 129, 1000]),
)
@pytest.mark.parametrize(("name", "options"), VARIANTS)
def test_every_setting_works_or_is_refused_with_a_cure(name, options, dim, epsilon, k):
    try:
        mechanism = build(name, options, dim=dim, epsilon=epsilon, k=k, max_cost=1e6)
    except ValueError as error:
        assert re.search("Raise max_cost|needs dim of at least|set blocks to", str(error))  # noqa: PT017
        return
    vectors = np.vstack([dense(2, dim), np.eye(dim)[-1], np.zeros(dim), 1e-300 * dense(1, dim)])
    reports = mechanism.encode(vectors, round_seed=3, seed=0)
    assert mechanism.valid(reports).all()
    assert np.isfinite(mechanism.aggregate(reports, round_seed=3)).all()
    assert 0 <= mechanism.expected_error(5) <= mechanism.expected_error(1) < np.inf


@given(data=st.data())
@pytest.mark.parametrize(("name", "options"), VARIANTS)
def test_any_bytes_are_refused_or_decode_finitely(name, options, data):
    mechanism = build(name, options)
    reports = mechanism.encode(dense(1), round_seed=0, seed=0)
    junk = data.draw(st.binary(min_size=1, max_size=min(40, mechanism.report_bytes)))
    at = data.draw(st.integers(0, mechanism.report_bytes - len(junk)))
    reports[0, at : at + len(junk)] = list(junk)
    if mechanism.valid(reports)[0]:
        assert np.isfinite(mechanism.aggregate(reports, round_seed=0)).all()
    else:
        for method in (mechanism.aggregate, mechanism.decode):
            with pytest.raises(ValueError, match="Row 0 is no valid"):
                method(reports, round_seed=0)


def test_fingerprints_tell_parameters_apart():
    changes = [{}, {"dim": 105}, {"epsilon": 3.0}]
    prints = [build(*variant, **change).fingerprint for variant in VARIANTS for change in changes]
    assert len(set(prints)) == len(prints)
    assert build("privunitg", {"k": 5}, epsilon=4).fingerprint == build("privunitg", {}).fingerprint


def test_reports_decode_on_another_processor(tmp_path):
    """Code for the oldest processor of the family has narrow vectors and no fused operations."""
    built = [build(*variant) for variant in VARIANTS]
    reports = [mechanism.encode(dense(3), round_seed=7) for mechanism in built]
    np.savez(tmp_path / "reports.npz", *reports)
    code = f"""
import fedsim, numpy as np
reports = np.load("reports.npz")
built = [fedsim.mechanism(n, dim={DIM}, epsilon=4.0, k=24, **o) for n, o in {VARIANTS!r}]
np.save("means", [m.aggregate(r, round_seed=7) for m, r in zip(built, reports.values())])
"""
    oldest = {**os.environ, "NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=oldest, check=True)
    for m, r, there in zip(built, reports, np.load(tmp_path / "means.npy"), strict=True):
        here = m.aggregate(r, round_seed=7)
        assert np.linalg.norm(there - here) <= 1e-5 * np.linalg.norm(here), m.name


STORED = [
    s for path in sorted(SAMPLES.glob("reports_v1*.json")) for s in json.loads(path.read_text())
]


@pytest.mark.parametrize("sample", STORED, ids=lambda sample: sample["name"])
def test_stored_reports_still_decode(sample):
    mechanism = fedsim.mechanism(sample["name"], **sample["arguments"])
    assert (mechanism.format, mechanism.fingerprint) == (1, sample["fingerprint"])
    reports = np.frombuffer(bytes.fromhex(sample["report"]), np.uint8)[None]
    estimate = mechanism.decode(reports, round_seed=7)[0]
    np.testing.assert_allclose(estimate[::8], sample["every_eighth"], atol=1e-4)
