import gzip
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from fedsim import limits
from fedsim.data import read_vectors
from fedsim.data.source import CsvOptions
from fedsim.errors import InputError

VECTORS = [[0.5, -0.25, 3.0], [0.125, 1234.5, -1.0]]
CLEAN = "0.5,-0.25,3\n0.125,1234.5,-1\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("mes données") / "vectors.csv"

    def read(content, **options):
        if isinstance(content, np.ndarray):
            content = npy(content)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        vectors = read_vectors(path, CsvOptions(**options))
        assert vectors.dtype == np.float64
        return vectors.tolist()

    return read


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.rstrip(),
        CLEAN.replace("\n", "\r\n") + "\x1a",
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",\n\n,,,\n"),
        CLEAN.replace(",", ",\t"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " | "),
        CLEAN.replace("-", "−"),
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        ("größe,b,c\n" + CLEAN).encode("cp1252"),
        EUROPEAN,
        EUROPEAN.replace(";", "\t"),
        "sep=;\n" + EUROPEAN,
        "Messung 3, März\nx;y;z\n" + EUROPEAN,
        "Survey 2024,,\n\nx0,x1,x2\n" + CLEAN,
        "Vectors, March\n" + CLEAN,
        "2024 survey\n" + CLEAN,
        "Export, version 1.2\nx,y,z\n" + CLEAN,
        "Vectors at epsilon 0.5\n" + CLEAN,
        "Exported,2024-03-01\nYear,2024\nx,y,z\n" + CLEAN,
        "Vectors of May 2024\n" + CLEAN.replace(",", " "),
        '"width\n(m)","a, b",c\n' + CLEAN,
        "# 1,2,3\n" + CLEAN + "# end\n",
        ",0,1,2\n0,0.5,-0.25,3\n1,0.125,1234.5,-1\n",
        ",a,b,c\n7,0.5,-0.25,3\n3,0.125,1234.5,-1\n",
        "user_id,a,b,c\nann,0.5,-0.25,3\nbo,0.125,1234.5,-1\n",
        "Title\n,a,b,c\n,0.5,-0.25,3\n,0.125,1234.5,-1\n",
        '"0,5","-0,25",3\n"0,125","1.234,5",-1\n',
        '0.5,-.25,+3E0\n0.125,"1,234.5",-1.\n',
        "0,5;-0,25;3\n0,125;1\u202f234,5;-1\n",
        "0.5;-0.25;3\n0.125;1'234.5;-1\n",
    ],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, content):
    assert read(content) == VECTORS


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("0.5\n0.25\n", [[0.5], [0.25]]),
        ("0.6,0.8", [[0.6, 0.8]]),
        ("x,y\n3,4\n", [[3, 4]]),
        ("1,2,3\n4,5,6\n", [[1, 2, 3], [4, 5, 6]]),
        ("1.234,2.345\n", [[1.234, 2.345]]),
        ('"2,000","1,234.5"\n', [[2000, 1234.5]]),
    ],
)
def test_small_tables(read, content, expected):
    assert read(content) == expected


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        ("0,5\n0,25\n", "row 1: '0,5'.*csv.delimiter=", {"decimal": "comma"}, [[0.5], [0.25]]),
        ("x\n0,5\n", "row 2: '0,5'", {"delimiter": "semicolon", "header": True}, [[0.5]]),
        ("3,4\n", "csv.delimiter=comma", {"delimiter": "comma"}, [[3, 4]]),
        ("1 234\n", "csv.delimiter=space", {"delimiter": "space"}, [[1, 234]]),
        ("1,234.5\n12\n", "row 1: '1,234.5'", {"delimiter": ";"}, [[1234.5], [12]]),
        ("1.234;2\n", "row 1: '1.234'.*csv.decimal=", {"decimal": "comma"}, [[1234, 2]]),
        ("1,234;2\n", "row 1: '1,234'.*csv.decimal=", {"decimal": "comma"}, [[1.234, 2]]),
        ("0.5;1\n1,234;2\n", "row 2: '1,234'", {"decimal": "point"}, [[0.5, 1], [1234, 2]]),
        ("0,5 0,25\n", "'5 0'.*csv.decimal=", {"decimal": ","}, [[0.5, 0.25]]),
        ("0,1,2\n" + CLEAN, "row 1: '0 1 2'.*csv.header=", {"header": True}, VECTORS),
        ("T\n0,1,2\n" + CLEAN, "row 2: '0 1 2'", {"header": True}, VECTORS),
        ("2019,2020,2021\n" + CLEAN, "csv.header=", {"header": True}, VECTORS),
        ("0\n0.5\n", "csv.header=", {"header": False}, [[0], [0.5]]),
        ("a,2,b\n" + CLEAN, "row 1: 'a'.*csv.header=true", {"header": True}, VECTORS),
        ("1st,2nd,3rd\n" + CLEAN, "csv.header=true", {"header": True}, VECTORS),
        ("1,.5\n2,.5\n3,.5\n", "first column", {"header": False}, [[1, 0.5], [2, 0.5], [3, 0.5]]),
        (b"1\xff234,5;2\n", "row 1", {"encoding": "cp850"}, [[1234.5, 2]]),
    ],
)
def test_a_file_with_two_readings_asks_for_the_option(read, content, message, options, expected):
    with pytest.raises(InputError, match=message):
        read(content)
    assert read(content, **options) == expected


@pytest.mark.parametrize("line", [1, 2])
@pytest.mark.parametrize(
    "row",
    [
        *(f"{cell},0.5,0.5" for cell in ("abc", "nan", "", "#N/A", "###", "1e999", "1_0", "5%")),
        *("0.5,0.5", "0.5,0.5,", "0.5,0.5,0.5,0.5", "NA,NA,NA", "1%,2%,3%", '"0.5,0.5,0.5'),
        *("0.5;0.5;0.5", "abc,0.5", "0.5"),
    ],
)
def test_a_bad_row_is_named_and_never_taken_for_a_header(read, row, line):
    lines = CLEAN.splitlines() * 2
    lines.insert(line - 1, row)
    with pytest.raises(InputError, match=rf"row {line}\b"):
        read("\n".join(lines))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("a,b\n\n", {}, "no row of numbers"),
        ("about 0.5\n0.25\n", {}, "row 1: 'about 0.5'"),
        ("a,b\n0,5,0,25\n0,5,0,25\n", {}, "row 2: it has 4 values, but row 1 names 2"),
        ("a,b\n0,5,0,25\n0,5,0,25\n", {"header": True}, "row 1 names 2"),
        ("0,5;1\n0.5;1\n", {}, "row 2.*'0.5'.*decimal comma"),
        ("id,a\n1,0.5\nTotal,0.5\n", {}, "row 3: 'Total'"),
        ("a,b,c\n" + CLEAN, {"header": False}, "row 1.*'a'"),
        (CLEAN, {"delimiter": "coma"}, "Did you mean comma"),
        (CLEAN, {"decimal": ";"}, "csv.decimal"),
        (CLEAN, {"encoding": "utf-9"}, "csv.encoding"),
        (CLEAN.encode("utf-16")[:-1], {}, "truncated"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-4], {}, "truncated"),
        (b"PK\x03\x04", {}, "xlsx"),
        (np.zeros(3), {}, r"x\[None, :\]"),
        (np.zeros((0, 3)), {}, "shape"),
        (np.zeros((2, 2), complex), {}, "complex"),
        (np.array([[{}]]), {}, "no pickle"),
        (np.array([[0, 0], [0, np.inf]]), {}, "row 1 .*inf"),
        (npy(np.zeros((4, 4)))[:-1], {}, "truncated"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize("dtype", ["f2", ">f4", "f8", "i1", "u8", "?"])
def test_npy_of_any_real_type_and_order(read, dtype):
    assert read(np.asfortranarray([[1, 0, 1], [0, 0, 1]], dtype)) == [[1, 0, 1], [0, 0, 1]]


def test_what_is_left_out_of_the_table_is_announced(read, caplog):
    assert read("id,a,b\nid,m,kg\n1,0.5,2\n") == [[0.5, 2]]
    assert "row 2: no numbers" in caplog.text
    assert "first column labels the rows" in caplog.text


def test_a_path_that_is_no_file(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        read_vectors(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="a folder"):
        read_vectors(tmp_path)


@pytest.mark.parametrize("content", [CLEAN, np.array(VECTORS)], ids=["csv", "npy"])
@pytest.mark.parametrize("limit", ["MAX_FILE_BYTES", "MAX_DIM", "MAX_USERS"])
def test_limits(read, monkeypatch, content, limit):
    monkeypatch.setattr(limits, limit, 1)
    with pytest.raises(InputError, match="limit"):
        read(content)


@given(
    arrays.arrays(
        np.float64,
        arrays.array_shapes(min_dims=2, max_dims=2, min_side=2),
        elements=st.floats(allow_nan=False, allow_infinity=False),
    ),
    st.sampled_from([",.", ";,", ";.", "\t,", "\t.", " .", "|,"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["", "My title\n\n"]),
)
@settings(max_examples=100)
def test_written_numbers_come_back_exactly(read, vectors, marks, encoding, title):
    vectors[0, 0] = 0.5
    rows = [marks[0].join(repr(x).replace(".", marks[1]) for x in row) for row in vectors.tolist()]
    if title and marks[0] == " ":  # its words could name the columns, which is refused as unclear
        title = f"# {title}"
    assert read((title + "\n".join(rows)).encode(encoding)) == vectors.tolist()


@given(
    st.one_of(
        st.text('01.,;\t\n\n "-e#ida', max_size=30),
        st.binary(max_size=30),
        st.binary(max_size=30).map(lambda noise: npy(np.eye(2))[: 4 * len(noise)] + noise),
    ),
    st.sampled_from([None, True, False]),
)
@settings(max_examples=400)
def test_any_content_gives_finite_vectors_or_a_message(read, content, header):
    try:
        vectors = np.array(read(content, header=header))
    except InputError:
        return
    assert vectors.ndim == 2
    assert vectors.size
    assert np.isfinite(vectors).all()


def test_a_semicolon_between_words_is_no_delimiter(read):
    assert read("x,y,tags\n1,2,a;b\n3,4,a\n5,6,c; b\n") == [[1, 2], [3, 4], [5, 6]]
