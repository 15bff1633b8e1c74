"""Paths, and what every reader checks before it trusts a file."""

import gzip
import os
import stat
from contextlib import AbstractContextManager
from pathlib import Path

from fedsim import limits
from fedsim.errors import InputError, refusing

GZIP_MAGIC, NPY_MAGIC, ZIP_MAGIC = b"\x1f\x8b", b"\x93NUMPY", b"PK"

is_folder = os.path.isdir  # Path.is_dir raises for lack of permission


def absolute(path: str | os.PathLike[str]) -> Path:
    """The path with ~ expanded, so that messages show where fedsim really looked."""
    # Path.expanduser raises on a name such as ~lock.csv, which is no user's home.
    return Path(os.path.expanduser(path)).absolute()  # noqa: PTH111


def cache_folder() -> Path:
    """fedsim's folder in the user's cache. It may not exist yet."""
    import platformdirs  # here, so that an export does without it

    return platformdirs.user_cache_path("fedsim")


def first_bytes(path: Path) -> bytes:
    """The start of a file that is regular, readable, not empty and within the size limit."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
            raise InputError(f"{path} is {kind}. Give the path of a file.")
        require_size(status.st_size, path)
        with path.open("rb") as stream:
            start = stream.read(32)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the path.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if not start:
        raise InputError(f"{path} is empty. Save or download it again.")
    if start.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer, not the data. Run `git lfs pull`.")
    return start


def read_bytes(path: Path, copies: int = 2) -> bytes:
    """The content, unpacked if it is gzipped. Memory must hold that many `copies` of it."""
    if not first_bytes(path).startswith(GZIP_MAGIC):
        require_size(path.stat().st_size, path, copies)
        return path.read_bytes()
    blocks: list[bytes] = []
    with naming_damage(path), gzip.open(path) as stream:
        while block := stream.read(2**24):
            blocks.append(block)
            require_size(sum(map(len, blocks)), f"{path}, unpacked,", copies)
    return b"".join(blocks)


def require_size(size: int, what: object, copies: float = 0) -> None:
    """Refuse `size` bytes above the limit for one file, or if memory cannot hold their `copies`."""
    cure = "Use a part of the data."
    if size > limits.MAX_FILE_BYTES:
        limit = f"{limits.MAX_FILE_BYTES:,}"
        raise InputError(f"{what} holds {size:,} bytes, and the limit is {limit}. {cure}")
    limits.require_memory(copies * size, f"Reading {what}", cure)


def naming_damage(what: object, problem: str = "is truncated or damaged") -> AbstractContextManager:
    return refusing(f"{what} {problem}", "Save or download it again.")
