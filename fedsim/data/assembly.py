"""The one way from raw parts to a data set: describe the public part, then convert each."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray

from fedsim.data import labels
from fedsim.data.dataset import Dataset, held_out
from fedsim.data.parts import Inputs, Part, ReadRequest
from fedsim.data.rows import take
from fedsim.data.schema import Schema
from fedsim.data.source import split_seed
from fedsim.data.users import as_text, digests, identified, row_contents
from fedsim.errors import InputError

_NONE = np.zeros(0, np.int64)


def assemble(
    request: ReadRequest,
    train: Part | None,
    test: Part | None,
    describe: Callable[[Part], Schema],
    convert: Callable[[Schema, Part], Inputs],
    *,
    settled: bool = False,
) -> Dataset:
    """`describe` sees the public part alone. `convert` must treat each row by itself.

    `settled` tells that `describe` and the keys need no example, so a node needs no test set.
    Where `data.validation` stands in for the test set, the test set has no rows until `hold_out`.
    """
    owners = user_ids = None
    if train is not None:
        if not len(train) and not request.node:
            raise InputError(f"{train.name} has no examples. Give one row per example.")
        if request.user_ids is not None:
            train.belongs_to(request.user_ids)
        train.private, train.tolerant = True, request.node
        train, owners, user_ids = identified(train)
    public = _public(request, train, test, owners, settled)
    ids = None if train is None else train.ids
    if request.node and train is not None and owners is None and ids is None:
        ids = digests(
            train.contents(train) if train.contents else row_contents(train.x, train.labels)
        )
    if train is not None:
        _align_label_columns(train, public)
    classes = request.source.classes
    if request.targets in ("classes", "flags") and not isinstance(classes, int):
        known = public.classes
        # Names on the users' side alone would not match the public side's numbers.
        bare = known is None and public.labels is not None and public.labels.dtype.kind in "iu"
        for part in {id(part): part for part in (train, test, public) if part is not None}.values():
            own = None if bare and classes is None else part.classes
            part.labels = _named(part.labels, own or known)
    schema = replace(describe(public), reading=request.source.reading)
    schema = labels.describe(schema, request.targets, public, classes)

    done = [(convert(schema, x), labels.encode(schema, x)) for x in (test, train) if x is not None]
    none = Inputs(done[0][0].x[:0], take(done[0][0].text, _NONE)), done[0][1][:0]
    test_inputs, y_test = none if test is None else done[0]
    inputs, y = none if train is None else done[-1]
    if y.shape[1:] != y_test.shape[1:]:
        raise InputError(
            f"A training label has the shape {y.shape[1:]}, but a test label {y_test.shape[1:]}. "
            "Prepare both in the same way."
        )
    unusable = train.unusable if train is not None and train.unusable.any() else None
    if unusable is not None and unusable.all() and not request.node:
        raise InputError(
            f"No training label is among the classes {schema.labels[:10]}. Label both sets in "
            "the same way, or set data.classes. To predict a number, add task=regression."
        )
    return Dataset(
        *(schema.kind, inputs.x, y, test_inputs.x, y_test, owners, user_ids),
        unusable=unusable,
        text_train=inputs.text,
        text_test=test_inputs.text,
        described=schema,
        example_ids=ids,
        user_test=None if test is None or test.users is None else as_text(test.users),
    )


def _public(
    request: ReadRequest,
    train: Part | None,
    test: Part | None,
    owners: ndarray | None,
    settled: bool,
) -> Part:
    if test is not None:
        if not len(test):
            raise InputError(f"{test.name} has no examples. Give one row per example.")
        return test
    if train is not None and request.node:
        if settled:
            return train.take(_NONE)
        raise InputError(
            "A node takes shapes, scales and classes from the public test set, never from its "
            "users. Give it the server's test set as `test`, or for arrays the `classes`."
        )
    if train is not None and (share := request.source.validation):
        seed = split_seed(request.source.name, request.source.reading)
        held = train.take(np.flatnonzero(held_out(len(train), owners, share, seed)))
        held.name = f"the held-out part of {train.name}"
        return held
    if train is not None and not request.need_test:
        return train
    raise InputError(
        "There is no test set, from which shapes, scales and classes are taken. Add "
        f"{'data.test=PATH' if request.train is None else 'test='}, or data.validation=0.1 to "
        "treat a tenth of the training set as public."
    )


def _align_label_columns(train: Part, public: Part) -> None:
    ours, theirs = train.columns, public.columns
    if train.labels is None or not ours or not theirs or len(ours) == 1 or ours == theirs:
        return
    if sorted(ours) != sorted(theirs):
        raise InputError(
            f"The labels of {train.name} have the columns {ours[:20]}, and those of {public.name} "
            f"{theirs[:20]}. Give both the same."
        )
    train.labels, train.columns = train.labels[:, list(map(ours.index, theirs))], theirs


def _named(values: ndarray | None, names: list[str] | None) -> ndarray | None:
    """Class numbers as the names that came with them, so that two sets' numbering may differ."""
    if values is None or names is None or values.ndim != 1 or values.dtype.kind not in "iuO":
        return values

    def name(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(name, value))
        if type(value) is not int:
            return value
        return names[value] if 0 <= value < len(names) else None if value < 0 else f"#{value}"

    return np.fromiter(map(name, values.tolist()), object, len(values))
