"""Noise that is correlated over rounds."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import toeplitz

import fedsim
from fedsim.errors import InputError
from fedsim.privacy import blt
from fedsim.privacy.canaries import CLIP, audit_sum
from fedsim.privacy.composition import gaussian_epsilon
from fedsim.privacy.ledger import Ledger
from fedsim.privacy.sampling import Seeds
from fedsim.privacy.sums import SumState
from fedsim.privacy.trust import correlated
from tests.running import SAMPLES

EXAMPLE = blt.Blt((0.99, 0.6), (0.1, 0.3))


def dense(matrix, rounds):
    return toeplitz(matrix.column(rounds), np.zeros(rounds))


def build(**keys):
    keys = {"dim": 8, "users": 12, "cohort": 3, "epochs": 3, "total_epsilon": 2, **keys}
    return fedsim.private_sum(**{"trust": "central", "noise": "blt", **keys})


def test_reference_inverse_and_sensitivities():
    buffers = np.zeros((2, 1))
    inverse = [EXAMPLE.correlate(np.array([z]), buffers)[0] for z in (1.0, 0, 0, 0)]
    assert inverse == pytest.approx([1, -0.4, -0.119, -0.04681])
    assert EXAMPLE.sensitivities(1000, 1000)[-1] == pytest.approx(1.790921)
    assert EXAMPLE.sensitivities(1000, 100)[-1] == pytest.approx(24.326830)


@pytest.mark.parametrize(
    ("rounds", "epochs", "best"), [(50, 1, 2.103), (1000, 1, 3.076), (1000, 10, 12.194)]
)
def test_the_fit_reaches_the_reference_errors(rounds, epochs, best):
    matrix = blt.fit(rounds, rounds // epochs, blt.Steps())
    sums = np.cumsum(np.linalg.inv(dense(matrix, rounds)), axis=0)
    squared = (sums**2).sum(axis=1).mean() * matrix.sensitivities(rounds, rounds // epochs)[-1]
    assert squared**0.5 == pytest.approx(best, rel=1e-3)


def test_the_models_weights_are_what_the_optimiser_does():
    steps, noise = blt.Steps(0.7, (1.0, 0.0), 0.8), np.random.default_rng(0).normal(size=20)
    velocity, model, models = 0, 0, []
    for number, value in enumerate(noise):
        velocity = 0.7 * velocity + value
        models.append(model := model + (1 - number / 20) * velocity)
    average = np.average(models, weights=0.8 ** np.arange(20)[::-1])
    found = blt.model_weights(20, steps) @ noise[::-1]
    assert found == pytest.approx([*models, 20**0.5 * average])


@given(st.integers(1, 5), st.sets(st.integers(0, 29)), st.integers(0, 30))
def test_no_spaced_rounds_and_no_restart_pass_the_sensitivity(gap, wished, restart):
    rounds, last = np.zeros(30), -gap
    for number in sorted(wished):
        if number - last >= gap:
            rounds[last := number] = 1
    matrix = dense(EXAMPLE, 30)
    matrix[restart:, :restart] = 0
    assert (np.cumsum((matrix @ rounds) ** 2) <= EXAMPLE.sensitivities(30, gap) * (1 + 1e-12)).all()


def test_each_users_rounds_are_an_epoch_apart_whoever_is_absent():
    total = build(users=11, dropout=0.3, epochs=6)
    total.begin(Seeds(0))
    cohorts = [total.open(number)[1] for number in range(total.rounds)]
    for user in range(11):
        assert len({t % 4 for t, cohort in enumerate(cohorts) if user in cohort}) == 1
    assert sum(map(len, cohorts)) < 66


def test_the_noise_is_independent_once_the_correlation_is_undone_whatever_the_clip_does():
    total = build(dim=20_000, clip_quantile=0.01, total_epsilon=30)
    total.begin(Seeds(0, 0))
    clips, sums = [], []
    for _ in range(total.rounds):
        clips.append(total.state().clip)
        sums.append(3 * total.mean(np.zeros((12, 20_000), np.float32)) / clips[-1])
    assert max(clips) > 1.2 * min(clips)
    fresh = dense(total.matrix, total.rounds) @ sums / total._on_sum
    np.testing.assert_allclose(np.cov(fresh), np.eye(total.rounds), atol=0.04)
    squared = total.matrix.sensitivities(12, 4)[-1] / total._on_sum**2
    squared += 3 * (0.5 / total._on_count) ** 2
    assert gaussian_epsilon(0.5 / squared**0.5, 1e-5) == pytest.approx(total.epsilon)


def test_buffers_serve_the_next_round_alone(tmp_path, caplog):
    total, ledger, zeros = build(), Ledger(12), np.zeros((12, 8))
    total.begin(Seeds(0), ledger=ledger, folder=tmp_path)
    total.mean(zeros)
    total.keep_secrets()
    assert (tmp_path / correlated.NAME).stat().st_mode & 0o077 == 0
    state, again = total.state(), build()
    again.begin(Seeds(0), state, ledger, tmp_path)
    np.testing.assert_array_equal(again._buffers, total._buffers)
    lost = again.open(2)[1]  # and then the process is killed
    again.begin(Seeds(0), state, ledger, tmp_path)
    assert not again._buffers.any()
    assert "can no longer cancel" in caplog.text
    while not again.finished():
        again.mean(zeros)
    assert (again.state().round, set(ledger.reports), len(lost)) == (11, {3}, 3)
    again.keep_secrets()
    assert not list(tmp_path.iterdir())


def test_stored_buffers_open(tmp_path):
    (tmp_path / correlated.NAME).write_bytes((SAMPLES / "noise_v1.safetensors").read_bytes())
    total, ledger = build(), Ledger(12)
    ledger.charge(np.arange(3), 0, 0)
    total.begin(Seeds(0), SumState(1, 0, 3), ledger, tmp_path)
    np.testing.assert_array_equal(total._buffers, np.arange(16).reshape(2, 8))


def test_an_audit_of_the_run_catches_a_sensitivity_that_ignores_later_epochs(monkeypatch):
    def audited():
        total = build(dim=300, users=300, cohort=100, epochs=4, clip=CLIP, delta=0.01)
        return audit_sum(total, samples=6000, confidence=0.999, seed=0, progress=lambda _: None)

    assert 0.7 < audited().epsilon_lower <= 2
    real = blt.Blt.sensitivities
    monkeypatch.setattr(blt.Blt, "sensitivities", lambda self, n, gap: real(self, n, n))
    assert audited().violated


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"trust": "local"}, "trust=central"),
        ({"trust": "secure"}, "one trusted party"),
        ({"sampling": "poisson"}, "sampling=epochs"),
        ({"noise": "btl"}, "Did you mean blt"),
    ],
)
def test_what_does_not_fit_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        build(**keys)


def test_a_round_that_is_never_closed_restarts_the_noise():
    total, zeros = build(), np.zeros((12, 8))
    total.mean(zeros)
    total.open(2)
    total.mean(zeros)
    np.testing.assert_array_equal(*total._buffers)  # both hold the last round's noise alone
