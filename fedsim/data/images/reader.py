"""`data=images`: a folder for each class, as torchvision's ImageFolder has them."""

import logging
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from fedsim.checks import whole
from fedsim.data.assembly import assemble
from fedsim.data.dataset import Dataset
from fedsim.data.files import absolute, is_folder
from fedsim.data.images import cache
from fedsim.data.images.pixels import ENDINGS, Range, as_inputs, levels, outline
from fedsim.data.parts import Inputs, Part, ReadRequest
from fedsim.data.schema import Schema
from fedsim.data.users import row_contents
from fedsim.errors import InputError
from fedsim.limits import require_memory

MAX_SIZE = 4096

_log = logging.getLogger(__name__)
_TRAIN, _TEST = ("train", "training"), ("test", "testing", "val", "valid", "validation")
_LITTER = ("thumbs.db", "desktop.ini", "__macosx", "@eadir")
_KEPT_SIDE, _DEFAULT_SIDE, _ENCODER_SIDE = 128, 64, 256
_SAMPLE = 1000  # public images that decide the shape, the mean and the deviation
# The most images that are scored or trained on at once, and model=cnn's bytes for a pixel of each.
_SCORED, _SCORING_BYTES, _TRAINED, _TRAINING_BYTES = 500, 80, 300, 16


def read(request: ReadRequest) -> Dataset:
    if request.source.size is not None:
        whole("data.size", request.source.size, 1, MAX_SIZE)
    in_memory = request.in_memory
    train, test = (request.train, request.test) if in_memory else _parts(request)
    done: dict[int, ndarray] = {}

    def pixels(part: Part, shape: list[int], span: Range | None) -> ndarray:
        if id(part) not in done:
            decode = cache.decoded if in_memory else cache.cached
            done[id(part)] = decode(part, shape, span)
        return done[id(part)]

    def describe(public: Part) -> Schema:
        shape = _shape(public, request)
        if not request.for_encoder:
            _require_room(shape, 0 if request.node else len(public), len(train or ()))
        span = _range(public) if request.source.reading > 1 else None
        mean, deviation = _moments(pixels(public, shape, span))
        details = {"range": span} if span else {}
        return Schema("images", shape, 0, mean=mean, deviation=deviation, details=details)

    def convert(schema: Schema, part: Part) -> Inputs:
        return as_inputs(pixels(part, schema.shape, schema.details.get("range")), schema)

    if in_memory and train is not None:
        # A thumbnail, so that an id does not depend on data.size.
        train.contents = lambda part: row_contents(cache.decoded(part, (3, 32, 32)), part.labels)
    return assemble(request, train, test, describe, convert)


def image_files(folder: Path, skipped: list[str], tolerant: bool = False) -> list[str]:
    """The images at and below `folder`, in ImageFolder's order. Other files go to `skipped`."""

    def unreadable(error: OSError) -> None:
        message = f"Cannot read {error.filename}: {error.strerror}. Fix its permissions."
        if not tolerant:
            raise InputError(message)
        _log.warning("%s Its images are left out.", message)

    def walk() -> Iterator[tuple[str, list[str]]]:
        seen = set()
        for root, folders, names in os.walk(folder, onerror=unreadable, followlinks=True):
            if (real := os.path.realpath(root)) in seen:  # a link back to where it came from
                folders.clear()
                continue
            seen.add(real)
            folders[:] = sorted(filter(_shown, folders))
            yield root, sorted(filter(_shown, names))

    found: list[str] = []
    for root, names in sorted(walk()):
        for name in names:
            (found if name.lower().endswith(ENDINGS) else skipped).append(root + os.sep + name)
    return found


def _shown(name: str) -> bool:
    return not name.startswith(".") and name.lower() not in _LITTER


def _parts(request: ReadRequest) -> tuple[Part | None, Part | None]:
    source, train, test = request.source, None, None
    if source.test:
        folder = absolute(source.test)
        test = _split(folder, _TEST, False) or _classes(folder, False)
    if request.need_train or test is None:
        root = absolute(request.path("FOLDER"))
        if test is None and not request.node:  # a node's val/ is private unless `test` names it
            test = _split(root, _TEST, False)
        if request.need_train:
            train = _split(root, _TRAIN, request.node)
        if request.need_train and train is None:
            if any(name.lower() in _TEST for name in _subfolders(root)):
                raise InputError(f"{root} has no train/CLASS/ folders with images. Add them.")
            train = _classes(root, request.node)
    for part in (test, None if request.node else train):
        if part is not None and not len(part):
            raise InputError(
                f"{part.name} has no folder of images. Lay them out as train/CLASS/IMAGE and "
                f"test/CLASS/IMAGE, with names that end in {', '.join(ENDINGS)}."
            )
    return train, test


def _split(root: Path, names: tuple[str, ...], tolerant: bool) -> Part | None:
    """The first of the folders `names` that has classes. Kaggle's test/ often has none."""
    present = {name.lower(): root / name for name in _subfolders(root)}
    folders = [present[name] for name in names if name in present]
    chosen = next(filter(_subfolders, folders), folders[0] if folders else None)
    return None if chosen is None else _classes(chosen, tolerant)


def _subfolders(folder: Path) -> list[str]:
    try:
        names = [entry.name for entry in folder.iterdir()]
    except NotADirectoryError:
        raise InputError(f"{folder} is a file. Unpack it, and give the folder.") from None
    except OSError as error:
        raise InputError(f"Cannot read {folder}: {error.strerror}. Check the path.") from error
    return sorted(name for name in names if _shown(name) and is_folder(folder / name))


def _classes(folder: Path, tolerant: bool) -> Part:
    classes = _subfolders(folder)
    skipped = [str(x) for x in folder.iterdir() if _shown(x.name) and x.name not in classes]
    files = [image_files(folder / name, skipped, tolerant) for name in classes]
    if skipped and any(files):
        _log.warning(
            "Left out: %d files that are no images in a class's folder, such as %s.",
            len(skipped),
            min(skipped),
        )
    paths = [path for each in files for path in each]
    start = len(str(folder)) + 1
    return Part(
        str(folder),
        paths,
        np.repeat(np.array(classes, object), list(map(len, files))),
        where=lambda row, _: paths[row],
        classes=[name.strip() for name in classes],
        ids=np.array([path[start:].replace(os.sep, "/") for path in paths], str),
    )


def _sampled(public: Part, look: Callable[[Any], Any]) -> Iterator[Any]:
    for row in range(0, len(public), len(public) // _SAMPLE + 1):
        try:
            yield look(public.x[row])
        except InputError as error:
            raise InputError(f"{public.place(row)}: {error}") from error


def _require_room(shape: list[int], scored: int, trained: int) -> None:
    """Before any image is decoded: a network's activations take far more than the pixels do."""
    _, height, width = shape
    scored = max(4, min(scored, _SCORED))  # a model is first tried on four made-up examples
    each = scored * _SCORING_BYTES + min(trained, _TRAINED) * _TRAINING_BYTES
    what = f"Training on images of {height:,} × {width:,} pixels"
    require_memory(height * width * each, what, "Lower data.size.")


def _range(public: Part) -> list[float] | None:
    """The lowest and highest level of the public images that have more than 8 bits, if any vary."""
    ends, mixed = [], False
    for found in _sampled(public, levels):
        mixed |= found is None
        if found is not None and (finite := found[np.isfinite(found)]).size:
            ends.append(np.quantile(finite, [0, 0.001, 0.999, 1], method="nearest").tolist())
    if not ends:
        return None
    (low, dark), (bright, high) = np.min(ends, axis=0)[:2], np.max(ends, axis=0)[2:]
    if 0 < 16 * (bright - dark) < high - low:  # a few hot pixels would flatten all others
        low, high = dark, bright
    low = min(low, 0) if mixed else low  # the images of 8 bits keep their black
    if low == high:
        return None
    _log.info("In images of more than 8 bits, %g becomes black and %g white.", low, high)
    return [float(low), float(high)]


def _shape(public: Part, request: ReadRequest) -> list[int]:
    found, size = np.array(list(_sampled(public, outline))), request.source.size
    channels, sides = 1 if found[:, 0].all() else 3, found[:, 1:]
    alike, typical = (sides == sides[0]).all(), int(np.median(sides.min(axis=1)))
    if request.for_encoder:
        side = min(typical, max(size or 0, _ENCODER_SIDE))
        scaled = (sides[0] * side // typical).clip(max=4 * side).tolist()
        return [channels, *(scaled if alike else [side, side])]
    if size is None and alike and sides.max() <= _KEPT_SIDE:
        return [channels, *sides[0].tolist()]
    if size is None:
        size = min(typical, _DEFAULT_SIDE)
        _log.info("Images are scaled and cropped to %d × %d. data.size changes that.", size, size)
    return [channels, size, size]


def _moments(pixels: ndarray) -> tuple[list[float], list[float]]:
    """Each channel's mean and deviation, from counts, so that every machine finds the same."""
    counts = np.zeros((pixels.shape[1], 256))
    for image in np.asarray(pixels)[:: len(pixels) // _SAMPLE + 1]:
        counts += [np.bincount(channel.reshape(-1), minlength=256) for channel in image]
    values, total = np.arange(256), counts[0].sum()
    mean = counts @ values / total
    deviation = np.sqrt((counts @ values**2 / total - mean**2).clip(0))
    deviation[deviation < 1] = 255
    return (mean / 255).round(6).tolist(), (deviation / 255).round(6).tolist()
