"""Tables as spreadsheets and pandas leave them, and what a stored run's reading made of them."""

import gzip
import io
from datetime import date, datetime, timedelta

import numpy as np
import openpyxl
import pyarrow as pa
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyarrow import parquet
from torch import nn

import fedsim
from fedsim import limits
from fedsim.data import Source, hold_out, prepare, read, read_vectors
from fedsim.data.source import CsvOptions
from fedsim.errors import InputError

TEST = "x;y\n-1;0\n1;1\n"  # so that x stays as it is


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")

    def write(name, content):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return str(folder / name)

    return write


@pytest.fixture(scope="module")
def table(write):
    def table(train, test=TEST, targets="classes", node=False, file="train.csv", **keys):
        paths = {"path": write(file, train), "test": test and write("test.csv", test)}
        return read(Source("table", **paths, **{"label": "y"} | keys), targets, node=node)

    return table


def rows(header, *columns):
    return "\n".join([header, *(";".join(map(str, row)) for row in zip(*columns, strict=True))])


def workbook(*sheets):
    book = openpyxl.Workbook(write_only=True)
    for content in sheets:
        sheet = book.create_sheet()
        for row in content:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


@pytest.mark.parametrize(
    ("test", "option"), [(TEST, "point"), ("x;y\n-1.0;0\n1.0;1\n", None), (TEST, None)]
)
def test_no_users_cell_settles_the_decimal_mark(table, test, option):
    train, csv = "x;y\n1.100;0\n2,5;1\n", CsvOptions(decimal=option)
    with pytest.raises(InputError, match=r"data\.csv\.decimal="):
        table(train, test, csv=csv)


def test_the_option_wins_over_the_test_file_and_new_inputs(table, write):
    with pytest.raises(InputError, match=r"test\.csv, row 3.*'2,5'"):
        table(TEST, "x;y\n1.100;0\n2,5;1\n", csv=CsvOptions(decimal="point"))
    schema = table(TEST, csv=CsvOptions(decimal="point")).schema
    with pytest.raises(InputError, match="row 3"):
        prepare(schema, write("new.csv", "x;y\n1.100;0\n2,5;1\n"))


def test_no_users_vector_multiplies_anothers_by_a_thousand(write):
    with pytest.raises(InputError, match=r"row 1: '1\.100'"):
        read_vectors(write("vectors.csv", '1.100,2.200\n"1.234,5",1\n'))


@pytest.mark.parametrize("encoding", [None, "cp1252"])
def test_no_users_bytes_settle_the_encoding(table, encoding):
    test = "x;y\nKöln;0\nŒuf;1\n"
    train = "x;y\nKöln;0\n".encode() + "Œuf;1\n".encode("cp1252")
    dataset = table(train, test, csv=CsvOptions(encoding=encoding))
    assert dataset.x_train.tolist() == dataset.x_test.tolist()


@pytest.mark.parametrize("node", [False, True])
def test_excels_plain_csv_is_read_and_its_encoding_named(table, caplog, node):
    content = "größe;y\r\nKöln;0\r\n5 €;1\r\n"
    dataset = table(content.encode("cp1252"), content, node=node)
    assert (dataset.x_train.tolist(), dataset.unusable) == (dataset.x_test.tolist(), None)
    assert "cp1252" in caplog.text


def test_a_workbook_reads_like_its_csv(table, write, caplog):
    clean = 'x;day;city;y\n1,234;2024-01-31;"a, ""b""\nc";0\n2,5;2024-02-01;;1\n'
    sheet = [["Survey"], [], ["x", "day", "city", "y"], [1.234, date(2024, 1, 31), 'a, "b"\nc', 0]]
    content = workbook([*sheet, [2.5, datetime(2024, 2, 1), None, 1]], [["notes"]])
    dataset = table(content, clean, file="train.xlsx", csv=CsvOptions(decimal="comma"))
    np.testing.assert_array_equal(dataset.x_train, dataset.x_test)
    assert "several sheets" in caplog.text
    np.testing.assert_array_equal(
        prepare(dataset.schema, write("new.xlsx", content)).x, dataset.x_test
    )
    with pytest.raises(InputError, match="row 5: column 'x', 'old'"):
        table(workbook([*sheet, ["old", None, None, 1]]), clean)
    vectors = workbook([["a", "b"], [1.234, 2], [3, 4.5]])
    assert read_vectors(write("vectors.xlsx", vectors)).tolist() == [[1.234, 2], [3, 4.5]]


def test_predict_refuses_a_row_of_totals(table, write):
    schema = table("id;x;y\na;1;0\n").schema
    with pytest.raises(InputError, match="row 4: 'Total'"):
        prepare(schema, write("new.csv", "id;x\na;1\nb;2\nTotal;3\n"))


@pytest.mark.parametrize("units", ["kg;", "kg;class", "[m2];-"])
def test_a_row_of_units_is_called_so(table, units):
    content = f"x;y\n{units}\n1,5;0\n2;1\n3;0\n"
    for files in ((content,), (TEST, content)):
        with pytest.raises(InputError, match=r"row 2: .*row of units"):
            table(*files)


def test_validation_does_not_undo_the_commonest_shuffle(table):
    shuffled = np.random.RandomState(0).permutation(200)  # as df.sample(frac=1, random_state=0)
    content = rows("x;y", shuffled + 0.5, shuffled // 100)
    dataset = table(content, None, validation=0.2)
    held = hold_out(dataset, 0.2)
    assert 0.25 < held.y_test.mean() < 0.75
    assert abs(held.x_test[:, 0].mean()) < 1e-6  # the scales are those of the same rows


FORMS = (
    "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y", "%Y/%m/%d", "%d/%m/%y", "%m/%d/%y", "%d-%b-%y",
    "%d %B %Y", "%b %d, %Y", "%A, %B %d, %Y", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p",
    "%a, %d %b %Y %H:%M:%S +0000",
)  # fmt: skip


@given(st.sampled_from(FORMS), st.lists(st.dates(date(1970, 1, 1), date(2060, 1, 1)), min_size=1))
def test_the_usual_spellings_of_dates(table, form, days):
    def content(form, days):
        return rows("x;y", [day.strftime(form) for day in days], np.arange(len(days)) % 2)

    public = [date(2024, 1, 31) + timedelta(9 * n) for n in range(25)]
    written, iso = (table(content(x, days), content(x, public)) for x in (form, "%Y-%m-%d"))
    np.testing.assert_array_equal(written.x_train, iso.x_train)
    assert iso.shape == (2,)


def test_dates_that_the_test_file_leaves_open_are_asked_for(table):
    train, test = "x;y\n31/01/2024;0\n", "x;y\n01/02/2024;0\n03/02/2024;1\n"
    with pytest.raises(InputError, match=r"test\.csv, row 2.*data\.dates=dmy"):
        table(train, test)
    assert table(train, test, dates="dmy").x_train[0, 0] == -2
    with pytest.raises(InputError, match=r"train\.csv, row 2.*order mdy"):
        table(train, test, dates="mdy")
    short = "x;y\n24-01-31;0\n24-02-02;1\n"
    with pytest.raises(InputError, match=r"data\.dates"):
        table(short, short)
    versions = "x;y\n1.2.10;0\n1.3.11;1\n"
    assert table(versions, versions).schema.details["columns"][0]["sort"] == "category"


@pytest.mark.parametrize("labels", ["0 1 ?", "0 1 NA", "0 1 None", "no yes n/a", "cat dog ?"])
def test_a_mark_for_a_missing_label_is_no_class(table, labels):
    content = rows("x;y", range(3), labels.split())
    with pytest.raises(InputError, match=r"row 4: the label .* missing"):
        table(content, content)
    assert table(content, content, classes=labels.split()).classes == 3


@pytest.mark.parametrize("labels", ["Mild None Severe", "1 2 None", "AS EU NA", "+ -"])
def test_a_class_may_be_called_none(table, labels):
    content = rows("x;y", range(len(labels.split())), labels.split())
    assert table(content, content).schema.labels == labels.split()


@pytest.mark.parametrize(("outputs", "expected"), [(None, 3), (3, 3), (90211, 90211)])
def test_postcodes_are_three_classes_unless_the_model_has_an_output_for_each_number(
    tmp_path, outputs, expected
):
    x, y = np.tile(np.eye(3, dtype=np.float32), (4, 1)), np.array([10001, 60601, 90210] * 4)
    model = "linear" if outputs is None else nn.Linear(3, outputs)
    keys = {"mechanism": "nonprivate", "cohort": 12, "epochs": 20, "optimizer": {"lr": 1.0}}
    run = fedsim.train(model, train=(x, y), test=(x, y), out=tmp_path, progress=False, **keys)
    assert sum(map(len, run.model.parameters())) == 2 * expected
    best = run.model(torch.eye(3)).argmax(dim=1).tolist()
    assert best == ([0, 1, 2] if expected == 3 else [10001, 60601, 90210])
    assert fedsim.load(tmp_path, model=run.model if outputs else None)(x).tolist() == y.tolist()


@pytest.mark.parametrize("spelt", ["{}000", "${}", "{},5", "-{}"])
def test_a_numeric_target_names_regression(table, spelt):
    content = rows("x;y", np.arange(40) / 2, map(spelt.format, range(100, 140)))
    with pytest.raises(InputError, match="task=regression"):
        table(content, content)


def test_an_own_model_decides_whether_numbers_that_never_repeat_are_classes():
    pair = np.eye(30, dtype=np.float32), 50 * np.arange(30)
    keys = {"train": pair, "test": pair, "cohort": 30, "rounds": 1, "mechanism": "nonprivate"}
    assert fedsim.train(nn.Linear(30, 1451), **keys).summary["rounds"] == 1
    with pytest.raises(InputError, match="task=regression"):
        fedsim.train(nn.Linear(30, 1), **keys)


def test_ages_as_classes_draw_a_warning(table, caplog):
    content = rows("x;y", np.arange(40) / 2, range(20, 60))
    assert table(content, content).classes == 60
    assert "task=regression" in caplog.text


@pytest.mark.parametrize("label", [0, 8])
def test_a_row_of_data_is_not_taken_for_the_header(table, label):
    content = "6,148,72,35,0,33.6,0.627,50,1\n8,183,64,0,0,23.3,0.672,32,0\n" * 2
    with pytest.raises(InputError, match=r"data\.csv\.header=false"):
        table(content, content, label=label)
    headed = "0,1,2,3,4,5,6,7,8\n" + content
    assert table(headed, headed, label=label).y_train.tolist() == {0: [6, 8], 8: [1, 0]}[label] * 2


def repeated_text():
    column = pa.DictionaryArray.from_arrays(np.zeros(2000, np.int32), ["x" * 10**5])
    parquet.write_table(pa.table({"x": column}), stream := io.BytesIO(), store_schema=False)
    return stream.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        lambda: gzip.compress(b"x,y\n" + b"1,0\n" * 2**20),
        lambda: gzip.compress(b"x,y" + b",a" * 98 + b"\n" + (b"1" + b",0" * 99 + b"\n") * 2**15),
        lambda: gzip.compress(b'{"x":1}\n' * 2**20),
        lambda: b"[" + b"{}," * 2**20 + b"{}]",
        lambda: workbook([["x", "y", *[None] * 16000, "z"], *[[1, 0]] * 300]),
        repeated_text,
    ],
    ids=["rows", "cells", "lines", "array", "sheet", "parquet"],
)
def test_a_small_file_that_needs_much_memory_is_refused(table, write, monkeypatch, content):
    monkeypatch.setattr(limits, "available_memory", lambda: 2**27)
    content = content()
    with pytest.raises(InputError, match="GB of memory"):
        table(content)
    with pytest.raises(InputError, match="GB of memory"):
        read_vectors(write("vectors", content))


def test_a_stored_run_keeps_its_reading(table):
    assert table("x;y\n1.100;0\n2,5;1\n", reading=1).x_train[:, 0].tolist() == [1100, 2.5]
    content = "x;y\n31/01/2024;0\n01/02/2024;1\n01/02/2024;?\n"
    dataset = table(content, content, reading=1)
    assert (dataset.shape, dataset.schema.labels) == ((4,), ["0", "1", "?"])
    sparse, bare = "x;y\n1;0\n2;500\n", "6,0\n1,1\n2,0\n"
    assert table(sparse, sparse, reading=1).classes == 501
    assert table(bare, bare, label=0, reading=1).y_test.tolist() == [1, 0]
    dataset = table(
        rows("x;y", np.arange(10) / 2, range(10)), None, validation=0.3, reading=1, classes=10
    )
    assert (
        hold_out(dataset, 0.3).y_test.tolist()
        == np.flatnonzero(np.random.RandomState(0).permutation(10) < 3).tolist()
    )
