"""`user_ids` beside data that a key names."""

import numpy as np
import pytest

import fedsim
from fedsim.data import Source, read
from fedsim.errors import InputError


def test_a_built_in_set_takes_the_callers_users(tmp_path, digits, idx):
    for name, values in digits.items():
        (tmp_path / name).write_bytes(idx(values))
    call = {"data": {"name": "mnist", "root": str(tmp_path)}, "cohort": 2, "progress": False}
    call |= {"model": "linear", "mechanism": "nonprivate", "out": tmp_path / "run"}
    assert fedsim.train(**call, user_ids=list("aabbba")).summary["users"] == 2
    with pytest.raises(InputError, match="another data set"):
        fedsim.train(**call, user_ids=list("aabbbc"))
    with pytest.raises(InputError, match=r"6 examples, but its user ids .*\(2,\)"):
        read(Source(root=str(tmp_path)), user_ids=[1, 2])


def test_users_are_named_once(tmp_path):
    x, y, path = np.eye(2), [0, 1], tmp_path / "users.npz"
    np.savez(path, x_train=x, y_train=y, x_test=x, y_test=y, user_train=y)
    with pytest.raises(InputError, match="both name the users"):
        read(Source("npz", path=str(path)), user_ids=y)
