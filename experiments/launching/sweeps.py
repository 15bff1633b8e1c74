"""Sweeps: remembering how one was started, stopping its workers, and its closing table."""

import contextlib
import shlex
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar

import psutil
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from fedsim.errors import FedsimError, InputError
from fedsim.experiments.runs.folder import FORMAT, RECORD, SWEEP, has_work, read_json
from fedsim.experiments.runs.job import missing_parents, remove_empty
from fedsim.experiments.settings import SCHEMAS
from fedsim.files import write_json

FAILURES = ".failures"  # a line for each failed job, which may run on another host
FOLDER = "hydra.sweep.dir="
_GRACE_SECONDS = 30


class SweepRecorder(Callback):
    """Notes the folder of this process's sweep, and the command line that continues it."""

    command: ClassVar[str] = "train"
    folder: ClassVar[Path | None] = None
    made: ClassVar[list[Path]] = []  # folders that a single run did not find there
    parallel: ClassVar[bool] = False

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        SweepRecorder.made = missing_parents(Path(config.hydra.run.dir).absolute())

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        folder = SweepRecorder.folder = Path(config.hydra.sweep.dir).absolute()
        SweepRecorder.parallel = "joblib" in config.hydra.launcher._target_
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:  # Hydra would make a warning of it, and meets the same fault next
            return
        (folder / FAILURES).unlink(missing_ok=True)
        if not _started(folder):
            record = {"command": SweepRecorder.command, "arguments": sys.argv[1:]}
            write_json(folder / SWEEP, {"format": FORMAT, **record, "cwd": str(Path.cwd())})


def _started(folder: Path) -> bool:
    return (folder / SWEEP).exists() and any(map(has_work, folder.iterdir()))


def stored_command(folder: Path, record: dict[str, Any]) -> str:
    """Some records hold `hydra.job.name` in the command's place. The jobs' own records do not."""
    jobs = (read_json(path)["command"] for path in sorted(folder.glob(f"*/{RECORD}")))
    return next(jobs, record["command"] if record["command"] in SCHEMAS else "train")


def note_failure(folder: Path, job: object, error: Exception) -> None:
    with contextlib.suppress(OSError):
        (folder / FAILURES).touch(0o600)  # an error may quote users' data
        with (folder / FAILURES).open("a", encoding="utf-8") as file:
            print(f"job {job}: {' '.join(str(error).split())}", file=file)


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


def stop(number: int, frame: object) -> None:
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


@contextlib.contextmanager
def recorded(command: str) -> Iterator[None]:
    """Around Hydra's work. A sweep ends with its table, and with an error if a job failed."""
    SweepRecorder.command, SweepRecorder.folder, SweepRecorder.made = command, None, []
    try:
        yield
    except KeyboardInterrupt:
        if SweepRecorder.folder:
            again = shlex.quote(f"resume={SweepRecorder.folder}")
            print(f"Continue the sweep with: fedsim train {again}", file=sys.stderr)
        raise
    except ValueError as error:  # a search with no finished trial has no best one
        if isinstance(error, InputError) or not _failures():
            raise
    finally:
        remove_empty(SweepRecorder.made)
        if (folder := SweepRecorder.folder) and any(folder.rglob(RECORD)):
            from fedsim.experiments.comparison.report import summary

            print(f"\n{summary([folder])}\n\nSweep folder: {folder}", flush=True)
    if failed := _failures():
        raise FedsimError(f"{len(failed)} of the sweep's jobs failed. The first is {failed[0]}")


def _failures() -> list[str]:
    path = SweepRecorder.folder and SweepRecorder.folder / FAILURES
    return path.read_text(encoding="utf-8").splitlines() if path and path.exists() else []
