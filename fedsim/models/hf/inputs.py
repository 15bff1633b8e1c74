"""The tokens or pixels that a Hugging Face model expects."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy import ndarray

from fedsim.checks import whole
from fedsim.data.rows import Mapped, Rows
from fedsim.data.schema import Schema, Targets
from fedsim.data.source import Source
from fedsim.data.text.padding import PADDING, packed
from fedsim.data.text.tokens import load_tokenizer
from fedsim.errors import InputError
from fedsim.limits import require_memory
from fedsim.models.features.encoder import Encoder
from fedsim.models.hf.examples import Pixels, Texts
from fedsim.models.hf.hub import Pretrained, quiet
from fedsim.models.hf.images import Preprocess, hf_preprocess
from fedsim.models.hf.texts import some_at_a_time

LENGTH = 128  # tokens, unless `data.length` or the model says fewer

log = logging.getLogger(__name__)


class ModelInputs(Encoder):
    """A model that `node` calls `given` is the caller's own object, and may have no files."""

    def __init__(
        self, node: Mapping[str, Any], targets: Targets, source: Source, pinned: dict[str, Any]
    ) -> None:
        pinned = {"revision": node.get("revision"), **pinned}
        super().__init__(node.get("name") or "", dict(node), source, "cpu", pinned)
        self._given, self.raw = bool(node.get("given")), targets != "tokens"
        self._revision = pinned.get("tokenizer")
        if not self._given:
            self._files.check()

    @cached_property
    def _files(self) -> Pretrained:
        if self._given and not (self.name or self.source.tokenizer):
            raise InputError(
                "This model was not loaded by name, so its tokenizer is unknown. Name it in "
                'data={"tokenizer": NAME_OR_FOLDER}, or pass token ids.'
            )
        return Pretrained("model.name", self.name or self.source.tokenizer, self.pinned)

    def identity(self) -> dict[str, Any]:
        tokenizer = {"tokenizer": self._revision} if self._revision else {}
        return tokenizer if self._given else self._files.identity() | tokenizer

    def reading(self) -> Source:
        source = self.source
        if source.name == "npz" and source.padding is None:
            config = self.options if self._given else self._files.json("config.json")
            source = replace(source, padding=config.get("pad_token_id"))
        if self.raw:
            return replace(source, length=None, tokenizer=None) if source.text else source
        if source.tokenizer or not self.name or not (source.name == "text" or source.text):
            return source
        if self._files.local and not self._files.has_tokenizer:
            log.warning("%s has no tokenizer, so bytes are the tokens.", self._files.said)
            return source
        revision = source.revision or (None if self._given else self._files.revision)
        return replace(source, tokenizer=self._files.name, revision=revision)

    @cached_property
    def _tokenizer(self) -> Any:
        named = self.source.tokenizer
        files = Pretrained("data.tokenizer", named) if named else self._files
        if files.local and not files.has_tokenizer:
            raise InputError(f"{files.said} has no tokenizer. Name one in data.tokenizer.")
        place = files.name if self._given or named else str(files.folder)
        with quiet():
            tokenizer, self._revision = load_tokenizer(place, self._revision)
        return tokenizer

    @cached_property
    def _preprocess(self) -> Preprocess:
        with self._files.loading("read images"):
            return hf_preprocess(self._files, self.source.size)

    def _reads_pixels(self, schema: Schema, x: Rows) -> bool:
        if self._given:  # whose arrays are already what it takes
            return bool(schema.mean and self.name)
        return self.raw and not (len(schema.shape) == 1 and x.dtype.kind == "i")

    def check(self, schema: Schema, x: Rows, text: ndarray | None) -> None:
        if text is None and self._reads_pixels(schema, x):
            Pixels(schema, x).check()

    def encode(self, schema: Schema, x: Rows, text: ndarray | None, *, keep: bool) -> Rows:
        if text is None:
            return _processed(schema, x, self._preprocess) if self._reads_pixels(schema, x) else x
        if np.prod(schema.shape):
            raise InputError(
                "A Hugging Face model reads the text alone, and this table has other columns. "
                "Set data.columns=[], or use encoder=NAME, which joins them to the features."
            )
        length = self.source.length or min(LENGTH, self._tokenizer.model_max_length)
        length = whole("data.length", length, 3, 2**20)
        require_memory(8 * len(text) * length, "The tokens", "Lower data.length.")
        ids, texts = np.full((len(text), length), PADDING, np.int64), Texts(text)
        marked = self.source.reading > 1
        for rows in some_at_a_time(np.arange(len(text))):
            found = self._tokenizer(texts[rows], truncation=True, max_length=length)
            types = found.get("token_type_ids", [0] * len(rows))
            for row, tokens, kinds in zip(rows, found["input_ids"], types, strict=True):
                ids[row, : len(tokens)] = packed(tokens, kinds) if marked else tokens
        return ids

    def described(self, schema: Schema, encoded: Rows) -> Schema:
        schema = super().described(schema, encoded)
        if isinstance(encoded, Mapped):
            return schema
        tokenizer = self._tokenizer
        padding = tokenizer.eos_token_id if tokenizer.pad_token is None else tokenizer.pad_token_id
        labels = schema.labels or [str(index) for index in range(schema.outputs)]
        details = {**schema.details, "padding": padding}
        if self.source.reading > 1:
            details["reading"] = self.source.reading
        return replace(schema, tokens=len(tokenizer), labels=labels, details=details)


def _processed(schema: Schema, x: Rows, preprocess: Preprocess) -> Mapped:
    """Made on demand: at a model's resolution, the images seldom fit in memory."""
    pixels = Pixels(schema, x)
    none = preprocess(pixels.blank()[:]).numpy()[:0]
    return Mapped(np.arange(len(x)), lambda at: preprocess(pixels[at]).numpy() if len(at) else none)
