"""Images and texts as a pretrained model is given them. An export has a copy, without torch."""

import hashlib
from collections.abc import Iterator

import numpy as np
from numpy import ndarray

from fedsim.data.rows import Rows
from fedsim.data.schema import Schema
from fedsim.errors import InputError

MAX_CHARACTERS = 2**15  # of a text; far more than a model's tokens cover

_PIXELS_PER_READ = 2**20


class Pixels:
    """Images as 8-bit RGB, (n, height, width, 3), however the data set has standardised them."""

    unit = "images"

    def __init__(self, schema: Schema, x: Rows) -> None:
        shape = tuple(schema.shape)
        if len(shape) not in (2, 3) or shape[:-2] not in ((), (1,), (3,)) or schema.tokens:
            raise InputError(
                "A pretrained model needs text, or images as (1 or 3 channels, height, width), "
                f"but an example has shape {shape}. For a table, name the column in data.text."
            )
        self._schema, self._x = schema, x
        self._step = max(1, _PIXELS_PER_READ // (shape[-2] * shape[-1]))

    def _levels(self, rows: slice | ndarray) -> ndarray:
        x = self._x[rows]
        mean, deviation = (
            np.array(values, np.float32).reshape(-1, 1, 1)
            for values in (self._schema.mean or [0], self._schema.deviation or [1])
        )
        with np.errstate(over="ignore", invalid="ignore"):
            levels = (x[:, None] if x.ndim == 3 else x) * deviation + mean
            return levels * 255 if x.dtype.kind == "f" else levels

    def _parts(self) -> Iterator[slice]:
        return (slice(start, start + self._step) for start in range(0, len(self._x), self._step))

    def check(self) -> None:
        for levels in map(self._levels, self._parts()):
            if not -3 <= levels.min() <= levels.max() <= 258:
                raise InputError(
                    "A pretrained model needs pixels from 0 to 1, or uint8, and these run from "
                    f"{levels.min() / 255:.3g} to {levels.max() / 255:.3g}. Leave out your own "
                    "normalisation: the model applies its own."
                )

    def __getitem__(self, rows: slice | ndarray) -> ndarray:
        pixels = np.nan_to_num(self._levels(rows)).clip(0, 255).round().astype(np.uint8)
        pixels = pixels.transpose(0, 2, 3, 1)
        return np.ascontiguousarray(np.broadcast_to(pixels, (*pixels.shape[:3], 3)))

    def digests(self) -> list[bytes]:
        return [
            hashlib.sha256(repr(image.shape).encode() + image.tobytes()).digest()
            for part in self._parts()
            for image in self[part]
        ]

    def blank(self) -> "Pixels":
        shape = self._schema.shape
        return Pixels(Schema("", shape, 0), np.zeros((1, *shape), np.float32))


class Texts:
    """Any values as strings that a tokenizer accepts."""

    unit = "texts"

    def __init__(self, texts: ndarray) -> None:
        self._texts = [
            text[:MAX_CHARACTERS].encode(errors="replace").decode() if isinstance(text, str) else ""
            for text in texts
        ]

    def __getitem__(self, rows: ndarray) -> list[str]:
        return [self._texts[row] for row in rows]

    def digests(self) -> list[bytes]:
        return [hashlib.sha256(text.encode()).digest() for text in self._texts]

    def blank(self) -> "Texts":
        return Texts(np.array(["a"], object))
