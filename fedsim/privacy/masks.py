"""Nodes' keys, and the pairwise masks that hide a node's sum and cancel in the total."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from numpy import ndarray

from fedsim.errors import InputError
from fedsim.files import writing


def is_public_key(text: object) -> bool:
    return isinstance(text, str) and re.fullmatch(r"[0-9a-f]{64}", text) is not None


@dataclass(frozen=True)
class NodeKey:
    """An X25519 key. Its `public` half is 64 hexadecimal digits."""

    secret: bytes = field(default_factory=lambda: os.urandom(32), repr=False)

    @cached_property
    def public(self) -> str:
        return _private(self.secret).public_key().public_bytes_raw().hex()

    def write(self, path: Path) -> None:
        """As PKCS #8, for its owner alone. It never replaces a file."""
        pem = _private(self.secret).private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch(0o600, exist_ok=False)
            path.write_bytes(pem)

    @classmethod
    def read(cls, path: Path) -> "NodeKey":
        try:
            key = serialization.load_pem_private_key(path.read_bytes(), None)
        except (OSError, TypeError, UnsupportedAlgorithm, ValueError) as error:
            cause = error.strerror if isinstance(error, OSError) else "it holds no private key"
            raise InputError(
                f"The key {path} cannot be read: {cause}. Make one with fedsim keygen."
            ) from error
        if not isinstance(key, X25519PrivateKey):
            raise InputError(f"{path} is no X25519 key. Make one with fedsim keygen.")
        return cls(key.private_bytes_raw())

    def mask(self, values: ndarray, roster: Sequence[str], context: bytes) -> None:
        """Add a mask for each peer to the unsigned `values`. That peer subtracts the same one.

        A pair's masks are equal only if both have the same `context`, so it must hold all that
        they are to agree on. Masking two vectors under one context gives away their difference.
        """
        zeros, stream = bytes(values.nbytes), np.empty(values.nbytes + 16, np.uint8)
        mask = stream[:-16].view(values.dtype)
        for peer in roster:
            if peer != self.public:
                pair = "".join(sorted([self.public, peer])).encode()
                derivation = HKDF(hashes.SHA256(), 32, salt=None, info=context + pair)
                cipher = algorithms.AES(derivation.derive(_shared(self.secret, peer)))
                Cipher(cipher, modes.CTR(bytes(16))).encryptor().update_into(zeros, stream.data)
                (np.add if self.public < peer else np.subtract)(values, mask, out=values)


@lru_cache(256)
def _private(secret: bytes) -> X25519PrivateKey:
    return X25519PrivateKey.from_private_bytes(secret)


@lru_cache(2**14)
def _shared(secret: bytes, peer: str) -> bytes:
    return _private(secret).exchange(X25519PublicKey.from_public_bytes(bytes.fromhex(peer)))
