"""Runs one command in one folder: from the start, from where it stopped, or not again."""

import importlib.metadata
import logging
import platform
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from fedsim.experiments.importing import importing_from
from fedsim.experiments.runs import folder as run_folder
from fedsim.files import write_json, write_text, writing

_PACKAGES = ("fedsim", "flwr", "hydra-core", "numba", "numpy", "scipy", "torch")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    """`config` is the command's dataclass of settings. Without a `folder` nothing is written."""

    command: str
    config: Any
    folder: Path | None
    cwd: Path  # where its own modules are
    default_seed: bool = False  # nobody chose the seed
    named: list[str] = field(default_factory=list)  # the keys that the caller gave
    files: dict[str, str] = field(default_factory=dict)  # the launcher's own record
    keep_refused: bool = False  # where the folder is the only place to read of a refusal


def execute(
    job: Job,
    work: Callable[[], dict[str, Any]],
    reuse: Callable[[Path, dict[str, Any]], None] = lambda folder, result: None,
) -> dict[str, Any]:
    """The result of `work`; or the folder's finished one, unless `reuse` raises."""

    def result() -> dict[str, Any]:
        with importing_from(job.cwd):
            found = work()
        return {"format": run_folder.FORMAT, "command": job.command, **found, **_versions()}

    if (folder := job.folder) is None:
        return result()
    settings = asdict(job.config)
    with run_folder.claim(folder, job.command, settings, keep_refused=job.keep_refused):
        if (folder / run_folder.RESULT).exists():
            with importing_from(job.cwd):
                reuse(folder, stored := run_folder.read_json(folder / run_folder.RESULT))
            log.info(
                "Nothing was run: %s holds the finished run of these settings. If your "
                "code has changed, choose another folder.", folder,
            )  # fmt: skip
            return stored
        for name, text in job.files.items():
            with writing(folder / name):
                (folder / name).parent.mkdir(exist_ok=True)
            write_text(folder / name, text)
        about = {"cwd": str(job.cwd), "default_seed": job.default_seed, "settings": settings}
        with run_folder.recording(folder, job.command, about):
            write_json(folder / run_folder.RESULT, found := result())
    return found


def _versions() -> dict[str, Any]:
    installed = {name: importlib.metadata.version(name) for name in _PACKAGES}
    return {"versions": {"python": platform.python_version(), **installed}}
