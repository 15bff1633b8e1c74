"""Labels, users and the schema, through arrays."""

import json
import pickle
from dataclasses import asdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedsim.data import Schema, Source, hold_out, partition, prepare, read
from fedsim.errors import InputError


def labelled(train, test, targets="classes", node=False, user_ids=None, **keys):
    def pair(y):
        return None if y is None else (np.arange(2.0 * len(y)).reshape(-1, 2), y)

    return read(
        Source(**keys), targets, train=pair(train), test=pair(test), node=node, user_ids=user_ids
    )


@pytest.mark.parametrize(
    ("train", "test", "classes", "names", "y"),
    [
        ([0, 3, 1], [3, 0], None, ["0", "1", "2", "3"], [0, 3, 1]),
        ([1.0, -1.0], [-1, 1], None, ["-1", "1"], [1, 0]),
        ([1, -1], [-1, 1], 2, ["-1", "1"], [1, 0]),
        ([True, False], [0, 1], None, ["0", "1"], [1, 0]),
        (np.array([b"dog", b"cat"]), ["dog", "cat"], None, ["cat", "dog"], [1, 0]),
        ([" >50k", "<= 50K"], ["<=50K.", ">50K."], None, ["<=50K", ">50K"], [1, 0]),
        (["2.0", "1"], ["2", "0"], None, ["0", "1", "2"], [2, 1]),
        (np.eye(3)[[2, 0]], np.eye(3)[:1], None, ["0", "1", "2"], [2, 0]),
        ([4, 0], [0], 5, list("01234"), [4, 0]),
        (["A", "a"], ["a"], ["a", "A"], ["a", "A"], [1, 0]),
        ([1, 0], ["Pos"], ["neg", "pos"], ["neg", "pos"], [1, 0]),
    ],
)
def test_classes(train, test, classes, names, y):
    dataset = labelled(train, test, classes=classes)
    assert (dataset.schema.labels, dataset.classes, dataset.unusable) == (names, len(names), None)
    np.testing.assert_array_equal(dataset.y_train, np.array(y, np.int64), strict=True)


@pytest.mark.parametrize("odd", [2, -1, 0.5, 10**9, "cat"])
def test_a_label_outside_the_test_set_adds_no_class(odd, caplog):
    dataset = labelled([0, odd, 1], [0, 1])
    assert (dataset.classes, dataset.y_train.tolist()) == (2, [0, 0, 1])
    assert dataset.unusable.tolist() == [False, True, False]
    assert "row 1" in caplog.text
    assert "data.classes" in caplog.text


@pytest.mark.parametrize(
    ("train", "test", "y"),
    [
        ([[1, 0], [1, 1]], [[0, 1]], [[1, 0], [1, 1]]),
        (["a;b", "", "B"], ["b;a"], [[1, 1], [0, 0], [0, 1]]),
        ([["b"], [], ["a", "b"]], [["a"], ["b", "a"]], [[0, 1], [0, 0], [1, 1]]),
        (["['a', 'b']", "[]"], ["['b']", "['a']"], [[1, 1], [0, 0]]),
        ([[0, 2], [1]], [[2], [0, 1]], [[1, 0, 1], [0, 1, 0]]),
        ([[0, 2], [1, 2]], [[2], [0, 1]], [[1, 0, 1], [0, 1, 1]]),
    ],
)
def test_flags(train, test, y):
    np.testing.assert_array_equal(
        labelled(train, test, "flags").y_train, np.float32(y), strict=True
    )


def test_numbers_are_scaled_by_the_test_set():
    dataset = labelled([10, 40], [10.0, 30.0], "numbers")
    assert (dataset.schema.offset, dataset.schema.scale) == ([20], [10])
    np.testing.assert_array_equal(dataset.y_train, np.float32([[-1], [2]]), strict=True)


@pytest.mark.parametrize(("y", "dtype"), [([[0.5, 2.0]], np.float32), ([7, 1], np.int64)])
def test_raw_labels_stay_as_they_are(y, dtype):
    np.testing.assert_array_equal(labelled(y, y, "raw").y_train, np.array(y, dtype), strict=True)


@pytest.mark.parametrize(
    ("arguments", "keys", "message"),
    [
        (([0], None), {}, "no test set.*data.validation"),
        (([0], None), {"node": True}, "never from its users"),
        (([0], [3]), {"classes": 2}, "test, row 0.*'3' is outside data.classes"),
        (([0], [0]), {"classes": 0}, "data.classes"),
        (([0], [0]), {"classes": ["a", "a"]}, "each class once"),
        (([1], [-1]), {}, "only labels are"),
        (([1, np.inf], [1, 2], "numbers"), {}, "train, row 1.*inf"),
        (([[1, 2]], [[0, 1]], "flags"), {}, "row 0.*0 or 1"),
        (([0, 1], [0, 1]), {"user_ids": [1]}, "2 examples"),
        (([0, 1], [0, 1]), {"size": 3}, "data.size"),
    ],
)
def test_refusals(arguments, keys, message):
    with pytest.raises(InputError, match=message):
        labelled(*arguments, **keys)


LABEL = st.one_of(st.integers(-2, 5), st.floats(), st.text(max_size=3), st.none())


@given(LABEL, st.floats(), st.sampled_from(["classes", "numbers", "flags", "raw"]))
def test_on_a_node_one_row_changes_neither_the_schema_nor_another_row(label, value, targets):
    def on_node(label, value):
        train, test = ([[1.0], [value], [2.0]], [0, label, 1]), ([[0.0], [1.0]], [0, 1])
        return read(Source(), targets, train=train, test=test, node=True)

    before, after = on_node(0, 0.0), on_node(label, value)
    assert after.schema == before.schema == Schema(**json.loads(json.dumps(asdict(after.schema))))
    assert np.isfinite(after.x_train).all()
    assert np.isfinite(after.y_train).all()
    assert after.unusable is None or after.unusable.tolist() == [False, True, False]
    for name in ("x_train", "y_train"):
        np.testing.assert_array_equal(getattr(after, name)[::2], getattr(before, name)[::2])
    assert after.identities()[::2].tolist() == before.identities()[::2].tolist()


def test_ids_do_not_depend_on_their_type_or_on_other_rows():
    assert labelled([0] * 4, [0], user_ids=[7, 7.0, "7", "b"]).user_ids.tolist() == ["7", "b"]
    dataset = labelled([0] * 3, [0], user_ids=np.float32([10, 9, 10]))
    assert (dataset.identities().tolist(), dataset.user_train.tolist()) == (["9", "10"], [1, 0, 1])


def test_examples_keep_their_identity_when_others_come_and_go():
    def identities(*rows):
        train = np.float32(rows)[:, None], [0] * len(rows)
        return read(Source(classes=2), train=train, node=True).identities().tolist()

    one, two, again = identities(1, 2, 1)
    assert len({one, two, again}) == 3
    assert identities(3, 2, 1)[1:] == [two, one]


def test_validation_stands_in_for_a_missing_test_set():
    y = np.arange(10.0)
    dataset = hold_out(labelled(y, None, "numbers", validation=0.3, reading=1), 0.3)
    assert (dataset.schema.offset, len(dataset.y_test), len(dataset.y_train)) == ([4], 3, 7)


def test_holding_out_carries_ids_and_scores_no_unusable_example():
    y = [9, 9, *[0] * 8]
    split = hold_out(labelled(y, [0, 1], user_ids=list("abcdefghij"), reading=1), 0.3)
    assert (split.user_ids.tolist(), split.x_test[:, 0].tolist()) == (list("bcdfghj"), [8, 16])
    assert split.unusable.tolist() == [True] + [False] * 6
    assert pickle.loads(pickle.dumps(split)).schema == split.schema


def test_partitions_by_label_use_deciles_of_numbers_and_refuse_flags():
    y = np.arange(100.0)
    divided = partition(labelled(y, y, "numbers"), users=10, scheme="shards", shards=1)
    assert all(len(set(divided.of(user) // 10)) == 1 for user in range(10))
    with pytest.raises(InputError, match="partition=iid"):
        partition(labelled(np.eye(3), np.eye(3), "flags"), users=2, scheme="dirichlet")


def test_token_ids_outside_the_vocabulary_are_unusable():
    ids = np.array([[0, 1, 2], [1, 9, 2]])
    dataset = read(Source(), "tokens", train=ids, test=ids[:1])
    assert (dataset.schema.tokens, dataset.unusable.tolist()) == (3, [False, True])
    assert (dataset.x_train.tolist(), dataset.y_train[0].tolist()) == ([[0, 1], [0, 0]], [1, 2])
    assert ids[1, 1] == 9
    assert prepare(dataset.schema, [2, 1, 0]).x.tolist() == [[1, 0]]


def test_a_server_and_a_node_read_two_files_alike(tmp_path):
    np.savez(tmp_path / "users.npz", x_train=[[1.0], [np.nan]], y_train=["b", "a"])
    np.savez(tmp_path / "public.npz", x_test=[[0.0], [1.0]], y_test=["a", "b"])
    public = str(tmp_path / "public.npz")
    node = read(Source("npz", path=str(tmp_path / "users.npz"), test=public), node=True)
    assert node.schema == read(Source("npz", test=public), need_train=False).schema
    assert (node.y_train.tolist(), node.unusable.tolist()) == ([1, 0], [False, True])
    assert prepare(node.schema, public).x.tolist() == [[0], [1]]
