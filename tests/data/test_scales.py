"""`data.standardize`, and the warning that asks for it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fedsim
from fedsim.data import Source, prepare, read
from fedsim.errors import InputError

RAW = np.random.default_rng(0).normal(size=(600, 4))
X, Y = RAW * [1e-3, 1e3, 1, 0] + [0, 5e3, 1.7e9, 7], (RAW[:, 0] > 0).astype(int)


def arrays(x, public=None, targets="classes", **keys):
    public = x if public is None else public
    train, test = ((rows, np.arange(len(rows)) % 2) for rows in (x, public))
    return read(Source(**keys), targets, train=train, test=test)


def test_features_are_scaled_by_the_test_set_alone():
    public = np.array([[1.0, 1.7e9, 0.1], [5.0, 1.7e9 + 2, 0.1]])
    users = np.array([[7.0, 1.7e9 + 4, 2.1], [1e30, 1.7e9, 0.1]])
    dataset = arrays(users, public, standardize=True)
    assert dataset.x_train.tolist() == [[2, 3, 2], [10_000, -1, 0]]
    assert dataset.schema == arrays(public, standardize=True).schema


@settings(max_examples=25)
@given(
    st.sampled_from([np.uint8, np.int32, np.float32, np.float64]),
    st.sampled_from([(), (3,), (2, 5), (3, 2, 5)]),
)
def test_any_array_is_standardised_and_new_inputs_alike(dtype, shape):
    x = np.random.default_rng(0).integers(0, 256, (9, *shape)).astype(dtype)
    dataset = arrays(x, standardize=True)
    axes = (0, 2, 3) if dataset.x_test.ndim == 4 else 0
    np.testing.assert_allclose(dataset.x_test.mean(axes), 0, atol=1e-5)
    np.testing.assert_allclose(dataset.x_test.std(axes), 1, atol=1e-5)
    np.testing.assert_array_equal(prepare(dataset.schema, x).x, dataset.x_train, strict=True)


def test_a_model_learns_with_it_and_predicts_from_raw_features(tmp_path):
    call = {"train": (X[:400], Y[:400]), "test": (X[400:], Y[400:]), "progress": False}
    call |= {"mechanism": "nonprivate", "cohort": 40, "epochs": 3}
    assert fedsim.train("linear", **call).history[-1]["accuracy"] < 0.65
    run = fedsim.train("linear", **call, data={"standardize": True}, out=tmp_path)
    right = np.mean(np.asarray(fedsim.load(tmp_path)(X[400:])).astype(int) == Y[400:])
    assert right == pytest.approx(run.history[-1]["accuracy"])
    assert right > 0.9


def test_only_uneven_public_features_draw_the_warning(caplog):
    sparse = np.where(RAW > 2, np.abs(RAW), 0)
    for quiet in (arrays(X, RAW), arrays(X, standardize=True), arrays(sparse), arrays(RAW[:1])):
        assert (quiet.shape, caplog.text) == ((4,), "")
    arrays(RAW, X)
    assert "data.standardize=true" in caplog.text


def test_refusals():
    with pytest.raises(InputError, match="token ids"):
        arrays(np.ones((4, 3), int), tokens=5, standardize=True)
    with pytest.raises(InputError, match=r"test, row 1 .*nan"):
        arrays(RAW[:, :1], np.array([[1], [np.nan]]), standardize=True)
