"""`data=text`: sequences of tokens, from plain text or from a table's column."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from fedsim.checks import whole
from fedsim.data.assembly import assemble
from fedsim.data.dataset import Dataset
from fedsim.data.files import absolute
from fedsim.data.parts import Inputs, Part, ReadRequest
from fedsim.data.schema import IGNORED, Schema
from fedsim.data.tables.cells import Table, from_columns
from fedsim.data.tables.formats import is_table
from fedsim.data.tables.splits import dialect_of, new_part, read_plain, table_part
from fedsim.data.text import tokens
from fedsim.data.users import digests
from fedsim.errors import InputError
from fedsim.files import folder_named

LENGTH, MAX_LENGTH = 64, 2**16


def read(request: ReadRequest) -> Dataset:
    source = request.source
    if request.targets not in ("tokens", "raw"):
        raise InputError(
            "Text without labels serves task=next_token. To predict a label from text, use "
            "data=table with data.text and data.label."
        )
    if source.classes is not None:
        raise InputError("data=text takes its vocabulary from data.tokenizer. Drop data.classes.")
    length = whole("data.length", LENGTH if source.length is None else source.length, 1, MAX_LENGTH)
    folder = folder_named(source.tokenizer)  # absolute, so that `predict` finds it from anywhere
    tokenizer = str(folder) if folder else source.tokenizer
    details = {"tokenizer": tokenizer, "text": source.text or "text", "csv": asdict(source.csv)}
    if tokenizer and (revision := tokens.commit(tokenizer, source.revision)):
        details["revision"] = revision
    schema = Schema("text", [length], 0, tokens=tokens.vocabulary_size(details), details=details)
    (test, _), (train, by_row) = (_sequences(request, side, schema) for side in ("test", "train"))
    dataset = assemble(
        replace(request, targets="tokens"),
        *(train, test, lambda _: schema, lambda _, part: Inputs(part.x)),
        settled=True,
    )
    return replace(dataset, rows_as_users=by_row)


def prepare(schema: Schema, inputs: Any) -> Inputs:
    texts = new_part(schema, inputs, []).x.column(schema.details["text"]).to_pylist()
    return tokens.endings(tokens.tokenize(texts, schema.details), schema.shape[0])


def _sequences(request: ReadRequest, side: str, schema: Schema) -> tuple[Part | None, bool]:
    """The side's sequences, and whether each row of a table stands for a user."""
    source, private = request.source, side == "train"
    in_memory = request.in_memory
    file = source.path if private and request.need_train else None if private else source.test
    plain = bool(file) and not in_memory and not is_table(absolute(file or ""))
    # Both keys serve both files, and a table of users may be scored on plain text.
    plain &= not (source.text or source.user) or (not private and ".txt" in str(file).lower())
    if plain:
        path = absolute(file or "")
        content = read_plain(path, dialect_of(request, private))
        rows: Part | None = Part(str(path), from_columns({"text": [content]}, str(path)))
    else:
        rows = table_part(request, side, [schema.details["text"]])
    if rows is None:
        return None, False
    table: Table = rows.x
    sole = len(table.names) == 1 and (plain or (in_memory and not source.text))
    texts = table.column(table.names[0] if sole else schema.details["text"], rows.tolerant)
    split = tokens.tokenize(texts.to_pylist(), schema.details)
    x, y, origins = tokens.cut(split, schema.shape[0], rows.name)
    if (y == IGNORED).all() and not (request.node and private):
        raise InputError(f"{rows.name} has no text of two tokens or more. Check data.text.")
    users, by_row = rows.users, private and not plain and rows.users is None
    if by_row:
        own = (text.encode() for text in texts.to_pylist())
        users = digests(own) if request.node else np.arange(len(rows))
    part = Part(
        *(rows.name, x, y, None if users is None else users[origins]),
        where=lambda row, _: table.place(origins[row]),
    )
    part.unusable = rows.unusable[origins]
    return part if private else part.take(np.flatnonzero((y != IGNORED).any(axis=1))), by_row
