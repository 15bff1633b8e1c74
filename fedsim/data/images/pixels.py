"""From an image of any mode and size to bytes of one shape, and from those to a model's inputs."""

import io
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from numpy import ndarray
from PIL import Image, ImageOps

from fedsim.data.arrays.scales import standardised_pixels
from fedsim.data.parts import Inputs
from fedsim.data.rows import Mapped
from fedsim.data.schema import Schema
from fedsim.errors import InputError

MAX_PIXELS = 80_000_000
ENDINGS = (
    *(".jpg", ".jpeg", ".jfif", ".png", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".avif"),
    *(".ppm", ".pgm", ".pbm"),
)

# Pillow knows more, some of which run other programs.
_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "PPM", "AVIF")
_GREY = ("1", "L", "LA", "La", "I", "F")
_ORIENTATION = 0x0112
_DEEP_COLOUR = re.compile(r"(RGB[AX]?;16)([BLN])")  # a raw mode, of which Pillow keeps 8 bits

Range = Sequence[float]  # the levels of a deep image that become 0 and 255


def as_inputs(pixels: ndarray, schema: Schema) -> Inputs:
    """uint8 images (n, C, H, W), perhaps on disk, standardised on demand."""
    scaled = partial(standardised_pixels, mean=schema.mean, deviation=schema.deviation)
    return Inputs(Mapped(np.asarray(pixels), scaled))


def outline(item: Any) -> tuple[bool, int, int]:
    """Whether the image is grey, and its height and width when upright."""
    with _opened(item) as image:
        # Asking a PNG for its EXIF would decode it.
        tagged = "exif" in image.info and image.format != "TIFF"
        turned = tagged and image.getexif().get(_ORIENTATION, 1) in (5, 6, 7, 8)
        width, height = image.size[::-1] if turned else image.size
        return image.mode.partition(";")[0] in _GREY, height, width


def decode(item: Any, shape: Sequence[int], span: Range | None = None) -> ndarray:
    """uint8 of `shape` (C, H, W): upright, on white, scaled to cover it and cropped at the centre.

    `item` is a path, a Pillow image, or Hugging Face's dict of bytes and path. `span` applies to
    images of more than 8 bits. Without it, whole numbers reach 65,535, and floats 1.
    """
    channels, height, width = shape
    deep = levels(item) if span else None
    if span and deep is not None:
        item = Image.fromarray(eight_bits(deep, span))
    with _opened(item) as image:
        if image is not item:
            image.draft(None, (2 * max(height, width),) * 2)  # a JPEG can skip its fine detail
        image = _plain(ImageOps.exif_transpose(image)).convert("L" if channels == 1 else "RGB")
        if image.size != (width, height):
            image = ImageOps.fit(image, (width, height), Image.Resampling.BICUBIC)
        if channels == 4:
            image = image.convert("RGBA")
        return np.asarray(image).reshape(height, width, channels).transpose(2, 0, 1)


def levels(item: Any) -> ndarray | None:
    """An image of more than 8 bits as float32, upright, on white, and (H, W) or (H, W, 3)."""
    with _opened(item) as image:
        if image.mode[0] in "IF":
            return np.asarray(ImageOps.exif_transpose(image), np.float32)
        tiles = [] if image is item else list(getattr(image, "tile", ()))
        if (swapped := [_low_bytes(tile) for tile in tiles]) == tiles:
            return None
        high = np.asarray(ImageOps.exif_transpose(image), np.float32)
    with _opened(item) as image:
        image.tile = swapped  # type: ignore[attr-defined]
        found: ndarray = 256 * high + np.asarray(ImageOps.exif_transpose(image))
    if image.mode != "RGBA":
        return found[..., :3]
    opacity = found[..., 3:] / 65535
    return np.asarray(found[..., :3] * opacity + 65535 * (1 - opacity))


def eight_bits(values: ndarray, span: Range) -> ndarray:
    low, high = span
    scaled = (np.nan_to_num(values.astype(np.float32, copy=False)) - low) * (255 / (high - low))
    return np.asarray(scaled.round().clip(0, 255), np.uint8)


def _low_bytes(tile: Any) -> Any:
    """Told that 16-bit colour has the other byte order, Pillow keeps the half that it drops."""
    *rest, arguments = tile
    listed = isinstance(arguments, tuple) and len(arguments) > 0
    if not (found := _DEEP_COLOUR.fullmatch(str(arguments[0] if listed else arguments))):
        return tile
    big = found[2] == "B" or (found[2] == "N" and sys.byteorder == "big")
    mode = found[1] + ("L" if big else "B")
    return getattr(tile, "_make", tuple)([*rest, (mode, *arguments[1:]) if listed else mode])


def _plain(image: Image.Image) -> Image.Image:
    """With 8 bits a channel, and no transparency."""
    if image.mode[0] in "IF":  # Pillow's own conversion would cut these off at 255
        span = (0, 1 if image.mode == "F" else 65535)
        return Image.fromarray(eight_bits(np.asarray(image), span))
    if image.has_transparency_data:
        return Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image


@contextmanager
def _opened(item: Any) -> Iterator[Image.Image]:
    """Whatever goes wrong with the image, here or in the block, is an InputError."""
    if isinstance(item, dict):
        item = io.BytesIO(item["bytes"]) if item["bytes"] else item["path"]
    elif getattr(item, "tile", None) and getattr(item, "filename", None) and not item.tell():
        item = item.filename  # not read yet: leave the caller's object as it is
    too_large = f"it has over {MAX_PIXELS:,} pixels, which is the limit. Shrink or remove it."
    try:
        if isinstance(item, Image.Image):
            yield item
            return
        Image.init()
        with Image.open(item, formats=[name for name in _FORMATS if name in Image.OPEN]) as image:
            if image.width * image.height > MAX_PIXELS:
                raise Image.DecompressionBombError
            yield image
    except (Image.DecompressionBombError, Image.DecompressionBombWarning):
        raise InputError(too_large) from None
    except Exception as error:  # Pillow's decoders raise many kinds
        unknown = isinstance(error, Image.UnidentifiedImageError)
        cause = "unknown format" if unknown else getattr(error, "strerror", None) or error
        raise InputError(f"it is no readable image ({cause}). Replace or remove it.") from error
