"""New inputs for a model that was trained on images or arrays."""

import logging
import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from fedsim.data import in_memory
from fedsim.data.arrays import reader as arrays
from fedsim.data.arrays.npz import is_numpy, read_array
from fedsim.data.files import absolute, is_folder
from fedsim.data.parts import Inputs, Part
from fedsim.data.schema import Schema
from fedsim.data.source import Source
from fedsim.data.text import padding
from fedsim.data.vectors import read_vectors
from fedsim.errors import InputError

_log = logging.getLogger(__name__)


def prepare(schema: Schema, inputs: Any) -> Inputs:
    """Bytes are pixels where the schema has images. Floats are taken as the model sees them."""
    if isinstance(inputs, str | os.PathLike):
        return _from_path(schema, absolute(inputs))
    if in_memory.is_image(inputs):
        inputs = [inputs]
    listed = isinstance(inputs, list | tuple) and len(inputs) > 0
    if listed and all(isinstance(item, str | os.PathLike) for item in inputs):
        return _from_files(schema, [str(absolute(x)) for x in inputs], list(map(str, inputs)))
    if in_memory.is_a(inputs, "pandas", "DataFrame"):
        inputs = inputs.to_numpy()
    kind, part = in_memory.gather(inputs, "The input", Source(), None)
    if kind == "images":
        return _from_images(schema, part)
    if kind != "npz":
        raise InputError(f"This model takes arrays of shape {tuple(schema.shape)}, not a table.")
    return _from_array(schema, part.x, "The input", part.others)


def _from_path(schema: Schema, path: Path) -> Inputs:
    if is_folder(path):
        from fedsim.data.images.reader import image_files

        if not (files := image_files(path, [])):
            raise InputError(f"{path} holds no images. Give a file, or a folder of images.")
        return _from_files(schema, files, [Path(x).relative_to(path).as_posix() for x in files])
    if is_numpy(path):
        return _from_array(schema, read_array(path), str(path))
    if len(schema.shape) > 1:
        return _from_files(schema, [str(path)], [path.name])
    return _from_array(schema, read_vectors(path), str(path))


def _from_files(schema: Schema, files: list[str], names: list[str]) -> Inputs:
    part = Part("The input", files, where=lambda row, _: files[row])
    return _from_images(schema, part)._replace(names=names)


def _from_images(schema: Schema, part: Part) -> Inputs:
    from fedsim.data.images.cache import decoded
    from fedsim.data.images.pixels import as_inputs

    if not schema.mean or schema.shape[0] not in (1, 3, 4):
        raise InputError(
            f"This model was trained on arrays of shape {tuple(schema.shape)}, not on pixels. "
            "Give arrays that are prepared in the same way."
        )
    return as_inputs(decoded(part, schema.shape, schema.details.get("range")), schema)


def _from_array(
    schema: Schema, values: ndarray, name: str, others: dict[str, ndarray] | None = None
) -> Inputs:
    shape, meaning = tuple(schema.shape), schema.details.get("values", "pixels")
    if values.dtype.kind not in "fiub" or not values.ndim:
        raise InputError(f"{name} is {values.dtype} {values.shape}. Give rows of real numbers.")
    real = None
    if "reading" in schema.details and not (values % 1).any():
        columns = {key: np.atleast_2d(column) for key, column in (others or {}).items()}
        part = Part(name, np.atleast_2d(values).astype(np.int64), others=columns)
        pad, targets = schema.details["padding"], schema.details["labels"]
        real = padding.read(part, pad, targets, takes_mask=True)
        values = part.x.reshape(values.shape)
    if schema.details["labels"] == "tokens":
        return _from_tokens(schema, values, name, real)
    if values.dtype == np.uint16 and "range" in schema.details:
        from fedsim.data.images.pixels import eight_bits

        values = eight_bits(values, schema.details["range"])
    whole = values.dtype.kind in "iu" or (meaning == "integers" and not (values % 1).any())
    if meaning == "pixels" and whole and ((values >= 0) & (values <= 255)).all():
        values = values.astype(np.uint8, copy=False)
    elif meaning == "integers" and whole:
        values = values.astype(np.int64, copy=False)
    elif schema.tokens is not None:
        raise InputError(f"{name} has fractions, but this model takes token ids.")
    elif whole:
        values = values.astype(np.float64 if "deviation" in schema.details else np.float32)
    for batch in (values, values[None]):  # several examples, or one
        if schema.mean and batch.shape[1:] == (*shape[1:], shape[0]) != shape:
            batch = batch.transpose(0, 3, 1, 2)
        elif batch.shape[1:] != shape:
            batch = arrays.shaped(batch, name)
        if (1, *batch.shape[1:]) == shape:
            batch = batch[:, None]
        if batch.shape[1:] == shape:
            if batch.dtype != np.uint8 and meaning == "pixels" and batch.size:
                _check_standardised(schema, batch, name)
            return arrays.convert(schema, Part(name, batch))
    if schema.mean and values.dtype == np.uint8 and 2 <= values.ndim <= 4:
        return _from_images(schema, Part(name, _as_images(values, name)))
    raise InputError(f"{name} has the shape {values.shape}, but one example must be {shape}.")


def _check_standardised(schema: Schema, batch: ndarray, name: str) -> None:
    ends = (np.array([[0], [1]]) - (schema.mean or 0)) / (schema.deviation or 1)
    cure = "Give pixels as uint8, or as images."
    if batch.max() > ends.max() + 1 and batch.min() >= 0:
        raise InputError(f"{name} has floats up to {batch.max():g}, beyond the model's. {cure}")
    if ends.min() < 0 <= batch.min() and batch.max() <= 1:
        _log.warning("%s has floats in [0, 1], which are taken as standardised. %s", name, cure)


def _as_images(values: ndarray, name: str) -> list[Any]:
    from PIL import Image

    one = values.ndim == 2 or (values.ndim == 3 and (values.shape[2] in (3, 4) or len(values) == 3))
    batch = values[None] if one else values
    if batch.ndim == 3 or batch.shape[3] not in (1, 3, 4):
        batch = arrays.shaped(batch, name).transpose(0, 2, 3, 1)
    if batch.shape[3] not in (1, 3, 4):
        raise InputError(f"{name} has the shape {values.shape}, which is not that of images.")
    return [Image.fromarray(image[..., 0] if image.shape[2] == 1 else image) for image in batch]


def _from_tokens(schema: Schema, values: ndarray, name: str, real: ndarray | None) -> Inputs:
    from fedsim.data.text.tokens import endings

    if values.ndim > 2 or (values % 1).any():
        raise InputError(f"{name} must hold token ids, as (n, length).")
    part = Part(name, np.atleast_2d(values).astype(np.int64))
    x = arrays.convert(schema, part).x
    return endings(list(x if real is None else map(np.extract, real, x)), schema.shape[0])
