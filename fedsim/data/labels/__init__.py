"""From any kind's labels to the `y` that a task wants. Only the public set shapes the result."""

import logging
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray

from fedsim.data.labels import vocabulary
from fedsim.data.labels.vocabulary import MISSING, UNKNOWN, distinct, folded, look_up, spelt
from fedsim.data.parts import Part
from fedsim.data.schema import IGNORED, Schema, Targets
from fedsim.errors import InputError
from fedsim.limits import require_memory

_log = logging.getLogger(__name__)
_FLAGS = {"0": 0, "1": 1, "false": 0, "true": 1, "no": 0, "yes": 1}
_LISTED = re.compile(r"""'([^']*)'|"([^"]*)"|([^\s,]+)""")  # in a list that was saved as text
_QUANTITY = re.compile(r"[-+($€£¥ ]*\d[\d.,' ]*(?:e[+-]?\d+)?[)%$€£¥ ]*")
_FRACTION = re.compile(r".*\d[.,](?:[1-9]|\d[1-9]|[1-9]0|\d{4,})\D*")
_FEW_CLASSES = 20
_REGRESSION = "To predict a number, add task=regression. Or state the classes in data.classes."


class QuantityError(InputError):
    """The public set's `labels` look like a quantity, and not like classes."""

    def __init__(self, message: str, labels: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.labels = labels


def describe(schema: Schema, targets: Targets, public: Part, classes: Any) -> Schema:
    """`schema` with its outputs. `details["labels"]` tells `encode` their form."""
    names, values = vocabulary.stated(classes), _labels(public)
    form: str = targets
    if targets == "raw":
        form = _raw_form(values)
    elif targets == "flags" and not _is_matrix(values):
        marks = "".join(value for value in values.tolist() if isinstance(value, str))
        form = "sets" + next((mark for mark in ";|," if mark in marks), ";")
    schema = replace(schema, details={**schema.details, "labels": form})
    if form == "tokens":
        return replace(schema, outputs=schema.tokens or 0)
    if form == "int64":
        names = names or public.classes
        outputs = len(names) if names else int(_floats(values).max(initial=0)) + 1
        return replace(schema, outputs=outputs, labels=names or [])
    if form == "float32":
        return replace(schema, outputs=len(names) if names else math.prod(values.shape[1:]))
    if form == "classes":
        counted = isinstance(classes, int) and len(public) and _unknown_in(public, values, names)
        if (
            counted
            and len(found := public.classes or _classes(public, values, schema.reading)) == classes
        ):
            names = found
        names = names or public.classes or _classes(public, values, schema.reading)
    elif form.startswith("sets"):
        seen = {label for labels in _sets(values, form[-1]) for label in labels}
        names = names or public.classes or vocabulary.found_in(seen, public.name, schema.reading)
        if not names:
            raise InputError(f"{public.name} has no label at all. List them in data.classes.")
    else:
        matrix = _matrix(public, values, None)
        width = matrix.shape[1]
        if names and len(names) != width:
            raise InputError(f"data.classes has {len(names)} entries, but the labels have {width}.")
        if not names:
            own = public.columns if len(public.columns or ()) == width else None
            names = own or (["value"] if width == 1 else vocabulary.numbered(width))
        if form == "numbers":
            numbers = _finite(public, _floats(matrix), matrix)
            scale = np.where(np.ptp(numbers, axis=0) > 0, numbers.std(axis=0), 1)
            schema = replace(schema, offset=numbers.mean(axis=0).tolist(), scale=scale.tolist())
    return replace(schema, outputs=len(names), labels=list(names))


def encode(schema: Schema, part: Part) -> ndarray:
    """The part's `y`. In a private part, a label outside the schema makes its row unusable."""
    form, values = schema.details["labels"], _labels(part)
    if form == "classes":
        labels, places = distinct(_one_each(part, values))
        y = look_up(labels, schema.labels)[places]
        part.reject(y == MISSING, lambda _: "the label is missing. Add it, or remove the row.", "y")
        if not part.private:
            marked = np.array([vocabulary.may_be_missing(label) for label in labels], bool)[places]
            cure = "stands for a missing one. Remove the row, or list the label in data.classes."
            wrong = marked & (y == UNKNOWN)
            part.reject(wrong, lambda row: f"the label {labels[places[row]]!r} {cure}", "y")
        outside(part, y == UNKNOWN, lambda row: f"the label {labels[places[row]][:40]!r}")
        return np.maximum(y, 0)
    if form == "tokens":
        wrong = ((values < 0) | (values >= schema.outputs)) & (values != IGNORED)
        outside(part, wrong.any(axis=1), lambda _: "a token", "data.tokens")
        return np.where(wrong, IGNORED, values).astype(np.int64, copy=False)
    if form.startswith("sets"):
        return _multi_hot(schema, part, _sets(values, form[-1]))
    if form == "int64" and values.dtype.kind in "iub":
        return values.astype(np.int64)
    if form in ("int64", "float32"):
        return _finite(part, _floats(values), values).astype(form)
    matrix = _matrix(part, values, schema.outputs)
    if form == "numbers":
        numbers = (_floats(matrix) - schema.offset) / schema.scale
        return _finite(part, numbers, matrix).astype(np.float32)
    flags = _flags(matrix)
    cure = "are not all 0 or 1. Correct them."
    part.reject(flags.min(axis=1) < 0, lambda row: f"the labels {matrix[row]} {cure}", "y")
    return np.maximum(flags, 0).astype(np.float32)


def outside(
    part: Part, wrong: ndarray, what: Callable[[int], str], key: str = "data.classes"
) -> None:
    """Deal with the rows that hold something outside the vocabulary."""
    if not part.private:
        part.reject(wrong, lambda row: f"{what(row)} is outside {key}. Correct either.", "y")
    elif (wrong := wrong & ~part.unusable).any():
        row = int(wrong.argmax())
        _log.warning(
            "%s: %s is outside the vocabulary, which comes from %s or else from the test set. "
            "Whoever holds such an example (there are %d) sends the zero vector. Set %s to "
            "include it.",
            *(part.place(row, "y"), what(row), key, wrong.sum(), key),
        )
        part.unusable |= wrong


def _labels(part: Part) -> ndarray:
    if part.labels is None:
        raise InputError(f"{part.name} has no labels. Give (x, y), or name them with data.label.")
    if part.labels.dtype.kind not in "fiubUSOT":
        raise InputError(f"The labels of {part.name} are {part.labels.dtype}. Use numbers or text.")
    return part.labels


def _classes(public: Part, values: ndarray, reading: int) -> list[str]:
    if values.ndim == 2 and values.shape[1] > 1:
        return public.columns or vocabulary.numbered(values.shape[1])
    found = distinct(_one_each(public, values))[0]
    names = vocabulary.found_in(found, public.name, reading)
    if reading > 1:
        _suspect_quantity(public, vocabulary.present(found), names)
    if len(names) < 2 and names != ["0"]:
        raise InputError(
            f"The classes come from {public.name}, whose only labels are {names}. Use a test set "
            "with every class, or list them in data.classes."
        )
    return names


def _suspect_quantity(public: Part, found: list[str], names: list[str]) -> None:
    """Numbers that seldom repeat are a price or an age, unless the classes are very many."""
    if not found or not all(map(_QUANTITY.fullmatch, found)):
        return
    fraction = next(filter(_FRACTION.fullmatch, found), None)
    if fraction and len(found) > min(_FEW_CLASSES, len(public) / 2):
        raise InputError(
            f"{public.name} has the label {fraction}, which is no whole number. {_REGRESSION}"
        )
    if len(found) > max(_FEW_CLASSES, len(public) / 2):
        said = f"{public.name} has {len(found):,} different numbers as its {len(public):,} labels."
        if len(names) > len(found) or names == vocabulary.numbered(len(names)):
            _log.warning("%s Each is taken as a class. %s", said, _REGRESSION)
        else:
            raise QuantityError(f"{said} {_REGRESSION}", names)


def _unknown_in(public: Part, values: ndarray, names: list[str] | None) -> bool:
    return bool((look_up(distinct(_one_each(public, values))[0], names or []) == UNKNOWN).any())


def _one_each(part: Part, values: ndarray) -> ndarray:
    """One label a row. One-hot rows give the place of their 1."""
    if values.shape[1:] in ((), (1,)):
        if values.dtype == object:
            listed = np.array([isinstance(value, list) for value in values.flat], bool)
            part.reject(listed, lambda _: "it has a list of labels. Use task=multilabel.", "y")
        return values.reshape(-1)
    if values.ndim > 2:
        raise InputError(f"The labels of {part.name} have the shape {values.shape}. Give one each.")
    flags = _flags(values)
    wrong = (flags < 0).any(axis=1) | (flags.sum(axis=1) != 1)
    cure = "is not one-hot. For several labels or numbers, use task=multilabel or task=regression."
    part.reject(wrong, lambda row: f"{values[row]} {cure}", "y")
    return np.array(part.columns)[flags.argmax(axis=1)] if part.columns else flags.argmax(axis=1)


def _raw_form(values: ndarray) -> str:
    if values.dtype.kind in "fiub":
        return "float32" if values.dtype.kind == "f" else "int64"
    if np.isnan(_floats(values)).any():
        return "classes"
    return "int64" if all(str(x).strip("+- ").isdigit() for x in values.flat) else "float32"


def _is_matrix(values: ndarray) -> bool:
    """Whether each row has one flag for each label, as against a set of labels."""
    if values.ndim == 1 and all(isinstance(value, list) for value in values.tolist()):
        if len(set(map(len, values))) != 1 or not values[0]:
            return False
        values = np.array([spelt(flag) for flags in values for flag in flags], object)
    return values.ndim > 1 or bool((_flags(values) >= 0).all())


def _matrix(part: Part, values: ndarray, width: int | None) -> ndarray:
    if values.ndim == 1 and values.dtype == object:
        rows = [value if isinstance(value, list) else [value] for value in values.tolist()]
        width = width or len(rows[0])
        wrong = np.array([len(row) != width for row in rows], bool)
        part.reject(wrong, lambda row: f"it has {len(rows[row])} labels, not {width}.", "y")
        cells = (cell for row in rows for cell in (row if len(row) == width else [0] * width))
        return np.fromiter(cells, object, len(rows) * width).reshape(-1, width)
    matrix = values.reshape(len(values), math.prod(values.shape[1:]))
    if width not in (None, matrix.shape[1]):
        raise InputError(
            f"{part.name} has {matrix.shape[1]} labels a row, but the test set has {width}. "
            "Prepare both in the same way."
        )
    return matrix


def _flags(values: ndarray) -> ndarray:
    """0, 1, or −1 for anything else."""
    labels, places = distinct(values.reshape(-1))
    flags = np.array([_FLAGS.get(folded(label), -1) for label in labels], np.int8)
    return flags[places].reshape(values.shape)


def _floats(values: ndarray) -> ndarray:
    """NaN for what is no number."""
    if values.dtype.kind in "fiub":
        return values.astype(np.float64)

    def number(value: Any) -> float:
        try:
            return float(value)
        except (TypeError, ValueError, OverflowError):
            return math.nan

    return np.fromiter(map(number, values.flat), np.float64, values.size).reshape(values.shape)


def _finite(part: Part, numbers: ndarray, given: ndarray) -> ndarray:
    good = np.abs(numbers) <= np.finfo(np.float32).max
    cure = "is not a finite number. Correct it, or remove the row."
    wrong = ~good.all(axis=tuple(range(1, good.ndim)))
    part.reject(wrong, lambda row: f"the label {np.squeeze(given[row])} {cure}", "y")
    return np.where(good, numbers, 0)


def _sets(values: ndarray, separator: str) -> list[list[str]]:
    def members(value: Any) -> list[str]:
        if not isinstance(value, list):
            text = spelt(value)
            listed = text.startswith("[") and text.endswith("]")
            value = map("".join, _LISTED.findall(text[1:-1])) if listed else text.split(separator)
        return list(filter(None, map(spelt, value)))

    return list(map(members, values.tolist()))


def _multi_hot(schema: Schema, part: Part, sets: list[list[str]]) -> ndarray:
    require_memory(4 * len(sets) * schema.outputs, f"Labelling {part.name}", "Use fewer labels.")
    labels, places = distinct(np.array([label for labels in sets for label in labels], object))
    found = look_up(labels, schema.labels)[places]
    rows = np.repeat(np.arange(len(sets)), list(map(len, sets)))
    y = np.zeros((len(sets), schema.outputs), np.float32)
    y[rows[found >= 0], found[found >= 0]] = 1
    wrong = np.bincount(rows[found < 0], minlength=len(sets)) > 0
    outside(part, wrong, lambda row: f"one of the labels {sets[row][:10]}")
    return y
