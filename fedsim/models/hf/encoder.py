"""`encoder=NAME_OR_FOLDER`: a pretrained model of images or of text."""

import hashlib
import json
import math
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from fedsim.checks import whole
from fedsim.data import cache_folder
from fedsim.data.rows import Rows
from fedsim.data.schema import Schema
from fedsim.data.source import Source
from fedsim.errors import InputError
from fedsim.limits import require_memory
from fedsim.models.features.cache import Store, opened
from fedsim.models.features.encoder import Encoder
from fedsim.models.hf.examples import Pixels, Texts
from fedsim.models.hf.hub import Pretrained
from fedsim.models.hf.images import ImageNetwork
from fedsim.models.hf.texts import TextNetwork
from fedsim.progress import progress_bar


class PretrainedEncoder(Encoder):
    """It loads the model only for examples that the cache lacks."""

    raw = True

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        size, length = self.source.size, self.source.length
        self._size = None if size is None else whole("data.size", size, 1, 4096)
        self._length = None if length is None else whole("data.length", length, 3)
        self._files = Pretrained("encoder", self.name, self.pinned)
        self._files.check()

    def reading(self) -> Source:
        return replace(self.source, length=None) if self.source.text else self.source

    def identity(self) -> dict[str, Any]:
        return self._files.identity()

    def check(self, schema: Schema, x: Rows, text: ndarray | None) -> None:
        if text is None:
            Pixels(schema, x).check()

    def encode(self, schema: Schema, x: Rows, text: ndarray | None, *, keep: bool) -> Rows:
        if text is None:
            return self._features(Pixels(schema, x), [self._size], keep)
        features = self._features(Texts(text), [self._length], keep)
        others = x[:].reshape(len(x), math.prod(schema.shape))
        return np.concatenate([features, others], axis=1, dtype=np.float32)

    @cached_property
    def images(self) -> ImageNetwork:
        return ImageNetwork(self._files, self._size, self.device, self.source.reading)

    @cached_property
    def texts(self) -> TextNetwork:
        return TextNetwork(self._files, self._length, self.device)

    def _features(self, examples: Pixels | Texts, settings: list[Any], keep: bool) -> ndarray:
        keys = examples.digests()
        name = hashlib.sha256(json.dumps([self._files.digest, settings]).encode()).hexdigest()
        folder = cache_folder() / "features"
        with opened(folder, name) if keep else nullcontext(Store()) as kept:
            width = self._verified(examples.blank(), kept)
            require_memory(
                12 * width * len(keys),
                f"Holding {width:,} features for each of {len(keys):,} examples",
                "Use less data, or a smaller encoder.",
            )
            known = self._filled(examples, keys, kept)
        return np.array([known[key] for key in keys], np.float32).reshape(len(keys), width)

    def _verified(self, blank: Pixels | Texts, kept: Store) -> int:
        """The features' width, from a made-up example that must get the same answer each time.

        A cache with another answer is from a release that computed other features, and is emptied.
        """
        (key,), seal = blank.digests(), f"verified for reading {self.source.reading}".encode()
        known = kept.read([key, seal])
        if seal not in known:
            with torch.random.fork_rng(devices=[]):
                known[seal], again = (self._filled(blank, [key], Store())[key] for _ in range(2))
            if not _close(known[seal], again):
                raise InputError(
                    f"{self._files.said} gives two answers for one input, so its features would "
                    "be partly random. Choose another model."
                )
            if not _close(again, known.get(key, again[:0])):
                kept.clear()
            kept.add([key, seal], np.stack([again, again]))
        return len(known[seal])

    def _filled(
        self, examples: Pixels | Texts, keys: list[bytes], kept: Store
    ) -> dict[bytes, ndarray]:
        known = kept.read(keys)
        missing = np.array(list({k: i for i, k in enumerate(keys) if k not in known}.values()))
        if not len(missing):
            return known
        with torch.random.fork_rng(devices=[]):  # loading draws weights before it replaces them
            network: Any = self.texts if isinstance(examples, Texts) else self.images
        done = len(keys) - len(missing)
        bar = progress_bar("Encoding", len(keys), examples.unit, done, shown=len(keys) > 1)
        with bar, torch.inference_mode():
            for rows, size in network.batches(examples, missing):
                # Rounding depends on a batch's shape, so no other example may decide that.
                features = network(examples[np.resize(rows, size)])[: len(rows)]
                features = np.nan_to_num(features.float().cpu().numpy(), posinf=0, neginf=0)
                batch = [keys[row] for row in rows]
                known.update(zip(batch, features, strict=True))
                kept.add(batch, features)
                bar.update(len(rows))
        return known


def _close(first: ndarray, second: ndarray) -> bool:
    """But for rounding."""
    return first.shape == second.shape and abs(first - second).max() <= 1e-4 * abs(first).max()
