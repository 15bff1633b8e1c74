"""Starts the commands that are Hydra apps."""

import contextlib
import errno
import importlib
import logging
import math
import os
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from fedsim.errors import FedsimError, InputError
from fedsim.experiments.console import enter_job, log_to_terminal, on_signal, sturdy_streams
from fedsim.experiments.launching import advice, composing, keys, sweeps
from fedsim.experiments.runs.folder import read_json
from fedsim.experiments.runs.job import Job

# Does a job, prints of it, and returns what a sweeper may optimise, if there is such a number.
Work = Callable[[Job], float | None]

_COMMANDS = "fedsim.experiments.commands."

log = logging.getLogger(__name__)


def launch(command: str, arguments: list[str], work: Work) -> int:
    """Run `work` for the settings in `arguments`, for each of a sweep's, or for `resume=DIR`."""
    if {"--help", "-h"} & {*arguments}:
        print(keys.help_text(command))
        return 0
    sweep = any(a in ("-m", "--multirun", "hydra.mode=MULTIRUN") for a in arguments)
    arguments = [composing.with_paths_quoted(argument, sweep) for argument in arguments]
    if sweep:  # Hydra takes no flag between two overrides
        arguments = ["-m", *(a for a in arguments if a not in ("-m", "--multirun"))]
        sweeps.refuse_another(arguments)
    flags = [argument for argument in arguments if argument.startswith("-")]
    with on_signal(sweeps.stop):
        given = [a for a in arguments if a.startswith("resume=") and command == "train"]
        if not (folder := given and composing.from_overrides(command, given, None).config.resume):
            _run_hydra(command, arguments, work)
        elif flags:
            raise InputError(
                f"resume=DIR takes no flag, so drop {flags[0]}. Its settings are stored in DIR."
            )
        elif Path(folder, sweeps.SWEEP).exists():
            _resume_sweep(Path(folder), arguments)
        else:
            work(composing.resumed(composing.from_overrides(command, arguments, None)))
    return 0


def _resume_sweep(folder: Path, arguments: list[str]) -> None:
    if len(arguments) > 1:
        raise InputError("A resumed sweep keeps its own settings. Give resume=DIR alone.")
    record = read_json(folder / sweeps.SWEEP)
    again = [a for a in record["arguments"] if not a.startswith(sweeps.FOLDER)]
    # Beside the other overrides, since Hydra takes none after a flag's value.
    place = next((i for i, a in enumerate(again) if "=" in a and a[0] != "-"), len(again))
    again.insert(place, composing.quoted("hydra.sweep.dir", folder))
    command = sweeps.stored_command(folder, record)
    with contextlib.chdir(record["cwd"] if Path(record["cwd"]).is_dir() else "."):
        _run_hydra(command, again, importlib.import_module(_COMMANDS + command).work)


def _job(command: str, config: DictConfig, node: Any, work: Work) -> float | None:
    """What Hydra calls for each job, perhaps in another process."""
    log_to_terminal()
    enter_job()
    # Hydra stores these paths as they are, and would expand a `${...}` in them.
    places: Any = OmegaConf.to_container(node.runtime)
    try:
        with contextlib.chdir(places["cwd"]):
            if config.get("resume"):
                raise InputError("Give resume=DIR on the command line, without Hydra's flags.")
            job = composing.job_of(command, config, node, Path(places["output_dir"]))
            sweep = node.mode is RunMode.MULTIRUN
            search = sweep and not node.sweeper._target_.endswith(".BasicSweeper")
            if search and command == "train" and not job.config.data.validation:
                raise InputError(
                    "A search needs a validation set, since fedsim never tunes on the test set. "
                    "Add data.validation=0.1."
                )
            return work(replace(job, keep_refused=sweep))
    except SystemExit as error:
        # Left alone, this would end a whole sweep without a word.
        raise FedsimError(f"The job called sys.exit({error.code}). Raise instead.") from error


def _run_hydra(command: str, arguments: list[str], work: Work) -> None:
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, and we word the message
    shows = "job" in arguments or "--cfg=job" in arguments
    sys.argv = [f"fedsim {command}", *arguments, *["--resolve"] * shows]
    failures: list[Exception] = []
    cwd = Path.cwd()

    def job(config: DictConfig) -> float | None:
        node: Any = HydraConfig.get()
        with sturdy_streams():
            try:
                return _job(command, config, node, work)
            except Exception as error:
                if node.mode is not RunMode.MULTIRUN:
                    failures.append(error)  # raised past Hydra, which would add a line of its own
                    return None
                # Hydra would end the sweep with the batch of the first job that raises.
                log.error("job %s failed, and the sweep goes on: %s", node.job.num, error)
                sweeps.note_failure(cwd / node.sweep.dir, node.job.num, error)
                return math.nan

    job.__module__ = _COMMANDS + command  # Hydra names the app after this
    try:
        with sweeps.recorded(command), advice.explaining(command):
            hydra.main("pkg://fedsim.conf", command, version_base="1.3")(job)()
    except OSError as error:
        # Some read-only places, such as /proc, answer that the new folder does not exist.
        cause = "no folder can be made there" if error.errno == errno.ENOENT else error.strerror
        raise InputError(
            f"Cannot write {Path(error.filename or '').absolute()}: {cause}. Run from a "
            "folder that can be written, or name one with hydra.run.dir= or hydra.sweep.dir=."
        ) from error
    if failures:
        raise failures[0]
