import dataclasses
import subprocess
import sys
import zlib

import numpy as np
import pytest

from fedsim.data import cache_folder, load
from fedsim.data.built_in import mnist
from fedsim.data.built_in.download import data_root
from fedsim.errors import InputError


@pytest.fixture
def write(idx, digits):
    def write(folder, rename=str, files=digits):
        for name, values in files.items():
            path = folder / rename(name)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(idx(values, path.suffix == ".gz"))

    return write


def swap(first, second):
    a, b = first.read_bytes(), second.read_bytes()
    first.write_bytes(b)
    second.write_bytes(a)


@pytest.mark.parametrize(
    "folder", ["", "MNIST/raw", "mnist", "raw", "MNIST_data", "archive (1)", "data/MNIST/raw"]
)
@pytest.mark.parametrize(
    "rename",
    [
        str,
        str.upper,
        lambda name: name + ".gz",
        lambda name: name + " (1).gz",
        lambda name: name.replace("-idx", ".idx"),
        lambda name: name.replace("t10k", "test").replace("-", "_"),
        lambda name: f"{name}/{name.replace('-idx', '.idx')}",
    ],
)
def test_folders_as_people_have_them(tmp_path, write, digits, folder, rename):
    root = tmp_path / "mes données [1]"
    write(root / folder, rename)
    before = sorted(tmp_path.rglob("*"))
    dataset = load("mnist", root=str(root))
    assert sorted(tmp_path.rglob("*")) == before
    assert (dataset.shape, dataset.classes, dataset.user_train) == ((1, 28, 28), 10, None)
    assert (dataset.x_train.dtype, dataset.y_train.dtype) == (np.float32, np.int64)
    assert dataset.y_test.tolist() == [2, 7]
    expected = (digits["train-images-idx3-ubyte"] / 255 - 0.1307) / 0.3081
    np.testing.assert_allclose(dataset.x_train[:, 0], expected, atol=1e-6)


def test_each_data_set_is_taken_from_its_own_folder(tmp_path, write, digits):
    for label, folder in enumerate(["", "FashionMNIST/raw", "KMNIST/raw", "MNIST/raw"]):
        write(tmp_path / folder, files={**digits, mnist.FILES[3]: np.full(2, label)})
    assert load("fashion_mnist", root=tmp_path).y_test[0] == 1
    assert load("mnist", root=tmp_path).y_test[0] == 3


def test_the_root_is_the_argument_then_the_variable_then_the_cache(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    assert data_root(None) == cache_folder()
    monkeypatch.setenv("FEDSIM_DATA", "~/sets")
    assert data_root(None) == tmp_path / "sets"
    assert data_root("here") == tmp_path / "here"


@pytest.mark.parametrize("below", ["", "inner"])
def test_a_root_that_is_a_file(tmp_path, below):
    (tmp_path / "file").write_text("text")
    with pytest.raises(InputError, match=r"is a file.*data\.root"):
        load("mnist", root=tmp_path / "file" / below)


def test_a_partial_set_names_what_is_missing(tmp_path, write):
    write(tmp_path)
    (tmp_path / mnist.FILES[2]).unlink()
    with pytest.raises(InputError, match=r"lacks t10k-images-idx3-ubyte\."):
        load("mnist", root=tmp_path)


@pytest.mark.parametrize("other", [0, 3])
def test_swapped_files_are_named(tmp_path, write, other):
    write(tmp_path)
    swap(tmp_path / mnist.FILES[1], tmp_path / mnist.FILES[other])
    with pytest.raises(InputError, match=r"train-images-idx3-ubyte.*swapped"):
        load("mnist", root=tmp_path)


@pytest.fixture
def published(tmp_path, monkeypatch, write, digits):
    """A folder of the tiny data set, made to count as the published MNIST."""
    checksums = tuple(zlib.crc32(values.data) for values in digits.values())
    monkeypatch.setattr(mnist, "MNIST", dataclasses.replace(mnist.MNIST, checksums=checksums))
    monkeypatch.setattr(mnist, "SHAPES", tuple(values.shape for values in digits.values()))
    write(tmp_path)
    return tmp_path


def test_mnist_is_not_taken_for_fashion_mnist(published):
    with pytest.raises(InputError, match="belongs to MNIST, not to Fashion-MNIST"):
        load("fashion_mnist", root=published)


def test_swapped_splits_are_named(published):
    for role in (0, 1):
        swap(published / mnist.FILES[role], published / mnist.FILES[role + 2])
    with pytest.raises(InputError, match="train-images-idx3-ubyte holds the content of t10k-im"):
        load("mnist", root=published)


def test_an_edited_file_of_the_published_size_is_named(published, idx, caplog):
    load("mnist", root=published)
    assert not caplog.text
    (published / mnist.FILES[3]).write_bytes(idx(np.array([7, 2])))
    assert load("mnist", root=published).y_test.tolist() == [7, 2]
    assert "t10k-labels-idx1-ubyte differs from the published MNIST" in caplog.text


def test_mnist5k_is_stratified_and_its_splits_share_no_digit():
    dataset = load("mnist5k")
    assert np.bincount(dataset.y_train).tolist() == [400] * 10
    assert np.bincount(dataset.y_test).tolist() == [100] * 10
    train = {image.tobytes() for image in dataset.x_train}
    assert train.isdisjoint(image.tobytes() for image in dataset.x_test)
    # The nearest class mean recognises most digits only if images and labels are in step.
    means = np.array([dataset.x_train[dataset.y_train == label].mean(0) for label in range(10)])
    distances = np.square(dataset.x_test[:, None] - means).sum((2, 3, 4))
    assert (distances.argmin(1) == dataset.y_test).mean() > 0.75


def test_loading_imports_no_heavy_library(tmp_path, write):
    write(tmp_path)
    script = (
        "import sys; from fedsim.data import load; load('mnist5k'); load('mnist', root='.');"
        "print({'torch', 'mlxtend', 'pandas'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path).strip() == b"set()"


@pytest.mark.parametrize(
    ("name", "path", "message"),
    [("mnits", None, "Did you mean mnist"), ("npz", None, "data.path="), ("mnist", "a", "=npz")],
)
def test_settings_that_name_no_data_set(name, path, message):
    with pytest.raises(InputError, match=message):
        load(name, path=path)
