import io
import os
import shutil
import stat
import struct
import sys
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from fedsim import limits
from fedsim.data import Source, hold_out, prepare, read
from fedsim.data.images import cache as image_cache
from fedsim.data.images import pixels
from fedsim.data.rows import Mapped
from fedsim.errors import InputError

NAMES = ("b/2.png", "b/10.PNG", "a/z.png", "a/deep/a.png")


def save(path, colour, size=(6, 4)):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.new("RGB", size, colour).save(path, "PNG")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    root = tmp_path / "mes images"
    for number, name in enumerate(NAMES):
        save(root / "train" / name, (10 * number, 0, 255))
    save(root / "val/a/0.png", (0, 0, 0))
    save(root / "val/b/0.png", (102, 51, 0))
    for litter in (".DS_Store", "a/._z.png", "a/Thumbs.db", "b/notes.txt"):
        (root / "train" / litter).write_text("litter")
    return root


def images(folder, node=False, for_encoder=False, **keys):
    return read(Source("images", path=str(folder), **keys), node=node, for_encoder=for_encoder)


def reds(dataset):
    schema = dataset.schema
    red = dataset.x_train[:][:, 0, 0, 0] * schema.deviation[0] + schema.mean[0]
    return (255 * red).round().tolist()


def test_a_folder_is_read_in_sorted_order_and_scaled_by_the_test_set(folder):
    dataset = images(folder)
    assert dataset.identities().tolist() == ["a/z.png", "a/deep/a.png", "b/10.PNG", "b/2.png"]
    assert (reds(dataset), dataset.y_train.tolist()) == ([20, 30, 10, 0], [0, 0, 1, 1])
    schema = dataset.schema
    assert (schema.shape, schema.labels) == ([3, 4, 6], ["a", "b"])
    assert (schema.mean, schema.deviation) == ([0.2, 0.1, 0], [0.2, 0.1, 1])
    assert schema == read(Source("images", test=str(folder / "val")), need_train=False).schema


def test_training_images_and_classes_do_not_change_the_schema(folder):
    before = images(folder).schema
    save(folder / "train/c/0.png", "white", (300, 50))
    after = images(folder)
    assert (after.schema, after.unusable.tolist()) == (before, [False] * 4 + [True])


@pytest.mark.parametrize(
    ("keys", "shape"),
    [({}, (3, 4, 4)), ({"size": 9}, (3, 9, 9)), ({"size": 9, "for_encoder": True}, (3, 4, 4))],
)
def test_mixed_sizes(folder, keys, shape):
    save(folder / "val/b/1.png", "red", (40, 50))
    assert images(folder, **keys).shape == shape


def encoded(image, kind="PNG", **options):
    stream = io.BytesIO()
    image.save(stream, kind, **options)
    return {"bytes": stream.getvalue(), "path": None}


@pytest.mark.parametrize(
    ("item", "colour"),
    [
        (encoded(Image.new("L", (4, 4), 100)), [100] * 3),
        (encoded(Image.new("1", (4, 4), 1)), [255] * 3),
        (encoded(Image.new("RGB", (4, 4), (51, 0, 255)).convert("P")), [51, 0, 255]),
        (encoded(Image.new("P", (4, 4), 0), transparency=0), [255] * 3),
        (encoded(Image.new("RGBA", (4, 4), (255, 0, 0, 128))), [255, 127, 127]),
        (encoded(Image.new("LA", (4, 4), (0, 0))), [255] * 3),
        (encoded(Image.fromarray(np.full((4, 4), 25700, np.uint16))), [100] * 3),
        (encoded(Image.new("CMYK", (4, 4), (255, 0, 0, 0)), "JPEG"), [0, 255, 255]),
        (encoded(Image.new("F", (4, 4), 0.2), "TIFF"), [51] * 3),
    ],
)
def test_every_mode_becomes_rgb(item, colour):
    np.testing.assert_allclose(pixels.decode(item, (3, 2, 2))[:, 0, 0].astype(int), colour, atol=1)


@pytest.mark.parametrize("kind", ["PNG", "JPEG", "TIFF"])
def test_a_turned_photograph_is_set_upright(kind):
    upright = np.zeros((16, 8), np.uint8)
    upright[:8] = 255
    exif = Image.Exif()
    exif[0x0112] = 6
    item = encoded(Image.fromarray(np.rot90(upright)), kind, exif=exif)
    assert pixels.outline(item) == (True, 16, 8)
    np.testing.assert_allclose(pixels.decode(item, (1, 16, 8))[0].astype(int), upright, atol=2)


@pytest.mark.parametrize("fault", ["readable", "limit"])
def test_a_bad_image_stops_a_simulation_and_not_a_node(folder, monkeypatch, fault):
    monkeypatch.setattr(pixels, "MAX_PIXELS", 100)
    save(folder / "train/b/10.PNG", "red", (11, 10))
    if fault == "readable":
        (folder / "train/b/10.PNG").write_text("no image")
    for _ in ("decoded", "cached"):
        with pytest.raises(InputError, match=rf"10\.PNG: .*{fault}"):
            images(folder)
        dataset = images(folder, node=True, test=str(folder / "val"))
        assert (dataset.unusable.tolist(), reds(dataset)) == ([0, 0, 1, 0], [20, 30, 0, 0])


@pytest.mark.skipif(sys.platform != "linux", reason="the cache is moved by an XDG variable")
def test_the_cache_is_private_and_notices_a_change_or_damage(folder, monkeypatch):
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(lambda _: reds(images(folder)), range(3))) == [[20, 30, 10, 0]] * 3
    cache = folder.parent / "cache/fedsim/images"
    assert all(not stat.S_IMODE(x.stat().st_mode) & 0o077 for x in [cache, *cache.iterdir()])
    with monkeypatch.context() as patch:
        patch.setattr(image_cache, "decode", lambda *_: pytest.fail("decoded again"))
        assert isinstance(hold_out(images(folder), 0.5).x_train, Mapped)
    save(folder / "train/a/z.png", (21, 0, 255))
    os.utime(folder / "train/a/z.png", (1, 1))
    assert reds(images(folder))[0] == 21
    files = list(cache.glob("*.npy"))
    assert len(files) == 2
    for damage in (lambda x: x[:128] + b"\x63" + x[129:], lambda x: x[:150], lambda x: b""):
        for file in files:
            file.write_bytes(damage(file.read_bytes()))
        assert reds(images(folder)) == [21, 30, 10, 0]
    shutil.rmtree(cache)
    cache.write_text("in the way")
    assert reds(images(folder)) == [21, 30, 10, 0]


def test_a_stored_cache_still_opens():
    found, faults = image_cache.open_cache(Path(__file__).parents[1] / "samples/images-v1.npy")
    assert (found.tolist(), list(faults)) == ([[[[7, 7]]], [[[0, 0]]]], [1])


def test_new_images_are_prepared_as_in_training(folder):
    dataset = images(folder)
    file, expected = folder / "train/b/2.png", dataset.x_train[3:]
    with Image.open(file) as image:
        array = np.asarray(image.copy())
        for given in (file, str(file), [file], image, [image], array, array[None]):
            np.testing.assert_array_equal(prepare(dataset.schema, given).x[:], expected)
    np.testing.assert_array_equal(prepare(dataset.schema, array.repeat(2, 0)).x[:], expected)
    assert prepare(dataset.schema, folder / "train/b").names == ["10.PNG", "2.png"]


@pytest.mark.parametrize(
    ("gone", "message"), [("val", "no test set"), ("train", "no train/"), ("", "Check the path")]
)
def test_a_missing_folder(folder, gone, message):
    shutil.rmtree(folder / gone)
    with pytest.raises(InputError, match=message):
        images(folder)


def test_a_node_does_not_take_its_own_val_folder_as_public(folder):
    with pytest.raises(InputError, match="server's test set as `test`"):
        images(folder, node=True)


def deep_png(values):
    """Pillow cannot write 16-bit colour."""
    height, width = values.shape[:2]
    header = struct.pack(">IIBBBBB", width, height, 16, 2 * (values.ndim == 3), 0, 0, 0)
    lines = b"".join(b"\0" + line.astype(">u2").tobytes() for line in values)
    content = b"\x89PNG\r\n\x1a\n"
    for chunk in (b"IHDR" + header, b"IDAT" + zlib.compress(lines), b"IEND"):
        content += struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    return content


@pytest.fixture
def deep(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))

    def deep(users, public, **keys):
        for name, values in (("train/a", users), ("test/a", public), ("test/b", public)):
            (tmp_path / name).mkdir(parents=True, exist_ok=True)
            (tmp_path / name / "0.png").write_bytes(deep_png(values))
        return images(tmp_path, **keys)

    return deep


def bytes_of(dataset):
    schema = dataset.schema
    return (255 * (dataset.x_train[:][0, 0] * schema.deviation[0] + schema.mean[0])).round()


@pytest.mark.parametrize("colour", [False, True])
@pytest.mark.parametrize("offset", [0, 30_000])
def test_16_bits_are_reduced_over_the_public_range(deep, tmp_path, colour, offset):
    users, public = np.array([[0, 40, 120, 9000]]) + offset, np.array([[0, 1, 2, 120]]) + offset
    if colour:
        users, public = (np.stack([values] * 3, axis=2) for values in (users, public))
    assert len(set(bytes_of(deep(users, public, reading=1))[0, :3])) <= 2
    dataset = deep(users, public)
    assert bytes_of(dataset).tolist() == [[0, 85, 255, 255]]
    for given in (tmp_path / "train/a/0.png", users.astype(np.uint16)):
        np.testing.assert_array_equal(prepare(dataset.schema, given).x[:], dataset.x_train[:])


def test_a_hot_pixel_does_not_flatten_the_others(deep):
    public = np.arange(64 * 64).reshape(64, 64) % 121
    public[0, 5] = 65535
    assert deep(public, public).schema.details["range"] == [0, 120]


def test_a_size_that_cannot_train_is_refused_before_decoding(folder, monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 4 * 10**9)
    monkeypatch.setattr(image_cache, "decode", lambda *_: pytest.fail("decoded"))
    with pytest.raises(InputError, match=r"4,096 × 4,096 .* Lower data\.size"):
        images(folder, size=4096)
