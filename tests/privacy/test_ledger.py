import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedsim.privacy.ledger import Ledger


@given(st.lists(st.tuples(st.sets(st.integers(0, 5)), st.floats(0.1, 10)), max_size=4))
def test_a_reopened_ledger_has_every_charge(tmp_path_factory, charges):
    path, expected = tmp_path_factory.mktemp("ledger") / "file", np.zeros(6)
    for users, epsilon in charges:
        Ledger(6, path).charge(np.array(list(users), int), epsilon, 0.0, 1)
        expected[list(users)] += epsilon
    np.testing.assert_allclose(Ledger(6, path).epsilon, expected)


def test_a_seeded_replay_counts_once_and_forgets_nothing(tmp_path):
    path, user = tmp_path / "file", np.array([0])
    ledger = Ledger(1, path, replay_after=0)
    for number in (1, 2, 3):
        ledger.charge(user, 1.0, 0.0, number)
    ledger = Ledger(1, path, replay_after=1)
    ledger.charge(user, 1.0, 0.0, 2)
    assert (ledger.reports[0], Ledger(1, path).reports[0]) == (2, 3)


def test_a_damaged_or_foreign_ledger_is_never_replaced(tmp_path):
    Ledger(3, tmp_path / "three")
    with pytest.raises(ValueError, match="counts for 3 users"):
        Ledger(4, tmp_path / "three")
    (tmp_path / "junk").write_text("junk" * 100)
    with pytest.raises(ValueError, match="backup"):
        Ledger(3, tmp_path / "junk")
