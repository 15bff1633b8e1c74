import gzip
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from fedsim import limits
from fedsim.data.built_in.mnist import read_idx
from fedsim.errors import InputError

IMAGES = arrays.arrays(np.uint8, arrays.array_shapes(min_dims=3, max_dims=3, max_side=4))


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("idx") / "the-file"

    def read(content, dimensions=3):
        path.write_bytes(content)
        return read_idx(path, dimensions)

    return read


@given(IMAGES, st.booleans())
def test_round_trip(read, idx, images, zipped):
    np.testing.assert_array_equal(read(idx(images, zipped)), images, strict=True)


def test_a_file_of_several_chunks(read, idx):
    labels = np.arange(2**21 + 5) % 251
    np.testing.assert_array_equal(read(idx(labels, True), 1), labels)


@pytest.mark.parametrize("zipped", [False, True])
def test_every_truncation_is_named(read, idx, zipped):
    content = idx(np.arange(8).reshape(2, 2, 2), zipped)
    for size in range(len(content)):
        with pytest.raises(InputError, match=r"the-file is (truncated|empty)"):
            read(content[:size])


@given(IMAGES, st.integers(0, 10**6), st.integers(1, 255))
@settings(max_examples=100)
def test_a_changed_byte_in_a_gzip_never_changes_the_images(read, idx, images, place, flip):
    content = bytearray(idx(images, True))
    content[place % len(content)] ^= flip
    try:
        result = read(content)
    except InputError:
        return
    np.testing.assert_array_equal(result, images)


@given(
    st.sampled_from([b"", b"\x1f\x8b", b"\0\0\x08\x01\0\0\0", b"\0\0\x08\x03"]),
    st.binary(max_size=20),
    st.sampled_from([1, 3]),
    st.booleans(),
)
@settings(max_examples=200)
def test_any_bytes_are_read_exactly_or_refused(read, idx, start, rest, dimensions, zipped):
    try:
        values = read(gzip.compress(start + rest) if zipped else start + rest, dimensions)
    except InputError:
        return
    assert idx(values) == start + rest


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\0\0\x08\x03" + struct.pack(">3I", *[2**32 - 1] * 3), "truncated"),
        (b"\0\0\x08\x03" + struct.pack(">3I", 0, 28, 28), "no images"),
        (b"\0\0\x08\x03" + struct.pack(">3I", 1, 1, 1) + b"ab", "longer"),
        (b"<html>Not found</html>", "no IDX file"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_the_limit_applies_to_the_unpacked_size(read, idx, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 1000)
    with pytest.raises(InputError, match="holds 7,856 bytes"):
        read(idx(np.zeros((10, 28, 28)), True))
