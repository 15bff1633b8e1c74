"""Finds a published data set's files, or downloads them once for all the jobs that want them."""

import http.client
import logging
import os
import re
import shutil
import socket
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import filelock

from fedsim.data.files import absolute, cache_folder, is_folder
from fedsim.errors import InputError

TIMEOUT_SECONDS = 20.0

_log = logging.getLogger(__name__)
Remote = tuple[Sequence[str], Sequence[tuple[str, str]]]  # mirrors, and each file's name and MD5
_DEPTH = 4
# Folders whose names say nothing of the data set inside.
_NEUTRAL = re.compile(
    r"(raw|data|datasets?|archive|downloads?|input|versions|files|\d+)( \(\d+\))?"
)


def find_or_download(
    title: str,
    given: str | None,
    folder: str,
    find: Callable[[Path], list[Path] | None],
    remote: Callable[[], Remote],
) -> list[Path]:
    """Return what `find` finds in the data folder, if need be after a download into folder/raw.

    Nothing is written, not even a lock, when the files are there. They appear all at once.
    """
    if found := find(root := data_root(given)):
        return found
    try:
        root.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(root / f".{folder}.lock"):
            # Another job may have finished the download while this one waited.
            if (found := find(root)) is None:
                _download(title, root, folder, remote())
                found = find(root)
    except OSError as error:
        raise InputError(
            f"{title} is not in {root}, and it cannot be saved there: {error.strerror or error}. "
            "Set data.root to a folder that holds the files or can be written to, or use "
            "data=mnist5k, which needs no download."
        ) from error
    if found is None:
        raise InputError(f"The download of {title} is gone from {root}. Set data.root elsewhere.")
    return found


def _download(title: str, root: Path, folder: str, remote: Remote) -> None:
    _log.warning("%s is not in %s: downloading it, once.", title, root)
    # The lock makes a fixed name safe, and the next job then clears up after a killed one.
    scratch = root / f".{folder}.partial"
    scratch.mkdir(exist_ok=True)
    # torchvision's download takes no timeout, and would wait on a silent host for ever.
    previous = socket.getdefaulttimeout()
    socket.setdefaulttimeout(TIMEOUT_SECONDS)
    mirrors, files = remote
    try:
        for name, md5 in files:
            if failures := _fetch(mirrors, name, md5, scratch):
                raise InputError(
                    f"{title} is not in {root}, and the download failed ({'; '.join(failures)}). "
                    "With no network, set data.root to a folder that holds "
                    f"{', '.join(dict(files))}, or use data=mnist5k, which needs no download."
                )
        target = root / folder / "raw"
        target.parent.mkdir(exist_ok=True)
        # A raw/ that is already there holds somebody else's files.
        scratch.rename(target.with_name("download") if target.exists() else target)
    finally:
        socket.setdefaulttimeout(previous)
        shutil.rmtree(scratch, ignore_errors=True)


def _fetch(mirrors: Sequence[str], name: str, md5: str, scratch: Path) -> list[str]:
    """Save one file from the first mirror that works. Return why each failed, if all did."""
    from torchvision.datasets.utils import download_url

    failures = []
    for mirror in mirrors:
        try:
            download_url(mirror + name, str(scratch), filename=name, md5=md5)
        except (OSError, http.client.HTTPException) as error:
            failures.append(f"{mirror}{name}: {getattr(error, 'reason', error)}")
        except RuntimeError:
            failures.append(f"{mirror}{name}: not the published file")
        else:
            return []
    return failures


def data_root(root: str | Path | None) -> Path:
    """The absolute data folder: `root`, else $FEDSIM_DATA, else the cache. It may not exist yet."""
    folder = absolute(root or os.environ.get("FEDSIM_DATA") or cache_folder())
    setting = "data.root" if root else "data.root (or FEDSIM_DATA)"
    try:
        next(folder.iterdir(), None)
    except FileNotFoundError:
        pass
    except NotADirectoryError:
        raise InputError(
            f"The data folder {folder} is a file, or lies inside one. Set {setting} to a folder."
        ) from None
    except OSError as error:
        raise InputError(
            f"Cannot read the data folder {folder}: {error.strerror}. Set {setting} to another."
        ) from error
    return folder


def candidates(root: Path, belongs: Callable[[str], object]) -> list[Path]:
    """The folders at and below `root` that may hold a data set, the likeliest first.

    `belongs` tells from a folder's lower-case name that it is this data set's. No other folder is
    entered, bar neutral ones such as raw/: the root may be huge, and may hold look-alike files.
    """

    def walk(folder: Path, depth: int, named: bool) -> Iterator[tuple[bool, int, Path]]:
        yield not named, depth, folder
        for entry in entries(folder) if depth < _DEPTH else []:
            name = entry.name.lower()
            if (belongs(name) or _NEUTRAL.fullmatch(name)) and is_folder(entry):
                yield from walk(entry, depth + 1, named or bool(belongs(name)))

    return [folder for _, _, folder in sorted(walk(root, 0, False))]


def entries(folder: Path) -> list[Path]:
    """What a folder holds, sorted. Hidden entries, such as a download in progress, are left out."""
    try:
        return sorted(entry for entry in folder.iterdir() if not entry.name.startswith("."))
    except FileNotFoundError:
        return []
    except OSError as error:
        raise InputError(
            f"Cannot read {folder}: {error.strerror}. Fix its permissions, or set data.root to "
            "the folder that holds the files."
        ) from error


def complete_set(
    title: str, names: Sequence[str], folders: dict[Path, dict[str, Path]]
) -> list[Path] | None:
    """The files of the first folder that has all the `names`, or None if no folder has any."""
    lacking = {folder: [x for x in names if x not in found] for folder, found in folders.items()}
    for folder, missing in sorted(lacking.items(), key=lambda item: bool(item[1])):
        if not missing:
            return [folders[folder][name] for name in names]
        if len(missing) < len(names):
            raise InputError(
                f"{folder} holds only a part of {title}: it lacks {', '.join(missing)}. Add what "
                "is missing, or set data.root to an empty folder for a fresh download."
            )
    return None
