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
from fedsim.limits import require_memory
from fedsim.models.encoders import store
from fedsim.models.encoders.base import Encoder, Request
from fedsim.models.encoders.images import ImageNetwork, Pixels
from fedsim.models.encoders.texts import TextNetwork, Texts
from fedsim.models.hub import Pretrained
from fedsim.progress import progress_bar


class PretrainedEncoder(Encoder):
    """It loads the model only for examples that the cache lacks."""

    raw = True

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        request.only(())
        self._size = None if request.size is None else whole("data.size", request.size, 1, 4096)
        self._length = None if request.length is None else whole("data.length", request.length, 3)
        self._files = Pretrained("encoder", request.name, request.pinned)
        self._files.check()

    def source(self, source: Source) -> Source:
        return replace(source, length=None) if source.text else source

    def identity(self) -> dict[str, Any]:
        return self._files.identity()

    def check(self, schema: Schema, x: Rows, text: ndarray | None) -> None:
        if text is None:
            Pixels(schema, x).check()

    def encode(self, schema: Schema, x: Rows, text: ndarray | None, *, keep: bool) -> Rows:
        if text is None:
            return self._features(Pixels(schema, x), [self._size], keep)
        features = self._features(Texts(text), [self._length], keep)
        if not len(x):
            return np.empty((0, features.shape[1] + math.prod(schema.shape)), np.float32)
        return np.concatenate([features, x[:].reshape(len(x), -1)], axis=1, dtype=np.float32)

    @cached_property
    def _images(self) -> ImageNetwork:
        return ImageNetwork(self._files, self._size, self.request.device)

    @cached_property
    def _texts(self) -> TextNetwork:
        return TextNetwork(self._files, self._length, self.request.device)

    def _features(self, examples: Pixels | Texts, settings: list[Any], keep: bool) -> ndarray:
        # A made-up example tells the width, even of no examples.
        blank, keys = examples.blank(), examples.digests()
        name = hashlib.sha256(json.dumps([self._files.digest, settings]).encode()).hexdigest()
        folder = cache_folder() / "features"
        with store.opened(folder, name) if keep else nullcontext(store.Store()) as kept:
            known = kept.read([*blank.digests(), *keys])
            self._fill(blank, blank.digests(), known, kept)
            width = len(known[blank.digests()[0]])
            require_memory(
                12 * width * len(keys),
                f"Holding {width:,} features for each of {len(keys):,} examples",
                "Use less data, or a smaller encoder.",
            )
            self._fill(examples, keys, known, kept)
        return np.array([known[key] for key in keys], np.float32).reshape(len(keys), width)

    def _fill(
        self,
        examples: Pixels | Texts,
        keys: list[bytes],
        known: dict[bytes, ndarray],
        kept: store.Store,
    ) -> None:
        missing = np.array(list({k: i for i, k in enumerate(keys) if k not in known}.values()))
        if not len(missing):
            return
        with torch.random.fork_rng(devices=[]):  # loading draws weights before it replaces them
            network: Any = self._texts if isinstance(examples, Texts) else self._images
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
