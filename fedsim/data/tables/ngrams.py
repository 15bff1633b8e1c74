"""Text as hashed words and pairs of words. It needs no vocabulary."""

import re
import zlib
from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import sparse

from fedsim.data.labels.vocabulary import plain

LENGTH = 4.0  # of a text's features: about that of a dozen other columns

# Chinese and Japanese have no spaces, so there each character is a word.
_UNSPACED = "\u3040-\u30ff\u3400-\u9fff"
_WORD = re.compile(rf"[^\W{_UNSPACED}]+|\S")
_PAIR_WEIGHT = 0.25


def hashed(texts: Sequence[str], buckets: int) -> sparse.csr_array:
    """(n, buckets), float32. A row has the length LENGTH, unless its text is empty."""
    code = cache(lambda word: zlib.crc32(word.encode()))
    codes: list[int] = []
    counts = np.empty(len(texts), np.int64)
    for row, text in enumerate(texts):
        found = _WORD.findall(plain(text))
        codes += map(code, found)
        counts[row] = len(found)
    words, rows = np.array(codes, np.uint64), np.repeat(np.arange(len(texts)), counts)
    within = rows[1:] == rows[:-1]
    pairs = ((words[:-1] + 1) << 32 | words[1:])[within]
    mixed = np.concatenate([words, pairs]) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ mixed >> 32) * np.uint64(0xD6E8FEB86659FD93) >> 32
    # With signs, the words that share a bucket cancel on average.
    values = np.repeat([1.0, _PAIR_WEIGHT], [len(words), len(pairs)]) * (1.0 - 2 * (mixed & 1))
    places = np.concatenate([rows, rows[1:][within]]), ((mixed >> 1) % buckets).astype(np.int64)
    features = sparse.csr_array((values, places), shape=(len(texts), buckets))
    lengths = np.sqrt(features.multiply(features).sum(axis=1))
    features.data *= np.repeat(LENGTH / np.maximum(lengths, 1e-9), np.diff(features.indptr))
    return features.astype(np.float32)
