"""`data=table`: numbers are standardised, categories one-hot, and text is hashed."""

import json
import logging
from collections import defaultdict
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
from numpy import ndarray

from fedsim.checks import one_of, whole
from fedsim.data.assembly import assemble
from fedsim.data.dataset import Dataset
from fedsim.data.parts import Inputs, Part, ReadRequest
from fedsim.data.rows import Mapped
from fedsim.data.schema import Schema
from fedsim.data.tables import columns, dates, numerals
from fedsim.data.tables.cells import Table, name_key, no_column
from fedsim.data.tables.columns import Column
from fedsim.data.tables.decoding import KEYS
from fedsim.data.tables.header import refuse_totals, refuse_units
from fedsim.data.tables.splits import names_in, new_part, table_part
from fedsim.data.users import label_content
from fedsim.errors import InputError
from fedsim.limits import require_memory

BUCKETS = 2**14

_log = logging.getLogger(__name__)
_DENSE_WIDTH = 256
_LONGEST_VALUE = 100  # of a subgroup
_SHOWN = 12  # columns of each sort
_FATES = {
    "number": "numbers, standardised",
    "date": "dates, as standardised numbers",
    "category": "categories, one-hot",
}


def read(request: ReadRequest) -> Dataset:
    source = request.source
    labels, texts = names_in("label", source.label), names_in("text", source.text)
    chosen, users = names_in("columns", source.columns), names_in("user", source.user)
    if clash := next((name for name in chosen + texts if name in labels + users), None):
        raise InputError(f"Column {clash!r} is the label or the user, so it is no input. Drop it.")
    numerals.decimal_mark(source.csv.decimal, KEYS)
    if source.dates is not None:
        one_of("data.dates", source.dates, dates.ORDERS)
    wanted, least = labels + texts + chosen, 2 if labels else 1
    test, train = (table_part(request, side, wanted, least) for side in ("test", "train"))
    apart = any(part is not None and part.labels is not None for part in (test, train))
    for part in (test, train):
        if part is not None:
            refuse_totals(part)
            if source.reading > 1:
                read = chosen + labels if source.columns is not None else part.x.names
                refuse_units(part, [name for name in read if name not in users + texts])
            _add_labels(part, labels, request.targets)
    if train is not None:
        train.contents = _contents

    def describe(public: Part) -> Schema:
        details = _layout(public, request, labels + users, texts, chosen)
        size = sum(map(columns.width, details["columns"])) + details["buckets"]
        schema = Schema("table", [size], 0, details=details, reading=source.reading)
        for part in {id(x): x for x in (public, test, train) if x is not None}.values():
            if request.targets in ("numbers", "raw") and part.columns and not apart:
                _read_label_numbers(part, schema, request.targets)
        return schema

    subgroups = _subgroups(train if source.validation else test, source.subgroup)
    return replace(assemble(request, train, test, describe, convert), subgroups=subgroups)


def _subgroups(part: Part | None, key: Any) -> dict[str, ndarray]:
    """Each example's value in the columns of `data.subgroup`. They stay inputs, as any others."""
    found: dict[str, ndarray] = {}
    if part is None:
        return found
    for name in names_in("subgroup", key):
        if part.x.find(name) is None:
            raise no_column(part.name, name, part.x.names, " Correct data.subgroup.")
        cells = part.x.column(name).to_pylist()
        found[name] = np.array([cell.strip()[:_LONGEST_VALUE] or "(empty)" for cell in cells], str)
    return found


def prepare(schema: Schema, inputs: Any) -> Inputs:
    names = [about["name"] for about in schema.details["columns"]]
    part = new_part(schema, inputs, names)
    if names:  # a lone sentence may well be "Average."
        refuse_totals(part)
        refuse_units(part, [x["name"] for x in schema.details["columns"] if x["sort"] == "number"])
    return convert(schema, part)


def convert(schema: Schema, part: Part) -> Inputs:
    from scipy import sparse

    details, count = schema.details, len(part)
    abouts = details["columns"]
    found = [Column(part, about["name"]) for about in abouts]
    numeric = [x for x, about in zip(found, abouts, strict=True) if about["sort"] == "number"]
    mark = _mark(part, numeric, details, schema.reading)
    slots = sum(1 + bool(about.get("edges")) for about in abouts)
    size = sum(map(columns.width, abouts))
    dense = size * (size <= _DENSE_WIDTH)
    require_memory(count * (8 * slots + 4 * dense), f"Reading {part.name}", "Use fewer rows.")
    places = np.empty((count, slots), np.int32)
    values, slot, start = np.empty(places.shape, np.float32), 0, 0
    for about, column in zip(abouts, found, strict=True):
        for place, value in columns.convert(about, column, part, mark):
            places[:, slot], values[:, slot] = start + place, value
            slot += 1
        start += columns.width(about)
    ends = np.arange(count + 1) * slots
    x = sparse.csr_array((values.reshape(-1), places.reshape(-1), ends), shape=(count, start))
    text = None
    if details["text"] is not None:
        text = np.array(part.x.column(details["text"], part.tolerant).to_pylist(), object)
    if text is not None and details["buckets"]:
        from fedsim.data.tables.ngrams import hashed

        x, text = sparse.hstack([x, hashed(text.tolist(), details["buckets"])], "csr"), None
    centre = np.array([mean for about in abouts for mean in about["centre"]], np.float32)
    rows = Mapped(x, partial(_dense, centre))
    return Inputs(rows if x.shape[1] > _DENSE_WIDTH else np.asarray(rows), text)


def _dense(centre: ndarray, rows: Any) -> ndarray:
    dense: ndarray = rows.toarray()
    dense[:, : len(centre)] -= centre
    return dense


def _mark(part: Part, numeric: list[Column], details: dict[str, Any], reading: int) -> str | None:
    """The option's decimal mark, or else the test file's. No user's row changes another's value."""
    stated = numerals.decimal_mark(details["csv"]["decimal"], KEYS)
    public = details.get("decimal") if part.x.delimiter == details["delimiter"] else None
    if part.x.decimal or part.tolerant:
        return part.x.decimal or stated or public
    shown = columns.decimal_mark(part, numeric)
    if reading == 1:
        return shown or stated
    if not part.private or "decimal" not in details:  # new inputs, or the public part itself
        return stated or shown or public
    # Other rows may confirm that 1,500 is a fraction, but never make it a thousand times as much.
    if shown and any(numerals.larger(x.values, shown).any() for x in numeric):
        shown = None
    return stated or public or shown


def _layout(
    public: Part, request: ReadRequest, taken: list[str], texts: list[str], chosen: list[str]
) -> dict[str, Any]:
    source, table = request.source, public.x
    used = {table.find(name) for name in taken + texts}
    others = [name for place, name in enumerate(table.names) if place not in used]
    names = [name for name in chosen if name not in texts] if source.columns is not None else others
    sorts = {name: columns.sort_of(public, name, bool(chosen), source.reading) for name in names}
    features = {name: (sort, x) for name, (sort, x) in sorts.items() if x is not None}
    prose = [name for name, (sort, _) in sorts.items() if sort == "free text"]
    if not texts and (
        names == ["text"] or (len(prose) == 1 and (request.for_encoder or not features))
    ):
        texts, features = prose or names, features if prose else {}
    left = {name: sort for name, (sort, x) in sorts.items() if x is None and name not in texts}
    if (chosen and left) or not (features or texts):
        raise InputError(
            f"{public.name} has no usable input in {left or table.names}. Name columns of numbers "
            "or categories in data.columns=[...], or one of words in data.text."
        )
    numeric = [x for sort, x in features.values() if sort == "number"]
    delimiter = "" if table.decimal else table.delimiter
    details: dict[str, Any] = {"csv": asdict(source.csv), "delimiter": delimiter}
    mark = _mark(public, numeric, details, source.reading)
    # By name, so that the order of a file's columns changes nothing.
    abouts = [
        columns.describe(public, *features[name], mark, source.dates)
        for name in sorted(features, key=name_key)
    ]
    if source.buckets is not None and (request.for_encoder or not texts):
        raise InputError("data.buckets is for hashed words: data.text, with no encoder. Drop it.")
    buckets = whole("data.buckets", BUCKETS if source.buckets is None else source.buckets, 1, 2**24)
    details |= {
        "columns": abouts,
        "text": texts[0] if texts else None,
        "buckets": buckets if texts and not request.for_encoder else 0,
        "decimal": mark,
    }
    _report(public, details, left)
    return details


def _report(public: Part, details: dict[str, Any], left: dict[str, str]) -> None:
    abouts, text, buckets = details["columns"], details["text"], details["buckets"]
    cures, sorts = {"free text": "free text; data.text would read it"}, defaultdict(list)
    for about in sorted(abouts, key=lambda about: list(_FATES).index(about["sort"])):
        note = len(about["values"]) if "values" in about else about.get("order")
        sorts[_FATES[about["sort"]]].append(about["name"] + f" ({note})" * bool(note))
    if text:
        sorts[f"words, hashed into {buckets:,}" if buckets else "text, for the encoder"] = [text]
    for name, why in left.items():
        sorts["left out"].append(f"{name or 'no name'} ({cures.get(why, why)})")
    lines = [f"Columns, as {public.name} has them:"]
    for sort, names in sorts.items():
        more = [f"and {len(names) - _SHOWN:,} more"] * (len(names) > _SHOWN)
        lines.append(f"  {sort}: {', '.join(names[:_SHOWN] + more)}")
    _log.info("\n".join(lines))


def _add_labels(part: Part, names: list[str], targets: str) -> None:
    table: Table = part.x
    if part.labels is not None:
        return
    if not names:
        raise InputError(
            f"Name the column to predict with data.label. {table.name} has: "
            f"{', '.join(table.names[:50])}."
        )
    cells = [table.column(name, part.tolerant).to_pylist() for name in names]
    if len(names) > 1:
        part.labels = np.array(cells, object).T
    elif targets == "classes" and table.delimiter:  # a class may be called [0, 10]
        part.labels = np.array(cells[0], object)
    else:
        part.labels = np.fromiter(map(_listed, cells[0]), object, len(part))
    part.columns = None if targets == "classes" and len(names) == 1 else names


def _listed(cell: str) -> Any:
    try:
        return json.loads(cell) if cell.startswith("[") else cell
    except (ValueError, RecursionError):
        return cell


def _read_label_numbers(part: Part, schema: Schema, targets: str) -> None:
    """Read numeric labels as any other numbers, with their decimal marks."""
    details, found = schema.details, [Column(part, name) for name in part.columns or ()]
    if "numeric_labels" not in details:  # the public part comes first, and decides
        lists = any(numerals.matching(x.cells, r"\[.*").any() for x in found)
        plain = targets == "raw" and not any(numerals.settling(x.values, ",").any() for x in found)
        details["numeric_labels"] = not lists and not plain
        details["decimal"] = details["decimal"] or columns.decimal_mark(part, found)
    if details["numeric_labels"]:
        inputs = [Column(part, x["name"]) for x in details["columns"] if x["sort"] == "number"]
        mark = _mark(part, found + inputs, details, schema.reading)
        part.labels = np.stack([column.numbers(part, mark) for column in found], axis=1)


def _contents(part: Part) -> Any:
    if part.x.counted and part.labels is not None:  # they may have come beside the table
        labels = map(label_content, part.labels)
        return map(b"".join, zip(part.x.contents(), labels, strict=True))
    return part.x.contents()
