"""Sweeps: remembering how one was started, stopping its workers, and its closing table."""

import contextlib
import sys
import time
from pathlib import Path
from typing import Any, ClassVar

import psutil
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from fedsim.errors import InputError
from fedsim.experiments.runs.folder import FORMAT, RECORD, has_work, read_json
from fedsim.files import write_json

SWEEP = "sweep.json"
FOLDER = "hydra.sweep.dir="
_GRACE_SECONDS = 30


class SweepRecorder(Callback):
    """Notes the folder of this process's sweep, and the command line that continues it."""

    folder: ClassVar[Path | None] = None
    parallel: ClassVar[bool] = False

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        folder = SweepRecorder.folder = Path(config.hydra.sweep.dir).absolute()
        SweepRecorder.parallel = "joblib" in config.hydra.launcher._target_
        folder.mkdir(parents=True, exist_ok=True)
        if not _started(folder):
            record = {"command": config.hydra.job.name, "arguments": sys.argv[1:]}
            write_json(folder / SWEEP, {"format": FORMAT, **record, "cwd": str(Path.cwd())})


def _started(folder: Path) -> bool:
    return (folder / SWEEP).exists() and any(map(has_work, folder.iterdir()))


def refuse_another(arguments: list[str]) -> None:
    """Jobs' folders are numbered, so two sweeps in one folder would mix."""

    def settings(given: list[str]) -> list[str]:
        return [argument for argument in given if not argument.startswith(("hydra", "-m", "--m"))]

    for argument in arguments:
        if argument.startswith(FOLDER):
            folder = Path(str(OverridesParser.create().parse_override(argument).value()))
            if _started(folder):
                before = settings(read_json(folder / SWEEP)["arguments"])
                if before != settings(arguments):
                    raise InputError(
                        f"{folder} holds another sweep ({' '.join(before)}). Choose another "
                        "hydra.sweep.dir; fedsim compare reads several folders."
                    )


def _running(folder: Path) -> bool:
    with contextlib.suppress(InputError):
        return any(read_json(path)["status"] == "running" for path in folder.rglob(RECORD))
    return False


def stop(number: int) -> None:
    """Let a parallel sweep's jobs write their checkpoints, since joblib is about to kill them."""
    if SweepRecorder.folder is not None and SweepRecorder.parallel:
        for worker in psutil.Process().children():
            with contextlib.suppress(psutil.Error):
                if "popen_loky" in " ".join(worker.cmdline()):
                    worker.terminate()
        deadline = time.monotonic() + _GRACE_SECONDS
        while _running(SweepRecorder.folder) and time.monotonic() < deadline:
            time.sleep(0.1)
    raise KeyboardInterrupt


def print_table(folder: Path) -> None:
    from fedsim.experiments.comparison.command import summary

    if any(folder.rglob(RECORD)):
        print(f"\n{summary([folder])}\n\nSweep folder: {folder}", flush=True)
