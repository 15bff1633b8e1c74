"""The kinds of data by name. A kind is a module with `read(request)`, imported when it is used."""

import importlib
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, NamedTuple

from fedsim.checks import one_of, whole
from fedsim.data import in_memory
from fedsim.data.dataset import Dataset
from fedsim.data.parts import Inputs, ReadRequest
from fedsim.data.schema import Schema, Targets
from fedsim.data.source import READING, Source
from fedsim.errors import InputError


class Kind(NamedTuple):
    reader: str  # the module with `read(request)`
    keys: str = ""  # the fields of Source that it reads, besides those that all do
    preparer: str = "arrays.inference"  # the module with `prepare(schema, inputs)`
    sequences: bool = False  # whether it can serve task=next_token


_TABLE_KEYS = "path test user text csv"
KINDS = {
    **dict.fromkeys(("mnist", "mnist5k", "fashion_mnist"), Kind("built_in.mnist")),
    "cifar10": Kind("built_in.cifar"),
    "npz": Kind("arrays.reader", "path test tokens padding standardize", sequences=True),
    "images": Kind("images.reader", "path test size"),
    "table": Kind(
        "tables.reader", f"{_TABLE_KEYS} label columns dates buckets subgroup", "tables.reader"
    ),
    "text": Kind("text.reader", f"{_TABLE_KEYS} tokenizer revision length", "text.reader", True),
}

_COMMON = ("name", "root", "validation", "classes", "reading")
_OF_ENCODERS = ("size", "tokenizer", "length")
_OF_OBJECTS = ("label", "user", "columns")


def read(
    source: Source,
    targets: Targets = "classes",
    *,
    train: Any = None,
    test: Any = None,
    user_ids: Any = None,
    need_train: bool = True,
    node: bool = False,
    for_encoder: bool = False,
) -> Dataset:
    """The data that `source` names, or else the caller's own `train` and `test`.

    `user_ids` gives each training example's user, for either.

    A server reads without `need_train`. On a `node`, a fault in a user's rows marks them unusable
    and stops nothing. `for_encoder` leaves text as it is, and enlarges no image.
    """
    request = ReadRequest(
        source, targets, need_train=need_train, node=node, for_encoder=for_encoder
    )
    if train is not None or (test is not None and not need_train):
        return _read(_with_objects(request, train, test, user_ids))
    if test is not None:
        raise InputError("test= goes with train=. Give that too, or name a file in data.test.")
    if user_ids is not None:
        if source.name == "text":
            raise InputError("data=text names its users in a table's column. Use data.user.")
        request = replace(request, user_ids=in_memory.user_column(user_ids))
    return _read(request)


def load(
    name: str,
    *,
    root: str | Path | None = None,
    path: str | Path | None = None,
    need_test: bool = True,
    need_train: bool = True,
) -> Dataset:
    """Read a data set, downloading it into `root` if none of its files is there.

    `root` defaults to $FEDSIM_DATA, else to `cache_folder()`. `path` is the file of `npz`, which
    may lack the part that is not needed: its arrays then have no rows. Without a test set, the
    classes are those of the training set, and so are not private.
    """
    source = Source(name, root=str(root) if root else None, path=str(path) if path else None)
    return _read(ReadRequest(source, need_train=need_train, need_test=need_test))


def prepare(schema: Schema, inputs: Any) -> Inputs:
    """New inputs without labels, from a path or from objects, as training prepared its own."""
    kind = KINDS[one_of("data set", schema.kind, KINDS)]
    prepared: Inputs = _module(kind.preparer).prepare(schema, inputs)
    if not len(prepared.x):
        raise InputError("The input has no examples. Give at least one.")
    if prepared.names is None:
        return prepared._replace(names=list(map(str, range(len(prepared.x)))))
    return prepared


def _read(request: ReadRequest) -> Dataset:
    source = request.source
    kind = KINDS[one_of("data set", source.name, KINDS)]
    whole("data.reading", source.reading, 1, READING)
    allowed = {*_COMMON, *kind.keys.split(), *_OF_ENCODERS * request.for_encoder}
    if request.in_memory:
        allowed = (allowed - {"path", "test"}) | set(_OF_OBJECTS)
    for key in (field.name for field in fields(Source) if field.name not in allowed):
        if getattr(source, key) not in (getattr(Source(), key), ""):
            raise _unread(request, key)
    if request.targets == "tokens" and not kind.sequences:
        raise InputError(f"task=next_token needs data=text, not data={source.name}.")
    dataset: Dataset = _module(kind.reader).read(request)
    return dataset


def _unread(request: ReadRequest, key: str) -> InputError:
    name = request.source.name
    if request.train is not None:
        return InputError(f"data.{key} does not apply to what train= holds ({name}). Drop it.")
    readers = [f"data={other}" for other, kind in KINDS.items() if key in kind.keys.split()]
    folder = ", or use data.root for a folder" if key == "path" else ""
    return InputError(
        f"data={name} does not read data.{key}. Add {' or '.join(readers)}{folder}, or drop it."
    )


def _with_objects(request: ReadRequest, train: Any, test: Any, user_ids: Any) -> ReadRequest:
    """The request with the caller's objects as parts, and with their kind as its name."""
    found = {
        name: in_memory.gather(given, name, request.source, request.targets)
        for name, given in (("train", train), ("test", test))
        if given is not None
    }
    parts = {name: part for name, (_, part) in found.items()}
    kinds = [kind for kind, part in found.values() if len(part)] or ["npz"]
    if kinds[0] != kinds[-1]:
        raise InputError(f"train is {kinds[0]} data, but test is {kinds[1]}. Give both alike.")
    if user_ids is not None and train is not None:
        if request.source.user:
            raise InputError("user_ids= and data.user both name the users. Drop one.")
        parts["train"] = replace(parts["train"], users=in_memory.user_column(user_ids))
    source = replace(request.source, name=kinds[0])
    return replace(request, source=source, train=parts.get("train"), test=parts.get("test"))


def _module(name: str) -> Any:
    return importlib.import_module(f"fedsim.data.{name}")
