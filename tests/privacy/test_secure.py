"""Secure aggregation: its noise, its masks and its accountant."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import fedsim
from fedsim.errors import FedsimError, InputError
from fedsim.mechanisms.concentrated import epsilon_for
from fedsim.privacy.canaries import CLIP, audit_sum
from fedsim.privacy.masks import NodeKey
from fedsim.privacy.sampling import Seeds
from fedsim.privacy.trust.secure import Secure
from fedsim.randomness import PrivateRandomness

PRIVATE = PrivateRandomness.seeded(np.zeros(1), 0)


def build(**keys):
    total = fedsim.private_sum(**{"trust": "secure", "dim": 50, "users": 40, **keys})
    total.begin(Seeds(0, 0))
    return total


@pytest.mark.parametrize("sigma", [2, 2.8, 5.7])
def test_the_discrete_gaussian_has_its_law(sigma):
    found, values = PRIVATE.discrete_normals("x", 400_000, sigma), np.arange(-200, 201)
    law = np.exp(-(values**2) / 2 / sigma**2)
    edge = int(3.5 * sigma)
    expected = np.bincount(values.clip(-edge, edge) + edge, law) / law.sum() * len(found)
    assert stats.chisquare(np.bincount(found.clip(-edge, edge) + edge), expected).pvalue > 1e-3


@pytest.mark.parametrize("sigma", [3e7, 2**32])
def test_a_wide_discrete_gaussian_is_normal_down_to_its_last_bits(sigma):
    found = PRIVATE.discrete_normals("x", 100_000, sigma)
    assert stats.kstest(found / sigma, "norm").pvalue > 1e-3
    assert stats.chisquare(np.bincount(found % 256)).pvalue > 1e-3


def test_reference_values():
    assert [epsilon_for(rho, 1e-5) for rho in (0.5, 0.02)] == pytest.approx([4.7284, 0.7943], 1e-4)
    keys = {"dim": 26_010, "users": 60_000, "cohort": 600, "total_epsilon": 1}
    assert build(**keys).multiplier == pytest.approx(8.0903, rel=1e-4)
    assert build(**keys, adjacency="add_remove").multiplier == pytest.approx(8.0903 / 2, rel=1e-4)
    assert build(**keys, secure_bits=16).multiplier > 1.2 * 8.0903  # the rounding counts


@given(st.integers(2, 6), st.integers(1, 40), st.sampled_from(["<u2", "<u4"]), st.binary())
def test_masks_cancel_only_under_one_context(nodes, length, kind, context):
    keys = [NodeKey(bytes([node + 1]) * 32) for node in range(nodes)]
    roster, rows = [key.public for key in keys], np.ones((nodes + 1, length + 4), kind)
    for key, row in zip(keys, rows, strict=False):
        key.mask(row, roster, context)
    keys[0].mask(rows[-1], roster, context + b"!")
    assert (rows[:-1].sum(axis=0, dtype=kind) == nodes).all()
    assert (rows[1:].sum(axis=0, dtype=kind) != nodes).any()


@pytest.mark.parametrize("bits", [16, 32])
def test_one_nodes_reply_is_uniform(bits):
    total = build(dim=20_000, noise_multiplier=1, secure_bits=bits, nodes=2)
    total._keys = [NodeKey(bytes([8 * node]) * 32) for node in (1, 2)]
    total._run = "seeded"
    first, _ = total.replies(*total.open(1), np.ones((40, 20_000), np.float32))
    for column in first.rows.reshape(-1, bits // 8).T:
        assert stats.chisquare(np.bincount(column)).pvalue > 1e-4


@pytest.mark.parametrize(("nodes", "colluding"), [(2, 0), (10, 1), (5, 4)])
def test_the_honest_nodes_noise_alone_is_the_stated_one(nodes, colluding):
    total = build(dim=20_000, noise_multiplier=3, nodes=nodes, colluding=colluding, clip=2)
    vectors, tolerance = np.zeros((40, 20_000), np.float32), 4 / 40_000**0.5
    whole = 3 * 2 / 40 * (nodes / (nodes - colluding)) ** 0.5
    assert total.mean(vectors).std() == pytest.approx(whole, rel=tolerance)
    (honest := total.for_audit()).begin(Seeds(0, 0))
    assert honest.mean(vectors).std() == pytest.approx(3 * 2 / 40, rel=tolerance)


@pytest.mark.parametrize("bits", [16, 32])
@pytest.mark.parametrize("dim", [1, 7, 3000])
def test_equal_updates_do_not_wrap(bits, dim):
    total = build(dim=dim, users=1000, noise_multiplier=1, secure_bits=bits, nodes=3)
    for vector in (np.eye(1, dim), np.full((1, dim), dim**-0.5)):
        total.begin(Seeds(0, 0))
        mean = total.mean(vector.repeat(1000, axis=0))
        assert mean @ vector[0] == pytest.approx(1, abs=0.006)


def test_an_audit_catches_shares_that_count_on_the_colluders(monkeypatch):
    def audited():
        keys = {"dim": 300, "users": 300, "nodes": 6, "colluding": 5, "delta": 0.01}
        total = build(**keys, clip=CLIP, total_epsilon=1)
        return audit_sum(total, samples=9000, confidence=0.999, seed=0, progress=lambda _: None)

    assert 0.2 < audited().epsilon_lower <= 1
    real = Secure.open

    def open_with_even_shares(self, number):
        told, cohort = real(self, number)
        sigma = told.options["sigma"] / 6**0.5
        return replace(told, options=told.options | {"sigma": sigma}), cohort

    monkeypatch.setattr(Secure, "open", open_with_even_shares)
    assert audited().violated


@pytest.mark.parametrize(("at", "cause"), [(-1, "did not cancel"), (3, "left its range")])
def test_a_spoilt_sum_voids_the_round_and_in_the_end_the_run(at, cause):
    total = build(noise_multiplier=1, epochs=9)

    def spoilt(number):
        replies = list(total.replies(*total.open(number), np.zeros((40, 50), np.float32)))
        replies[0].rows[0, at] ^= 0x80
        return total.close(replies)

    assert spoilt(1) is spoilt(2) is None
    assert cause in total.lost
    assert total.mean(np.zeros((40, 50))) is not None
    assert spoilt(4) is spoilt(5) is None
    with pytest.raises(FedsimError, match="3 rounds in a row"):
        spoilt(6)
    assert total.sampler.participations == 6


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"nodes": 1}, "Raise nodes"),
        ({"colluding": 10}, "needs 11 nodes"),
        ({"colluding": -1}, "colluding must"),
        ({"secure_bits": 8}, "16 or 32"),
        ({"sampling": "poisson"}, "sampling=epochs"),
        ({"noise_cohort": 1000}, "noise_cohort"),
        ({"combine": np.median}, "single reports"),
        ({"secure_bits": 16, "dim": 10**7}, "secure_bits=32"),
        ({"total_epsilon": None, "noise_multiplier": 1e-9}, "too fine"),
        ({"deployed": True, "adjacency": "add_remove"}, "Leave out adjacency"),
    ],
)
def test_what_cannot_work_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        build(**{"total_epsilon": 1, **keys})


def test_the_setting_says_what_sixteen_bits_cost():
    keys = {"dim": 26010, "users": 600, "epochs": 10, "trust": "secure", "total_epsilon": 1}
    wide, narrow = (fedsim.private_sum(**keys, secure_bits=bits) for bits in (32, 16))
    assert "rounding" not in wide.setting()
    assert f"takes {narrow.multiplier / wide.multiplier:.2g} times the noise" in narrow.setting()
