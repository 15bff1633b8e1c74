"""What every trust model promises. A new line in TRUSTS is covered without an edit here."""

import numpy as np
import pytest

import fedsim
from fedsim.errors import InputError
from fedsim.privacy.canaries import CLIP, audit_sum
from fedsim.privacy.ledger import Ledger
from fedsim.privacy.sampling import Seeds
from fedsim.privacy.trust import NOISES, TRUSTS

pytestmark = pytest.mark.parametrize("trust", [*TRUSTS, *(name for name in NOISES if NOISES[name])])
USERS, DIM = 60, 200
UNIT = np.full((USERS, DIM), DIM**-0.5, np.float32)


def build(trust, **keys):
    keys = {"dim": DIM, "users": USERS, "total_epsilon": 4, "mechanism": "privunitg", **keys}
    keys |= {"trust": trust} if trust in TRUSTS else {"trust": "central", "noise": trust}
    total = fedsim.private_sum(**keys)
    total.begin(Seeds(0, 0))
    return total


def test_the_planned_run_spends_its_total_and_then_ends(trust):
    total = build(trust, epochs=2, cohort=25)
    assert 3.96 <= total.epsilon <= 4
    for _ in range(total.rounds):
        total.mean(UNIT)
    assert total.guarantee(total.sampler.participations)["epsilon_total"] == total.epsilon
    with pytest.raises(InputError, match="planned rounds are done"):
        total.mean(UNIT)


@pytest.mark.parametrize("keys", [{}, {"epochs": 3, "cohort": 20}])
def test_the_stated_error_and_bytes_are_those_of_a_run(trust, keys):
    total, errors, repeats = build(trust, **keys), [], 8
    for seed in range(repeats):
        total.begin(Seeds(seed, seed))
        mean = np.mean([total.mean(UNIT) for _ in range(total.rounds)], axis=0)
        errors.append(np.square(mean - UNIT[0]).sum())
    assert np.mean(errors) == pytest.approx(total.error, rel=4 * (2 / DIM / repeats) ** 0.5)
    total.begin(Seeds(0, 0))
    sent = 0
    for number in range(1, total.rounds + 1):
        told, cohort = total.open(number)
        sender = total.sender(total.mechanism, told)
        sent += sum(map(sender.counted_bytes, total.replies(told, cohort, UNIT)))
    senders = total.terms.nodes * total.terms.rounds_per_epoch if sender.every_node else USERS
    assert sent == senders * total.bytes_per_user


def test_a_huge_or_broken_vector_counts_as_a_clipped_or_a_zero_one(trust):
    wild, tame = UNIT.copy(), UNIT.copy()
    wild[0], wild[1], tame[1] = 1e20 * UNIT[0], np.nan, 0
    np.testing.assert_allclose(build(trust).mean(wild), build(trust).mean(tame), atol=0.01)


def test_a_run_goes_on_from_its_state(trust):
    whole, parts = (build(trust, epochs=2, cohort=25, clip_quantile=0.5) for _ in range(2))
    expected = [whole.mean(UNIT) for _ in range(whole.rounds)]
    for mean in expected:
        state, ledger = parts.state(), parts.ledger
        parts = build(trust, epochs=2, cohort=25, clip_quantile=0.5)
        parts.begin(Seeds(0, 0), state, ledger)
        np.testing.assert_array_equal(parts.mean(UNIT), mean)


def test_without_a_private_seed_the_public_one_fixes_no_noise(trust):
    total, means = build(trust), []
    for _ in range(2):
        total.begin(Seeds(0), ledger=Ledger(USERS))
        means.append(total.mean(UNIT))
    assert abs(np.corrcoef(means - UNIT[0])[0, 1]) < 0.5


def test_canaries_stay_within_what_holds_against_all_other_users(trust):
    total = build(trust, clip=CLIP, dim=USERS, total_epsilon=2, delta=0.01)
    found = audit_sum(total, samples=3000, confidence=0.999, seed=0, progress=lambda _: None)
    assert found.could_refute
    assert not found.violated
