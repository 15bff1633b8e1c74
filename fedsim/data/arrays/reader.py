"""`data=npz`: examples that are arrays already, in a file or in memory."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from fedsim.checks import whole
from fedsim.data.arrays import scales
from fedsim.data.arrays.npz import read_archive, read_test_users
from fedsim.data.arrays.scales import standardised_pixels
from fedsim.data.assembly import assemble
from fedsim.data.dataset import Dataset
from fedsim.data.files import absolute
from fedsim.data.labels import outside
from fedsim.data.labels.vocabulary import MAX_CLASSES
from fedsim.data.parts import Inputs, Part, ReadRequest
from fedsim.data.schema import IGNORED, Schema
from fedsim.data.text import padding
from fedsim.data.users import row_contents
from fedsim.errors import InputError

_CHANNELS = (1, 3, 4)


def read(request: ReadRequest) -> Dataset:
    source, parts = request.source, _parts(request)
    train, test = (None if part is None else _checked(request, part) for part in parts)
    if train is not None and test is not None and _form(train.x) != _form(test.x):
        raise InputError(
            f"The examples of {train.name} are {train.x.dtype} {train.x.shape[1:]}, but those "
            f"of {test.name} are {test.x.dtype} {test.x.shape[1:]}. Prepare both in the same way."
        )
    count, sequences = source.tokens, request.targets == "tokens"
    if sequences and count is None:
        count = source.classes
    if source.standardize and (count is not None or sequences):
        raise InputError("data.standardize scales numbers, and these are token ids. Drop it.")
    if source.standardize and request.for_encoder:
        raise InputError("An encoder scales its inputs in its own way. Drop data.standardize.")
    if source.standardize and request.node and test is None:
        raise InputError(
            "data.standardize takes its means and deviations from the public test set. Give this "
            "node the server's as `test`."
        )

    def describe(public: Part) -> Schema:
        meaning, shape = _form(public.x)
        schema = Schema("npz", list(shape), 0, details={"values": meaning})
        if meaning == "integers" and source.reading > 1 and (request.for_encoder or sequences):
            schema.details.update(reading=source.reading, padding=source.padding)
        if count is not None or sequences:
            if meaning != "integers":
                raise InputError(f"{public.name} has type {public.x.dtype}. Tokens are integers.")
            assert public.labels is not None
            tokens = count or int(max(public.x.max(), public.labels.max())) + 1
            return replace(schema, tokens=whole("data.tokens", tokens, 1, MAX_CLASSES))
        if meaning == "pixels" and len(shape) == 3:
            mean, deviation = [0.0] * shape[0], [1.0] * shape[0]
            if source.standardize:
                found = scales.moments(public.x).values()
                mean, deviation = ((np.ravel(each) / 255).tolist() for each in found)
            return replace(schema, mean=mean, deviation=deviation)
        if source.standardize:
            return replace(schema, details={"values": "features", **scales.moments(public.x)})
        if meaning != "pixels" and request.need_test and not (request.node or request.for_encoder):
            scales.warn_if_uneven(public.x, public.name)
        return schema

    settled = {
        "classes": source.classes is not None,
        "flags": train is not None and np.ndim(train.labels) > 1,  # type: ignore[arg-type]
        "tokens": count is not None,
        "raw": source.classes is not None,
    }
    return assemble(
        request, train, test, describe, convert, settled=settled.get(request.targets, False)
    )


def convert(schema: Schema, part: Part) -> Inputs:
    """Features as float32, bytes as pixels in [0, 1], and other integers as int64.

    Where the schema has the means and deviations of `data.standardize`, all become float32.
    """
    values, scaled = part.x, "deviation" in schema.details
    meaning = "features" if scaled else _form(values)[0]
    if meaning == "pixels" and schema.mean:
        return Inputs(standardised_pixels(values, schema.mean, schema.deviation))
    if meaning == "pixels":
        return Inputs(np.divide(values, 255, dtype=np.float32, order="C"))
    with np.errstate(over="ignore", invalid="ignore"):
        x = np.ascontiguousarray(values, np.float32 if meaning == "features" else np.int64)
    if meaning == "features":
        wrong = _rows_where(x, lambda block: ~np.isfinite(block))
        cure = "is not a finite float32. Correct or remove the row."
        part.reject(wrong, lambda row: f"{values[row][~np.isfinite(x[row])][0]!s} {cure}")
        if scaled:
            x = scales.standardized(values, schema.details)
    elif (tokens := schema.tokens) is not None:
        ids = padding.unpacked(x) if padding.is_packed(schema) else x
        wrong = _rows_where(ids, lambda block: (block < 0) | (block >= tokens))
        outside(part, wrong, lambda _: "a token", "data.tokens")
    else:
        wrong = _rows_where(x, lambda block: (block < 0) & (values.dtype.kind == "u"))
        part.reject(wrong, lambda _: "it has integers beyond int64. Save it as floats.")
    if wrong.any():
        x = x.copy()  # it may be the caller's
        x[wrong] = 0
    return Inputs(x)


def shaped(values: ndarray, what: str) -> ndarray:
    """With an axis for the features, and pixels as (n, C, H, W)."""
    if values.dtype.kind not in "fiub":
        raise InputError(f"{what} has type {values.dtype}. Save real numbers.")
    if values.ndim == 1 or (values.ndim == 3 and values.dtype == np.uint8):
        return values[:, None]
    last = values.ndim == 4 and values.shape[3] in _CHANNELS and values.shape[1] not in _CHANNELS
    return values.transpose(0, 3, 1, 2) if last and values.dtype == np.uint8 else values


def _rows_where(x: ndarray, test: Any) -> ndarray:
    found = (test(block).any(axis=tuple(range(1, x.ndim))) for block in scales.blocks(x, None))
    return np.concatenate([np.zeros(0, bool), *found])


def _form(values: ndarray) -> tuple[str, tuple[int, ...]]:
    whole_numbers = "pixels" if values.dtype == np.uint8 else "integers"
    return whole_numbers if values.dtype.kind in "iu" else "features", values.shape[1:]


def _checked(request: ReadRequest, part: Part) -> Part:
    if 0 in part.x.shape[1:]:
        raise InputError(f"{part.name} has shape {part.x.shape}. Give one row per example.")
    sequences, pad = request.targets == "tokens", request.source.padding
    if part.x.dtype == np.uint8 and (sequences or request.source.tokens):
        part.x = part.x.astype(np.int64)
    x, y = _shifted(part) if sequences else (part.x, part.labels)
    # As they were given: a ledger must know an example whatever the model calls padding.
    given = shaped(x, part.name), y
    part.contents = lambda _: row_contents(*given)
    if request.source.reading > 1:
        pad = None if pad is None else whole("data.padding", pad, -(2**31))
        real = padding.read(part, pad, request.targets, takes_mask=request.for_encoder)
        if real is not None and sequences:
            x, after = _shifted(part)
            y = padding.unscored(x, after, real, pad)
        elif real is not None:
            x, y = part.x, part.labels
    part.x, part.labels = shaped(x, part.name), y
    return part


def _shifted(part: Part) -> tuple[ndarray, ndarray]:
    """Token ids, and the token after each."""
    x, y = part.x, part.labels
    if y is None and x.ndim == 2:
        x, y = x[:, :-1], x[:, 1:]
    if x.ndim != 2 or not x.shape[1] or y is None or y.shape != x.shape or y.dtype.kind == "f":
        raise InputError(
            f"task=next_token needs {part.name} as token ids of shape (n, length), with "
            "labels of the same shape or none. For text, use data=text."
        )
    # Data for transformers repeats the inputs as labels, and leaves the shift to the model.
    y = y.astype(np.int64)
    unshifted = ((y == x) | (y == IGNORED)).all(axis=1) & (part.labels is not None)
    y[unshifted] = np.pad(y[unshifted, 1:], ((0, 0), (0, 1)), constant_values=IGNORED)
    return x, y


def _parts(request: ReadRequest) -> tuple[Part | None, Part | None]:
    if request.in_memory:
        return request.train, request.test
    source, fields = request.source, "x" if request.targets == "tokens" else "xy"
    found = _read(source.test, {"test": True}, fields) if source.test else {}
    sides = {"train": request.need_train} if request.need_train or not request.need_test else {}
    # On a node, an x_test beside the users' data is not public unless `test` names that file.
    if not (source.test or request.node):
        sides["test"] = request.need_test and not source.validation
    if sides:
        found |= _read(request.path("FILE.npz"), sides, fields)
    return found.get("train"), found.get("test")


def _read(file: str, sides: dict[str, bool], fields: str) -> dict[str, Part]:
    arrays = read_archive(path := absolute(file), sides, fields)
    parts = {side: _side(path, arrays, side) for side in sides if f"x_{side}" in arrays}
    return {side: part for side, part in parts.items() if sides[side] or len(part)}


def _side(path: Path, arrays: dict[str, ndarray], side: str) -> Part:
    if not (x := arrays[f"x_{side}"]).ndim:
        raise InputError(f"x_{side} in {path} has shape (). Give one row per example.")
    users = arrays.get("user_train") if side == "train" else read_test_users(path, len(x))
    return Part(
        f"x_{side} in {path}",
        *(x, arrays.get(f"y_{side}"), users),
        where=lambda row, field: f"{field}_{side} in {path}, row {row} (counted from 0)",
    )
