"""The caller's own objects as parts: arrays, lists, torch and Hugging Face data sets, frames.

No library is imported for this: an object of one can only exist if it is loaded already.
"""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy import ndarray

from fedsim.data.parts import Part
from fedsim.data.source import Source
from fedsim.data.text.padding import COLUMNS
from fedsim.errors import InputError
from fedsim.limits import require_memory

KINDS = ("table", "text", "images", "npz")

_LABELS = ("label", "labels", "y", "target")
_INPUTS = ("x", "pixel_values", "input_ids", "image", "img", "features", "input", "inputs")
_FORMS = "a pair (x, y), a torch Dataset, a pandas frame or a Hugging Face Dataset"


def is_a(value: Any, module: str, *classes: str) -> bool:
    found = (getattr(sys.modules.get(module), name, None) for name in classes)
    return isinstance(value, tuple(filter(None, found)))


def is_image(value: Any) -> bool:
    return is_a(value, "PIL.Image", "Image")


def kind_of(train: Any, source: Source, targets: str = "classes") -> str:
    """Which of KINDS reads the caller's `train`. One example is looked at."""
    if is_a(train, "torch.utils.data", "IterableDataset") and not _is_hub(train):
        return source.name if source.name in KINDS else "npz"  # a look might use an example up
    return gather(train, "train", source, targets, limit=1)[0]


def gather(
    given: Any, name: str, source: Source, targets: str | None, limit: int | None = None
) -> tuple[str, Part]:
    """The kind, and a part whose x is an array, a list of images, or a table.

    `targets` is None for inputs without labels.
    """
    if is_a(given, "torch.utils.data", "TensorDataset") and len(given.tensors) == 2:
        given = tuple(given.tensors)
    heads = None
    if targets and _is_pair(given, targets):
        x, y = _columns(given[0], name, limit, False)[0], _values(given[1], limit)
        if is_a(given[1], "pandas", "DataFrame"):
            heads = list(map(str, given[1].columns))
    else:
        x, y = _columns(given, name, limit, targets is not None)
    classes = _classes(given)
    users, others = None, {}
    if isinstance(x, dict):
        label = source.label or next((key for key in _LABELS if key in x), None)
        if isinstance(label, str) and y is None:
            classes = _class_label(given, label)
        if (column := _main_column(x, label, source)) is None:
            if y is None and label in list(x) and (classes or source.label is None):
                y = None if targets in (None, "tokens") else _values(x.pop(label), None)
        else:
            wanted = [*([label] if isinstance(label, str) else label or []), source.user]
            if lacking := [key for key in wanted if key and key not in x and targets]:
                raise InputError(f"{name} has no column {lacking[0]!r}. It has {list(x)[:20]}.")
            if y is None and label and targets:
                each = [_values(x[key], None) for key in wanted[:-1]]
                y = each[0] if len(each) == 1 else np.stack(each, axis=1)
                heads = wanted[:-1] if len(each) > 1 else None
            users = _values(x[source.user], None) if source.user in x else None
            read = x.keys() & COLUMNS.keys() - {column}
            others = {key: x[key] for key in sorted(read) if key in (source.columns or read)}
            x = x[column]
    elif source.user and targets and name == "train":
        raise InputError(f"{name} has no columns, so data.user names none. Use user_ids=.")
    first = None if isinstance(x, dict) or not len(x) else _first(x)
    if isinstance(first, str):
        x = {source.text or "text": x}
    if isinstance(x, dict):
        from fedsim.data.tables.cells import from_columns

        unlabelled = y is None and not source.label and (source.text or len(x) == 1)
        kind = "text" if targets == "tokens" or source.name == "text" or unlabelled else "table"
        return kind, Part(name, from_columns(x, name), y, classes=classes, columns=heads)
    if is_image(first) or _is_encoded_image(first):
        return "images", Part(name, _listed(x), y, users, classes=classes, columns=heads)
    part = Part(name, _stacked(x, name), y, users, classes=classes, columns=heads)
    part.others = {key: _stacked(values, name) for key, values in others.items()}
    return "npz", part


def columns_of(given: Any, name: str) -> Any:
    """A dict of columns if the inputs have named ones, or else a sequence of them."""
    return _columns(given, name, None, False)[0]


def user_column(ids: Any) -> ndarray:
    if isinstance(ids, str) or not hasattr(ids, "__len__"):
        raise InputError(f"user_ids must hold the id of each training example, not {ids!r}.")
    return _values(ids, None)


def _is_hub(given: Any) -> bool:
    return is_a(given, "datasets", "Dataset", "IterableDataset")


def _is_pair(given: Any, targets: str) -> bool:
    if not isinstance(given, tuple | list) or len(given) != 2:
        return False
    if isinstance(given, list) and (isinstance(given[0], tuple | dict) or targets == "tokens"):
        return False
    return all(hasattr(side, "__len__") and not isinstance(side, str) for side in given)


def _columns(given: Any, name: str, limit: int | None, labelled: bool) -> tuple[Any, Any]:
    """The inputs as one sequence or as a dict of columns, and the labels if items are pairs."""
    if is_a(given, "pandas", "DataFrame"):
        if len(set(map(str, given.columns))) < len(given.columns):
            raise InputError(f"{name} has two columns of one name. Rename one.")
        return {str(key): column.iloc[:limit] for key, column in given.items()}, None
    if is_a(given, "datasets", "Dataset") and given.format["type"] != "custom":
        shown = given.format["columns"] if not given.format["output_all_columns"] else None
        given = given.with_format("arrow", columns=shown)[:limit]
    if is_a(given, "pyarrow", "Table"):
        return {key: given[key][:limit] for key in given.column_names}, None
    if is_a(given, "datasets", "DatasetDict", "IterableDatasetDict"):
        raise InputError(f"{name} holds the splits {list(given)}. Give one of them.")
    if isinstance(given, Mapping):
        if not all(hasattr(v, "__len__") and not isinstance(v, str) for v in given.values()):
            return _columns([given], name, limit, labelled)  # one row
        return {str(key): column[:limit] for key, column in given.items()}, None
    if is_a(given, "pandas", "Series"):
        return given.iloc[:limit].tolist(), None
    if is_a(given, "scipy.sparse", "spmatrix", "sparray"):
        require_memory(8 * np.prod(given.shape, dtype=float), name, "Use fewer features.")
        return given.tocsr()[:limit].toarray(), None
    if isinstance(given, ndarray) or is_a(given, "torch", "Tensor"):
        if not given.ndim:
            raise InputError(f"{name} is a single number. Give one row per example.")
        return _array(given[:limit]), None
    items = _items(given, name, limit)
    if items and isinstance(items[0], Mapping):
        keys = dict.fromkeys(key for item in items for key in item)
        return {str(key): [item.get(key) for item in items] for key in keys}, None
    pairs = items and isinstance(items[0], tuple | list) and len(items[0]) == 2
    if pairs and (labelled or not isinstance(given, list | tuple)):
        x = _columns([item[0] for item in items], name, None, False)[0]
        return x, _values([item[1] for item in items], None)
    if labelled and items and isinstance(items[0], tuple):
        raise InputError(f"An item of {name} has {len(items[0])} parts. Give (x, y), or a dict.")
    return items, None


def _items(given: Any, name: str, limit: int | None) -> list[Any]:
    if is_a(given, "torch.utils.data", "DataLoader"):
        raise InputError(f"{name} is a DataLoader. Give its .dataset.")
    streamed = is_a(given, "torch.utils.data", "IterableDataset") or _is_hub(given)
    indexed = hasattr(given, "__getitem__") and hasattr(given, "__len__")
    if isinstance(given, str | bytes) or not (streamed or indexed):
        raise InputError(f"{name} must be {_FORMS}, not {type(given).__name__}.")
    items: list[Any] = []
    for item in given if streamed else (given[row] for row in range(len(given))):
        if not items and not (streamed or limit or isinstance(given, list)):
            size = getattr(item[0] if isinstance(item, tuple) else item, "nbytes", 0)
            cure = "Use a part of it, or save it as files for data=images."
            require_memory(2 * size * len(given), f"Reading {name}", cure)
        items.append(item)
        if len(items) == limit:
            break
    return items


def _main_column(columns: dict[str, Any], label: Any, source: Source) -> str | None:
    """The column of images or of arrays that is the input, unless this is an ordinary table."""
    names = [source.columns] if isinstance(source.columns, str) else source.columns or columns
    others = [source.user, *([label] if isinstance(label, str) else label or [])]
    names = [key for key in names if key in columns and key not in others and len(columns[key])]
    firsts = {key: _first(columns[key]) for key in names}
    found = [key for key, x in firsts.items() if is_image(x) or _is_encoded_image(x)]
    arrays = [key for key, x in firsts.items() if isinstance(x, list) or _is_array(x)]
    if source.text:
        return None
    found = [key for key in _INPUTS if key in arrays or key in found][:1] or found
    if len(found) > 1:
        raise InputError(f"There are several columns of images: {found}. Choose in data.columns.")
    return found[0] if found else arrays[0] if arrays and len(names) == 1 else None


def _is_array(value: Any) -> bool:
    return bool(getattr(value, "ndim", 0))


def _is_encoded_image(value: Any) -> bool:
    return isinstance(value, dict) and set(value) == {"bytes", "path"}  # Hugging Face's Image


def _first(column: Any) -> Any:
    return _listed(column.iloc[:1] if hasattr(column, "iloc") else column[:1])[0]


def _listed(column: Any) -> list[Any]:
    return column.to_pylist() if hasattr(column, "to_pylist") else list(column)


def _array(values: Any) -> ndarray:
    if is_a(values, "torch", "Tensor"):
        values = values.detach().cpu().to_dense()
        return (values.float() if str(values.dtype) == "torch.bfloat16" else values).numpy()
    return np.asarray(values)


def _stacked(x: Any, name: str) -> ndarray:
    if isinstance(x, ndarray) and x.dtype != object:
        return x
    try:
        return np.array([_array(row) for row in _listed(x)])
    except ValueError as error:
        raise InputError(f"The examples of {name} differ in shape. Pad or resize them.") from error


def _values(given: Any, limit: int | None) -> ndarray:
    """Labels or ids: an array of numbers, or else of Python's own values and lists."""
    if is_a(given, "pandas", "Series", "DataFrame", "Index"):
        array = given.to_numpy()[:limit]
        given = array if array.dtype != object else given.to_numpy(object, na_value=None)[:limit]
    if isinstance(given, ndarray) or is_a(given, "torch", "Tensor"):
        given = _array(given)
        if given.dtype != object or given.ndim != 1:
            return given[:limit] if given.ndim else given
    rows = _listed(given)[:limit]
    rows = [row.tolist() if hasattr(row, "tolist") else row for row in rows]
    rows = [list(row) if isinstance(row, tuple | set | frozenset) else row for row in rows]
    cells = [cell for row in rows for cell in (row if isinstance(row, list) else [row])]
    lengths = {len(row) if isinstance(row, list) else -1 for row in rows}
    if len(lengths) == 1 and cells and all(isinstance(x, int | float | list) for x in cells):
        try:
            return np.array(rows)
        except ValueError:
            pass
    return np.fromiter(rows, object, len(rows))


def _classes(given: Any) -> list[str] | None:
    """The names that torchvision's data sets carry."""
    while is_a(given, "torch.utils.data", "Subset"):
        given = given.dataset
    names = getattr(given, "classes", None) if is_a(given, "torch.utils.data", "Dataset") else None
    if isinstance(names, Sequence) and getattr(given, "target_transform", None) is None:
        return list(map(str, names))
    return None


def _class_label(given: Any, column: str) -> list[str] | None:
    feature = (given.features or {}).get(column) if _is_hub(given) else None
    return getattr(getattr(feature, "feature", feature), "names", None)
