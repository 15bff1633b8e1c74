"""What every reader checks before it trusts a file."""

import os
import stat
from pathlib import Path

from fedsim import limits
from fedsim.errors import InputError

GZIP_MAGIC = b"\x1f\x8b"


def absolute(path: str | os.PathLike[str]) -> Path:
    """The path with ~ expanded, so that messages show where fedsim really looked."""
    # Path.expanduser raises on a name such as ~lock.csv, which is no user's home.
    return Path(os.path.expanduser(path)).absolute()  # noqa: PTH111


def first_bytes(path: Path, count: int = 8) -> bytes:
    """The start of a file that is regular, readable, not empty and within the size limit."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
            raise InputError(f"{path} is {kind}. Give the path of a file.")
        require_size(status.st_size, str(path))
        with path.open("rb") as stream:
            start = stream.read(max(count, 32))
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the path.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if not start:
        raise InputError(f"{path} is empty. Save or download it again.")
    if start.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer, not the data. Run `git lfs pull`.")
    return start[:count]


def require_size(size: int, what: str) -> None:
    """Refuse `size` bytes of content, stored or unpacked, above the limit for one file."""
    if size > limits.MAX_FILE_BYTES:
        raise InputError(
            f"{what} holds {size:,} bytes, and the limit is {limits.MAX_FILE_BYTES:,}. "
            "Use a part of the data."
        )
