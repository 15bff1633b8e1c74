"""Text as tokens: its UTF-8 bytes, or those of a Hugging Face tokenizer."""

import os
import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from fedsim.data.parts import Inputs
from fedsim.data.schema import IGNORED, Schema
from fedsim.errors import InputError, refusing, require_extra
from fedsim.files import folder_named
from fedsim.limits import require_memory

_BATCH = 1000
_CONFIGS = ("tokenizer_config.json", "config.json")


def vocabulary_size(details: Mapping[str, Any]) -> int:
    split = _of(details)
    return 256 if split is None else len(split)


def tokenize(texts: Sequence[str], details: Mapping[str, Any]) -> list[ndarray]:
    """`details` are a schema's, which name the `tokenizer` and its `revision`."""
    if (split := _of(details)) is None:
        return [np.frombuffer(text.encode(), np.uint8) for text in texts]
    # The token that begins a text, for models that have one. Never one that ends it.
    start = [token for token in split("a")["input_ids"][:1] if token == split.bos_token_id]
    return [
        np.array(start + ids, np.int32)
        for at in range(0, len(texts), _BATCH)
        for ids in split(texts[at : at + _BATCH], add_special_tokens=False, verbose=False).input_ids
    ]


def cut(texts: list[ndarray], length: int, what: str) -> tuple[ndarray, ndarray, ndarray]:
    """Sequences of `length` tokens, the token after each, and the text that each is from.

    No sequence spans two texts. Every text has at least one, the last padded on the right.
    """
    counts = np.array([max(1, -(-(len(text) - 1) // length)) for text in texts], np.int64)
    size = int(counts.sum()) * length
    require_memory(16 * size, f"Reading {what}", "Use less text.")
    x, y = np.zeros(size, np.int64), np.full(size, IGNORED, np.int64)
    for text, start in zip(texts, (np.cumsum(counts) - counts) * length, strict=True):
        end = start + max(0, len(text) - 1)
        x[start:end], y[start:end] = text[:-1], text[1:]
    return x.reshape(-1, length), y.reshape(-1, length), np.repeat(np.arange(len(texts)), counts)


def endings(texts: list[ndarray], length: int) -> Inputs:
    """The last `length` tokens of each text, padded on the right."""
    x = np.zeros((len(texts), length), np.int64)
    lengths = np.array([min(length, len(text)) for text in texts], np.int64)
    for row, text in enumerate(texts):
        if not len(text):
            raise InputError(f"Text {row} (counted from 0) is empty, so nothing can follow it.")
        x[row, : lengths[row]] = text[-length:]
    return Inputs(x, lengths=lengths)


def token_text(schema: Schema, tokens: Any) -> list[str]:
    """Each token as text. Tokens that came as numbers stay numbers."""
    ids = list(map(int, tokens))
    if "tokenizer" not in schema.details:
        return list(map(str, ids))
    if (tokenizer := _of(schema.details)) is not None:
        return [tokenizer.decode([token]) for token in ids]
    return [bytes([x]).decode("ascii", "backslashreplace") if x < 256 else str(x) for x in ids]


def commit(name: str, revision: str | None) -> str | None:
    return _remembered(name, revision)[1]


def _of(details: Mapping[str, Any]) -> Any:
    name = details["tokenizer"]
    return None if name is None else _remembered(name, details.get("revision"))[0]


def require_commit(revision: object, said: str) -> None:
    """A branch could move, so a revision is always a commit."""
    if revision is not None and not re.fullmatch("[0-9a-f]{40}", str(revision)):
        raise InputError(f"The revision of {said} must be a commit's 40 digits, not {revision!r}.")


def load_tokenizer(name: str, revision: str | None) -> tuple[Any, str | None]:
    """The tokenizer, and the hub's commit that it is from. A folder has none."""
    require_commit(revision, f"data.tokenizer={name}")
    os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
    require_extra("data.tokenizer", "huggingface_hub", "transformers")
    from huggingface_hub import try_to_load_from_cache
    from transformers import AutoTokenizer

    cure = "Check the name and the network, or give a folder that holds the tokenizer."
    with refusing(f"data.tokenizer={name} cannot be loaded", cure):
        tokenizer = AutoTokenizer.from_pretrained(name, revision=revision, trust_remote_code=False)
    if len(tokenizer) <= len(tokenizer.all_special_ids):
        raise InputError(f"data.tokenizer={name} has no vocabulary. Give a text model's name.")
    if folder_named(name):
        return tokenizer, None
    files = (try_to_load_from_cache(name, file, revision=revision) for file in _CONFIGS)
    return tokenizer, next(
        (Path(file).parent.name for file in files if isinstance(file, str)), None
    )


_remembered = lru_cache(2)(load_tokenizer)
