"""Pretrained models of text, through sentence-transformers."""

from collections.abc import Iterator

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from fedsim.errors import InputError, require_extra
from fedsim.models.hf.examples import MAX_CHARACTERS, Texts
from fedsim.models.hf.hub import SAFE, Pretrained, most_tokens, quiet

_TOKENS_PER_BATCH = 384


def some_at_a_time(rows: ndarray) -> list[ndarray]:
    """A tokenizer's output is large."""
    return [rows[start : start + 1000] for start in range(0, len(rows), 1000)]


class TextNetwork:
    """With the model's own pooling and prompt, or else the library's default pooling."""

    def __init__(self, files: Pretrained, length: int | None, device: str) -> None:
        require_extra(files.said, "sentence_transformers")
        if not files.has_tokenizer:
            raise InputError(
                f"{files.said} has no tokenizer, so it cannot encode text. Choose a model of "
                "text, such as sentence-transformers/all-MiniLM-L6-v2."
            )
        _check_modules(files)
        from sentence_transformers import SentenceTransformer

        with quiet(), files.loading("encode text"):
            self.model = SentenceTransformer(
                str(files.folder),
                device=device,
                local_files_only=True,
                trust_remote_code=False,
                model_kwargs=dict(SAFE),
            ).eval()
            bodies = [part.auto_model for part in self.model if hasattr(part, "auto_model")]
            first = (files.json("modules.json") or [{}])[0].get("path", "")
            for body in bodies:  # the library does not say which weights it made up
                files.load_encoder(type(body), first, config=body.config)
            stated = self.model.max_seq_length or 0
            most = min(stated if stated > 0 else 512, MAX_CHARACTERS, *map(most_tokens, bodies))
            self.model.max_seq_length = self._length = min(length or most, most)
            self._tokenizer = self.model.tokenizer
            if getattr(self._tokenizer, "pad_token", "") is None:
                self._tokenizer.pad_token = self._tokenizer.eos_token
            self._width = self._encoded(["a"]).shape[1]

    def batches(self, texts: Texts, rows: ndarray) -> Iterator[tuple[ndarray, int]]:
        """Rows of equally many tokens, which need no padding, and the size of such a batch."""
        lengths = np.concatenate([self._counts(texts[part]) for part in some_at_a_time(rows)])
        for length in np.unique(lengths):
            alike, size = rows[lengths == length], max(1, _TOKENS_PER_BATCH // max(length, 8))
            for start in range(0, len(alike), size):
                yield alike[start : start + size], size

    def __call__(self, texts: list[str]) -> Tensor:
        if not self._counts(texts[:1])[0]:  # an empty text, where no token is added to it
            return torch.zeros(len(texts), self._width)
        return self._encoded(texts)

    def _encoded(self, texts: list[str]) -> Tensor:
        return self.model.encode(
            texts, batch_size=len(texts), convert_to_tensor=True, show_progress_bar=False
        )

    def _counts(self, texts: list[str]) -> list[int]:
        ids = self._tokenizer(texts, truncation=True, max_length=self._length)["input_ids"]
        return list(map(len, ids))


def _check_modules(files: Pretrained) -> None:
    """The library imports what modules.json names, and unpickles a layer that is saved so."""
    for module in files.json("modules.json") or []:
        part = files.folder / str(module.get("path", ""))
        pickled = any(part.rglob("*.bin")) and not any(part.glob("model*.safetensors"))
        if pickled or not str(module.get("type")).startswith("sentence_transformers."):
            raise InputError(
                f"{files.said} has a layer, {module.get('type')}, with pickled weights or code of "
                "its own, and fedsim loads neither. Choose another model."
            )
