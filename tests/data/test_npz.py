import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fedsim import limits
from fedsim.data import Source, catalogue, load
from fedsim.data.arrays import npz
from fedsim.errors import InputError

X = np.arange(6.0).reshape(3, 2)
ARRAYS = {"x_train": X, "y_train": [0, 2, 1], "x_test": X[:1], "y_test": [3]}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("npz") / "mes données.npz"


@pytest.fixture
def read(path):
    def read(need_test=True, **changes):
        arrays = {key: value for key, value in (ARRAYS | changes).items() if value is not None}
        np.savez_compressed(path, **arrays)
        return load("npz", path=str(path), need_test=need_test)

    return read


def test_floats_are_kept_as_they_are(read):
    dataset = read(y_train=[[0.0], [2.0], [1.0]], x_train=None, X_train=np.asfortranarray(X))
    np.testing.assert_array_equal(dataset.x_train, X.astype(np.float32), strict=True)
    np.testing.assert_array_equal(dataset.y_train, np.array([0, 2, 1], np.int64), strict=True)
    assert (dataset.classes, dataset.shape, dataset.user_train) == (4, (2,), None)


@pytest.mark.parametrize(
    ("stored", "shape"),
    [((5,), (5,)), ((5, 6), (1, 5, 6)), ((5, 6, 3), (3, 5, 6)), ((3, 4, 4), (3, 4, 4))],
)
def test_bytes_are_pixels_with_channels_first(read, stored, shape):
    images = np.random.default_rng(0).integers(0, 256, (3, *stored), np.uint8)
    dataset = read(x_train=images, x_test=images[:1])
    assert (dataset.shape, dataset.x_train.dtype) == (shape, np.float32)
    expected = np.moveaxis(images, 3, 1) if stored == (5, 6, 3) else images.reshape(3, *shape)
    np.testing.assert_allclose(dataset.x_train, expected / 255, rtol=1e-6)


def test_other_integers_are_token_ids(read):
    dataset = read(x_train=X.astype(np.int16), x_test=X[:1].astype(np.uint32))
    np.testing.assert_array_equal(dataset.x_train, X.astype(np.int64), strict=True)


@pytest.mark.parametrize("ids", [["zoë", "al", "zoë"], [2**62, -5, 2**62], [7.0, 3.0, 7.0]])
def test_user_ids_become_dense(read, ids):
    assert read(user_train=ids).user_train.tolist() == [1, 0, 1]


def test_a_node_needs_no_test_set(read):
    dataset = read(need_test=False, x_test=None, y_test=None)
    assert (dataset.x_test.shape, dataset.y_test.shape, dataset.classes) == ((0, 2), (0,), 3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x_test": None, "y_test": None}, "lacks x_test, y_test; it has x_train, y_train"),
        ({"need_test": False, "y_test": None}, "lacks y_test"),
        ({"x_train": np.where(X == 5, np.nan, X)}, "x_train .* row 2 .*nan"),
        ({"x_test": [[0, 1e300]]}, r"x_test .* row 0 .*1e\+300"),
        ({"x_test": [[0.0, 1, 2]]}, "same way"),
        ({"x_test": np.zeros((1, 2), np.uint8)}, "same way"),
        ({"x_train": X[:0], "y_train": []}, "no examples"),
        ({"x_train": 1.0}, "shape"),
        ({"x_train": X.astype(str)}, "real numbers"),
        ({"y_train": [0, 1]}, r"3 examples, but its labels have the shape \(2,\)"),
        ({"y_test": [0.5]}, "0.5.*task=regression"),
        ({"y_train": [0, 1, np.nan]}, "y_train .* row 2 .*missing"),
        ({"y_train": np.tri(3)}, "row 1 .*not one-hot.*task=multilabel"),
        ({"y_train": ["a", "b", "c"]}, "No training label.*data.classes"),
        ({"user_train": [1, 2]}, r"user ids have the shape \(2,\)"),
        ({"user_train": [1, np.nan, 2]}, "row 1"),
        ({"user_train": np.float32([1, 2, 2**24 + 1])}, "row 2"),
        ({"user_train": ["a", " ", "b"]}, "row 1"),
        ({"user_train": np.array(["a", "b", "c"], object)}, "no pickle"),
        ({"users_train": [1, 2, 3]}, "'users_train'.*user_train"),
    ],
)
def test_refusals(read, changes, message):
    with pytest.raises(InputError, match=message):
        read(**changes)


def test_sizes_are_checked_before_any_array_is_read(read, monkeypatch):
    monkeypatch.setattr(npz, "_load", lambda *_: pytest.fail("read an array"))
    monkeypatch.setattr(limits, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(limits, "available_memory", lambda: 10_000)
    with pytest.raises(InputError, match="memory"):
        read(x_train=np.zeros((3, 1000)))
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10_000)
    with pytest.raises(InputError, match=r"x_train .* 24,000 bytes"):
        read(x_train=np.zeros((3, 1000)))


@given(st.sampled_from([np.savez, np.savez_compressed]), st.integers(0, 2000), st.integers(0, 255))
@settings(max_examples=200)
def test_a_damaged_file_is_read_rightly_or_refused(path, save, place, flip):
    stream = io.BytesIO()
    save(stream, **ARRAYS)
    content = bytearray(stream.getvalue())
    place %= len(content)
    content[place] ^= flip
    path.write_bytes(content if flip else content[:place])
    try:
        dataset = load("npz", path=path)
    except InputError:
        return
    assert (dataset.x_train.tolist(), dataset.y_train.tolist()) == (X.tolist(), [0, 2, 1])


def test_a_node_takes_as_public_only_what_its_operator_names(path):
    np.savez(path, **ARRAYS)

    def on_a_node(**keys):
        return catalogue.read(Source("npz", path=str(path), **keys), node=True)

    with pytest.raises(InputError, match="server's test set as `test`"):
        on_a_node()
    with pytest.raises(InputError, match=r"data\.standardize .* `test`"):
        on_a_node(classes=4, standardize=True)
    assert (len(on_a_node(classes=4).x_test), len(on_a_node(test=str(path)).x_test)) == (0, 1)
