import csv
import gzip
import io
import json
import logging

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import parquet

from fedsim.data import Source, partition, prepare, read, read_vectors, token_text
from fedsim.data.schema import IGNORED
from fedsim.data.source import CsvOptions
from fedsim.data.tables import columns
from fedsim.data.tables.ngrams import hashed
from fedsim.errors import InputError

TEST = "age,city,y\n10,Köln,no\n30,Rome,yes\n"
TRAIN = "age,city,y\n22.5,Köln,yes\n?,Oslo,no\n40,,no\n"
RECORDS = [
    {"age": 22.5, "city": "Köln", "y": "yes"},
    {"age": None, "city": "Oslo", "y": "no"},
    {"age": 40, "y": "no"},
]
# age, age missing; Köln, Rome, other, missing
X = [[0.25, 0, 1, 0, 0, 0], [0, 1, 0, 0, 1, 0], [2, 0, 0, 0, 0, 1]]


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mes données")

    def write(name, content):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return str(folder / name)

    return write


@pytest.fixture(scope="module")
def table(write):
    def table(train, test=TEST, targets="classes", file="train.csv", node=False, **keys):
        options = {"for_encoder": keys.pop("for_encoder", False), "node": node}
        keys = {"name": "table", "label": "y"} | keys
        source = Source(path=write(file, train), test=write("test.csv", test), **keys)
        return read(source, targets, **options)

    return table


def as_parquet(records):
    stream = io.BytesIO()
    parquet.write_table(pa.Table.from_pylist(records), stream)
    return stream.getvalue()


def as_lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


@pytest.mark.parametrize(
    "content",
    [
        TRAIN,
        TRAIN.replace(",", "\t"),
        TRAIN.replace(",", " , ").replace("\n", "\r\n"),
        TRAIN.replace(",", ";").replace(".", ","),
        TRAIN.replace("\n", ",\n\n,,\n"),
        TRAIN.replace("22.5", '"22,5"').replace("Köln", ' "KO\u0308LN" '),
        TRAIN.replace("22.5", "$22.50").replace("yes", "Yes."),
        TRAIN.replace("Oslo,no\n", '"Os\nlo, ""N""",no\nage,city,y\n'),
        TRAIN.encode("utf-16"),
        gzip.compress(TRAIN.encode("utf-8-sig")),
        "Survey of y, 2024\n\n" + TRAIN,
        f"```csv\n{TRAIN}```\n",
        ",Y,City,Age,more\n0,yes,Köln,22.5,a\n1,no,Oslo,NA,b\n2,no,,40,c\n",
        as_lines(RECORDS),
        json.dumps(RECORDS, indent=1),
        as_parquet(RECORDS),
        gzip.compress(as_parquet(RECORDS)),
    ],
    ids=range(17),
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(table, content):
    dataset = table(content)
    np.testing.assert_array_equal(dataset.x_train, np.float32(X), strict=True)
    assert (dataset.y_train.tolist(), dataset.schema.labels) == ([1, 0, 0], ["no", "yes"])


@pytest.mark.parametrize(
    ("train", "keys", "message"),
    [
        (TRAIN.replace("ö", "、").encode("cp932"), {}, r"train\.csv, row 2: .*csv\.encoding="),
        (TRAIN + "old,Rome,no\n", {}, r"train\.csv, row 5: column 'age', 'old'"),
        (TRAIN + "inf,Rome,no\n", {}, "row 5.*finite"),
        (TRAIN + "\n1,Rome\n", {}, "row 6: it has 2 values, but row 1 has 3"),
        (TRAIN + '1,"Rome,no\n1,Rome,no\n', {}, "row 5: a quote"),
        (TRAIN + "1,Rome,\n", {}, "row 5: the label is missing"),
        (TRAIN + "Total,,no\n", {}, "row 5: 'Total'"),
        ("age;city;y\n1.234;Rome;no\n", {}, r"row 2: '1\.234'.*data\.csv\.decimal=point"),
        ("age,y\n1,no\n", {}, r"train\.csv: Unknown column 'city'"),
        ("age,age,city,y\n1,1,a,no\n", {}, "two columns called 'age'"),
        (as_lines(RECORDS) + "{oops\n", {}, "row 4: it is no JSON object"),
        (as_parquet(RECORDS)[:-9], {}, "truncated"),
        (TRAIN, {"label": None}, "data.label.*age, city, y"),
        (TRAIN, {"label": "cty"}, "Did you mean city"),
        (TRAIN, {"columns": ["age", "y"]}, "'y' is the label"),
        (TRAIN, {"targets": "tokens"}, "data=text"),
        (TRAIN, {"targets": "numbers"}, r"test\.csv, row 2: column 'y', 'no'"),
    ],
    ids=range(17),
)
def test_refusals(table, train, keys, message):
    with pytest.raises(InputError, match=message):
        table(train, **keys)


def test_options_settle_what_a_file_leaves_open(table):
    assert table(TRAIN.encode("cp1252"), csv=CsvOptions(encoding="cp1252")).x_train.tolist() == X
    dataset = table("age;city;y\n1.020;Rome;no\n", csv=CsvOptions(decimal="comma"))
    assert dataset.x_train[0, 0] == 100
    bare = [content.partition("\n")[2] for content in (TRAIN, TEST)]
    assert table(*bare, label=2, csv=CsvOptions(header=False)).x_train.tolist() == X
    node = table("1;2;3;4\n" + bare[0], bare[1], label=2, csv=CsvOptions(header=False), node=True)
    assert (node.x_train[1:].tolist(), node.unusable.tolist()) == (X, [1, 0, 0, 0])


def test_bytes_that_are_no_text_in_parquet_change_no_other_row(table):
    cities = pa.array(["Köln".encode(), b"\xff", None]).view(pa.string())
    content = pa.table({"age": [22.5, None, 40], "city": cities, "y": ["no"] * 3})
    parquet.write_table(content, stream := io.BytesIO())
    assert table(stream.getvalue(), node=True).x_train.tolist() == X


def test_ids_are_no_features_and_the_layout_is_printed(table, caplog):
    caplog.set_level(logging.INFO)
    rows = [f"{n},{n % 3},{n},a{n}@x,2024-01-{n + 1:02},{n % 5},{n % 2}\n" for n in range(30)]
    content = "order_id,who,n,email,day,paid,y\n" + "".join(rows)
    dataset = table(content, content, user="who")
    assert (dataset.shape, dataset.user_ids.tolist()) == ((4,), ["0", "1", "2"])
    np.testing.assert_allclose(dataset.x_train[:, 0], (np.arange(30) - 14.5) / 8.65544, atol=1e-5)
    assert all(x in caplog.text for x in ("standardised: paid", "order_id (an id", "email (an id"))
    assert table(content, content, columns=["n"]).shape == (2,)


def test_a_number_also_marks_its_quartile_of_the_test_set(table):
    test = "x,y\n" + "".join(f"{n / 2},{n % 2}\n" for n in range(100))
    marks = table("x,y\n-5,0\n13,1\n99,0\n,1\n", test).x_train[:, 1:]
    marks = (marks + np.array([0, 26, 25, 25, 24]) / 200).round(6)  # the test set's means
    assert (2 * marks).tolist() == [
        [0, 1, 0, 0, 0],
        [0, 0, 1, 0, 0],
        [0, 0, 0, 0, 1],
        [2, 0, 0, 0, 0],
    ]


def test_too_many_categories_are_refused(table, monkeypatch):
    monkeypatch.setattr(columns, "MAX_CATEGORIES", 1)
    with pytest.raises(InputError, match=r"'city' has 2 different.*data\.columns"):
        table(TRAIN)


@pytest.mark.parametrize(
    ("content", "label"),
    [
        ("x,a,b\n1,1,0\n2,1,1\n3,0,0\n", ["a", "b"]),
        ("x,y\n1,a\n2,b;a\n3,\n", "y"),
        ('x,y\n1,"[1, 0]"\n2,"[1, 1]"\n3,"[0, 0]"\n', "y"),
        (as_lines({"x": 1, "y": y} for y in (["a"], ["a", "b"], [])), "y"),
        (as_parquet([{"x": 1, "y": y} for y in ([0], [0, 1], [])]), "y"),
    ],
    ids=range(5),
)
def test_the_forms_of_several_labels(table, content, label):
    dataset = table(content, content, "flags", label=label)
    assert dataset.y_train.tolist() == [[1, 0], [1, 1], [0, 0]]


def test_numeric_targets_follow_the_decimal_mark(table):
    dataset = table("x;y\n1;2,5\n2;1,500\n", "x,y\n1,1\n2,3\n", "numbers")
    assert (dataset.y_train.tolist(), dataset.schema.labels) == ([[0.5], [-0.5]], ["y"])


WORDS = 'y\tsays\n1\t"Good, very good\n0\tnot good"\n0\t\n'


def test_text_is_hashed_and_new_text_alike(table, write):
    dataset = table(WORDS, WORDS, text="says", buckets=2**20)
    x = dataset.x_train[:]
    assert (x != 0).sum(axis=1).tolist() == [4 + 4, 3 + 2, 0]  # words and pairs
    np.testing.assert_allclose(np.linalg.norm(x, axis=1), [4, 4, 0], rtol=1e-6)
    said = "NOT  Good”"
    for given_ in (said, [said], [{"says": said}], write("new.txt", said + "\n\n")):
        np.testing.assert_array_equal(prepare(dataset.schema, given_).x[:], x[1:2])
    with pytest.raises(InputError, match="does not exist"):
        prepare(dataset.schema, "absent.csv")


def test_words_keep_their_buckets_so_that_stored_models_keep_working():
    features = hashed(["not good"], 1000).toarray()[0].tolist()
    assert {at: round(x, 2) for at, x in enumerate(features) if x} == {
        272: -0.7,
        584: 2.79,
        783: -2.79,
    }


def test_an_encoder_gets_the_text_itself(table):
    dataset = table(WORDS, WORDS, text="says", for_encoder=True)
    assert (dataset.x_train.shape, dataset.text_test[1]) == ((3, 0), 'not good"')
    assert prepare(dataset.schema, ["new"]).text.tolist() == ["new"]


def test_new_rows_are_prepared_as_in_training(table, write):
    schema = table(TRAIN).schema
    for given_ in (RECORDS, write("new.csv", TRAIN), write("new.pq", as_parquet(RECORDS))):
        new = prepare(schema, given_)
        assert (new.x.tolist(), new.names) == (X, ["0", "1", "2"])


CELL = st.one_of(
    st.text('01.,;"\t\r\n e-[\0é', max_size=6), st.sampled_from(["1,5", "1e999", "no"])
)
OTHERS = 'who,age,city,y\nann,1.250,"Rome",yes\n', '\nzoe,7,"Köln, DE",no\n7.0,2,Köln,no\n'


@given(
    st.one_of(
        st.lists(CELL, min_size=3, max_size=3),
        st.binary(max_size=12).filter(lambda noise: b"\n" not in noise),
    )
)
@settings(max_examples=50)
def test_on_a_node_no_row_changes_the_schema_or_another_user(table, row):
    def others(row):
        dataset = table(row.join(map(str.encode, OTHERS)), user="who", node=True)
        ids = dataset.user_ids[dataset.user_train]
        kept = ids != "bo"
        assert np.isfinite(dataset.x_train).all()
        assert dataset.unusable is None or not dataset.unusable[kept].any()
        found = ids[kept], dataset.x_train[kept], dataset.y_train[kept]
        return dataset.schema, [each.tolist() for each in found]

    if isinstance(row, list):
        csv.writer(stream := io.StringIO()).writerow(row)
        row = stream.getvalue().encode()
    assert others(b"bo," + row) == others(b"bo,1,Rome,no")


@pytest.mark.parametrize("row", ['{"age": [1], "y": 3}', "[{", '{"age": "\\ud800", "y": "no"}'])
def test_on_a_node_a_bad_record_is_unusable_and_others_keep_their_identity(table, row):
    clean = table(as_lines(RECORDS), file="train.jsonl", node=True)
    dataset = table(row + "\n" + as_lines(RECORDS), file="train.jsonl", node=True)
    assert (dataset.unusable.tolist(), dataset.x_train[1:].tolist()) == ([1, 0, 0, 0], X)
    assert dataset.identities()[1:].tolist() == clean.identities().tolist()


@pytest.mark.parametrize(
    "content",
    [
        "a,user_id,note,b\n0.5,17,fine,2\n1.5,4,very good,3\n",
        "id,index,b\n1,0.5,2\n2,1.5,3\n",
        "0.5,fine,2\n1.5,good,3\n",
        "a,b,note\n0.5,2,\n1.5,3,good\n",
        gzip.compress(b"a,b\n0.5,2\n1.5,3\n"),
        as_parquet([{"id": 1, "a": 0.5, "b": 2}, {"id": 2, "a": 1.5, "b": 3}]),
        as_lines([{"a": 0.5, "b": 2, "day": "2024-01-01"}, {"b": 3, "a": 1.5}]),
    ],
    ids=range(7),
)
def test_vectors_come_from_any_table_without_its_ids_and_text(write, content):
    assert read_vectors(write("vectors", content)).tolist() == [[0.5, 2], [1.5, 3]]


def test_a_very_wide_table_of_vectors(write):
    vectors = np.arange(9000).reshape(3, -1) + 0.5
    content = "\n".join(",".join(map(str, row)) for row in vectors)
    np.testing.assert_array_equal(read_vectors(write("wide.csv", content)), vectors)


@given(st.text("abé\n", min_size=2, max_size=30), st.integers(1, 8))
def test_plain_text_is_cut_with_no_byte_lost(write, content, length):
    path = write("play.txt", content)
    dataset = read(Source("text", path=path, test=path, length=length), "tokens")
    x, y = dataset.x_train, dataset.y_train
    assert (dataset.shape, dataset.classes, dataset.user_train) == ((length,), 256, None)
    assert bytes(y[y != IGNORED].tolist()) == content.encode()[1:]
    assert bytes(x[y != IGNORED].tolist()) == content.encode()[:-1]


def test_the_sequences_of_a_row_stay_with_one_user(table):
    content, keys = "who,text\nb,abcdefg\na,xy\nb,\n", {"name": "text", "label": None, "length": 4}
    dataset = table(content, content, "tokens", user="who", **keys)
    assert (dataset.user_train.tolist(), len(dataset.y_test)) == ([1, 1, 0, 1], 3)
    by_row = table(content, content, "tokens", **keys)
    assert partition(by_row).of(0).tolist() == [0, 1]
    dealt = partition(by_row, users=3)
    assert sorted(dealt.of(user).tolist() for user in range(3)) == [[0, 1], [2], [3]]
    new = prepare(dataset.schema, ["to be or", "hi"])
    assert ["".join(token_text(dataset.schema, row)) for row in new.x] == ["e or", "hi\0\0"]
    assert new.lengths.tolist() == [4, 2]
