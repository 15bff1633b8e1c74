"""The caller's own objects."""

import pickle
import subprocess
import sys

import datasets
import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from torch.utils import data as torch_data

from fedsim.data import Source, kind_of, prepare, read, token_text
from fedsim.errors import InputError

X, Y = np.arange(6, dtype=np.float32).reshape(3, 2), np.array([1, 0, 1])
TENSORS = torch_data.TensorDataset(torch.tensor(X), torch.tensor(Y))


class Stream(torch_data.IterableDataset):
    def __iter__(self):
        return ({"x": x, "label": y} for x, y in TENSORS)


def hub(**columns):
    return datasets.Dataset.from_dict(columns)


@pytest.mark.parametrize(
    "make",
    [
        lambda: (X, Y),
        lambda: [X.tolist(), Y.tolist()],
        lambda: (torch.tensor(X, requires_grad=True).bfloat16(), torch.tensor(Y)),
        lambda: (X, pd.Series(Y, index=[5, 3, 9])),
        lambda: list(zip(X, Y, strict=True)),
        lambda: TENSORS,
        lambda: torch_data.Subset(TENSORS, [0, 1, 2]),
        Stream,
        lambda: hub(features=X, label=Y).with_format("torch"),
        lambda: hub(a=X[::-1], label=Y).select([2, 1, 0]),
        lambda: hub(a=-X, y=Y).with_transform(lambda b: {"x": -torch.tensor(b["a"]), "y": b["y"]}),
    ],
)
def test_arrays_in_every_wrapping(make):
    given = make()
    dataset = pickle.loads(pickle.dumps(read(Source(), train=given, test=given)))
    np.testing.assert_array_equal(dataset.x_train, X, strict=True)
    np.testing.assert_array_equal(dataset.y_train, Y, strict=True)
    assert kind_of(given, Source()) == "npz"


def frame():
    return pd.DataFrame(
        {
            "n": pd.array([1, None, 3], "Int64"),
            "c": pd.Categorical(["a", "b", None]),
            "who": [1e15, 7.0, 7.0],
            "ok": [True, False, True],
        },
        index=[9, 4, 2],
    )


@pytest.mark.parametrize(
    "wrap",
    [
        lambda frame: frame,
        lambda frame: frame.astype(object),
        lambda frame: frame.to_dict("records"),
        lambda frame: datasets.Dataset.from_pandas(frame.astype({"c": object})),
    ],
)
def test_tables(wrap):
    own, source = frame(), Source(label="ok", user="who")
    dataset = pickle.loads(pickle.dumps(read(source, train=wrap(own), test=wrap(own))))
    expected = [[1, 0, 0, 0, -1, 0], [0, 1, 0, 0, 0, 1], [0, 0, 0, 1, 1, 0]]
    assert dataset.x_train.tolist() == prepare(dataset.schema, wrap(own)).x.tolist() == expected
    assert (dataset.y_train.tolist(), dataset.user_ids.tolist()) == ([1, 0, 1], [str(10**15), "7"])
    assert kind_of(wrap(own), source) == "table"
    pd.testing.assert_frame_equal(own, frame())


def test_images_and_the_names_of_their_classes():
    images = [Image.new("L", (3, 2), level) for level in (0, 255, 0)]
    names = datasets.ClassLabel(names=["2", "1", "0"])
    given = hub(img=images, label=Y, who=["a", "b", "a"]).cast_column("label", names)
    dataset = read(Source(user="who"), train=given, test=given.with_format("torch"))
    assert (dataset.schema.labels, dataset.y_train.tolist()) == (["2", "1", "0"], [1, 0, 1])
    assert (dataset.shape, dataset.user_train.tolist()) == ((1, 2, 3), [0, 1, 0])
    pair = pickle.loads(pickle.dumps(read(Source(), train=(images, Y), test=(images, Y))))
    np.testing.assert_array_equal(pair.x_train[:], dataset.x_train[:])
    assert kind_of(given, Source()) == kind_of((images, Y), Source()) == "images"


def test_strings_are_hashed_with_labels_and_tokens_without():
    texts = ["good", "bad", "good"]
    assert (kind_of((texts, Y), Source()), kind_of(texts, Source())) == ("table", "text")
    x = read(Source(), train=(texts, Y), test=(texts, Y)).x_train[:]
    assert (x @ x.T).tolist() == [[16, 0, 16], [0, 16, 0], [16, 0, 16]]
    dataset = read(Source(length=3), "tokens", train=texts, test=hub(text=texts))
    assert bytes(dataset.y_train[0].tolist()) == b"ood"


def test_a_tokenizer_from_a_folder(tmp_path):
    from tokenizers import Tokenizer, models, pre_tokenizers

    words = Tokenizer(models.WordLevel({"?": 0, "to": 1, "be": 2}, "?"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    words.save(str(tmp_path / "tokenizer.json"))
    texts, source = ["to be or"], Source(tokenizer=str(tmp_path), length=2)
    dataset = read(source, "tokens", train=texts, test=texts)
    assert (dataset.schema.tokens, dataset.y_train.tolist()) == (3, [[2, 0]])
    assert token_text(dataset.schema, dataset.x_train[0]) == ["to", "be"]


@pytest.mark.parametrize(
    ("train", "message"),
    [
        (torch_data.DataLoader(TENSORS), r"\.dataset"),
        (iter([1]), "must be a pair"),
        (X, "no labels"),
        ((X, Y[:2]), "3 examples"),
        (([[1.0], [1.0, 2.0]], [0, 1]), "differ in shape"),
        (pd.DataFrame({"a": [1], "label": [0]}), "train is table data, but test is npz"),
    ],
)
def test_refusals(train, message):
    with pytest.raises(InputError, match=message):
        read(Source(), train=train, test=(X, Y))


def test_the_package_loads_no_heavy_library():
    heavy = {"torch", "pyarrow", "PIL", "pandas", "scipy", "datasets"}
    code = f"import sys, fedsim.data; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("names", [["cat", "dog"], ["1", "0"]])
def test_a_test_set_that_lost_its_class_names_keeps_its_numbers(names):
    named = torch_data.TensorDataset(*TENSORS.tensors)
    named.classes = names
    train = torch_data.Subset(named, range(3))
    for test, labels in ((train, names), ((X, Y), ["0", "1"])):
        found = read(Source("npz"), train=train, test=test)
        assert (found.y_train.tolist(), found.y_test.tolist()) == ([1, 0, 1], [1, 0, 1])
        assert found.schema.labels == labels


def test_labels_that_repeat_the_tokens_are_shifted():
    ids = np.arange(8).reshape(2, 4)
    rows = datasets.Dataset.from_dict({"input_ids": ids, "labels": np.where(ids < 7, ids, -100)})
    found = read(Source("npz"), "tokens", train=rows, test=rows)
    assert found.x_train.tolist() == ids.tolist()
    assert found.y_train.tolist() == found.y_test.tolist() == [[1, 2, 3, -100], [5, 6, -100, -100]]


@pytest.mark.parametrize("x", [X, pd.DataFrame(X + 0.5, columns=["p", "q"])])
@pytest.mark.parametrize("targets", ["flags", "numbers", "classes"])
def test_a_frame_of_labels_is_read_by_name(x, targets):
    y = pd.DataFrame({"a": Y, "b": 1 - Y})
    found = read(Source("npz"), targets, train=(x, y[["b", "a"]]), test=(x, y))
    assert found.schema.labels == ["a", "b"]
    np.testing.assert_array_equal(found.y_train, found.y_test)
    with pytest.raises(InputError, match="Give both the same"):
        read(Source("npz"), targets, train=(x, y.rename(columns={"a": "c"})), test=(x, y))


def test_an_empty_list_of_columns_leaves_the_text_alone():
    frame = pd.DataFrame({"age": [30, 50, 20], "review": ["so good", "bad", "fine"], "label": Y})
    source = Source("table", text="review", columns=[], buckets=8)
    assert read(source, train=frame, test=frame).shape == (8,)
