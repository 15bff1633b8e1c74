"""Token ids that come padded, with the other columns that a tokenizer gives."""

import logging

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike

from fedsim.data.parts import Part
from fedsim.data.schema import IGNORED, Schema
from fedsim.errors import InputError

# A model takes one tensor, so for a Hugging Face model `x` holds the mask and the token types too:
# a place is PADDING, or id + (1 + type) × SEGMENT. A bare id is a token of type 0.
PADDING, SEGMENT = -1, 2**32

# Columns that change what a transformers model computes, and a value at which they do not.
COLUMNS = {
    "attention_mask": 1,
    "token_type_ids": 0,
    "global_attention_mask": 0,
    "pixel_mask": 1,
    "completion_mask": 1,
    "assistant_masks": 1,
    **dict.fromkeys(("position_ids", "decoder_input_ids", "bbox", "input_ids", "pixel_values")),
}

_log = logging.getLogger(__name__)


def packed(ids: ArrayLike, types: ArrayLike) -> ndarray:
    return np.asarray(ids, np.int64) + (1 + np.asarray(types, np.int64)) * SEGMENT


def unpacked(x: ndarray) -> ndarray:
    """The ids, with 0 for padding."""
    return np.where(x == PADDING, 0, np.where(x >= SEGMENT, x % SEGMENT, x))


def is_packed(schema: Schema) -> bool:
    return "reading" in schema.details and schema.details["labels"] != "tokens"


def read(part: Part, padding: int | None, targets: str, *, takes_mask: bool) -> ndarray | None:
    """Move the padding to the right, and pack `x` for a classifier that `takes_mask`.

    Returns the places that are no padding, or None if nothing says that there is any.
    """
    if targets != "tokens" and not takes_mask:
        if names := ", ".join(part.others):
            _log.warning("The model takes one tensor, so it gets no %s of %s.", names, part.name)
        return None
    tokens = part.x.ndim == 2 and part.x.dtype.kind in "iu" and part.x.dtype != np.uint8
    _require_neutral(part, ["attention_mask", *["token_type_ids"] * (targets != "tokens")] * tokens)
    if not tokens or (not part.others and padding is None):
        return None
    real = _to_the_left(part, padding)
    if targets != "tokens":
        part.x = np.where(real, packed(part.x, part.others.get("token_type_ids", 0)), PADDING)
    return real


def unscored(x: ndarray, y: ndarray, real: ndarray, padding: int | None) -> ndarray:
    """`y`, the token after each of `x`, without those that are padding or follow it."""
    if real.shape != x.shape:  # y is the rest of the same ids
        return np.where(real[:, 1:], y, IGNORED)
    pads = np.append(~real[:, 1:] & (y[:, :-1] == x[:, 1:]), y[:, -1:] == padding, axis=1)
    return np.where(real & ~pads, y, IGNORED)


def _to_the_left(part: Part, padding: int | None) -> ndarray:
    """The mask decides. Without one, padding is a run of its id at either end of a row."""
    for name, values in part.others.items():
        if values.shape != part.x.shape:
            raise InputError(
                f"{name} of {part.name} has the shape {values.shape}, and its token ids "
                f"{part.x.shape}. Give both as the tokenizer does."
            )
    if "attention_mask" in part.others:
        real = part.others["attention_mask"] != 0
    else:
        tokens = part.x != padding
        real = (tokens.cumsum(1) > 0) & (tokens[:, ::-1].cumsum(1) > 0)[:, ::-1]
    order = np.argsort(~real, axis=1, kind="stable")
    if (
        part.labels is not None
        and part.labels.shape == real.shape
        and part.labels.dtype.kind == "i"
    ):
        part.labels = np.take_along_axis(part.labels, order, 1)
    part.x = np.take_along_axis(part.x, order, 1)
    part.others = {name: np.take_along_axis(v, order, 1) for name, v in part.others.items()}
    return np.take_along_axis(real, order, 1)


def _require_neutral(part: Part, used: list[str]) -> None:
    for name, values in part.others.items():
        neutral = np.arange(values.shape[-1]) if name == "position_ids" else COLUMNS[name]
        if name not in used and (values != neutral).any():
            raise InputError(
                f"{part.name} has the column {name}, which fedsim cannot give to this model. To "
                "train without it, remove it, or list the other columns in data.columns."
            )
