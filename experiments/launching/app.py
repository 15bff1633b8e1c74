"""Starts the commands that are Hydra apps."""

import contextlib
import logging
import os
import shlex
import sys
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from fedsim.errors import InputError
from fedsim.experiments.launching import composing as composition
from fedsim.experiments.launching import jobs, signals, sweeps
from fedsim.experiments.launching.sweeps import SweepRecorder
from fedsim.experiments.runs.folder import read_json

log = logging.getLogger(__name__)


def launch(command: str, arguments: list[str]) -> int:
    sweep = any(a in ("-m", "--multirun", "hydra.mode=MULTIRUN") for a in arguments)
    arguments = [composition.with_paths_quoted(argument, sweep) for argument in arguments]
    if sweep:  # Hydra takes no flag between two overrides
        arguments = ["-m", *(a for a in arguments if a not in ("-m", "--multirun"))]
        sweeps.refuse_another(arguments)
    flags = [argument for argument in arguments if argument.startswith("-")]
    with signals.handling(sweeps.stop):
        if command != "train" or not (resumed := _resumed(arguments)):
            _run_hydra(command, arguments)
        elif flags:
            raise InputError(
                f"resume=DIR takes no flag, so drop {flags[0]}. Its settings are stored in DIR."
            )
        else:
            _resume(resumed, arguments)
    return 0


def _resumed(arguments: list[str]) -> Path | None:
    given = [argument for argument in arguments if argument.startswith("resume=")]
    folder = composition.compose_settings("train", given).resume if given else None
    return Path(folder).expanduser().absolute() if folder else None


def _resume(folder: Path, arguments: list[str]) -> None:
    if not (folder / sweeps.SWEEP).exists():
        jobs.resume(folder, arguments)
        return
    if len(arguments) > 1:
        raise InputError("A resumed sweep keeps its own settings. Give resume=DIR alone.")
    record = read_json(folder / sweeps.SWEEP)
    again = [a for a in record["arguments"] if not a.startswith(sweeps.FOLDER)]
    # Beside the other overrides, since Hydra takes none after a flag's value.
    place = next((i for i, a in enumerate(again) if "=" in a and a[0] != "-"), len(again))
    again.insert(place, composition.quoted("hydra.sweep.dir", folder))
    with contextlib.chdir(record["cwd"] if Path(record["cwd"]).is_dir() else "."):
        _run_hydra(record["command"], again)


def _run_hydra(command: str, arguments: list[str]) -> None:
    composition.schema(command)
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, and we word the message
    sys.argv, SweepRecorder.folder = [f"fedsim {command}", *arguments], None

    failures: list[Exception] = []

    def job(config: DictConfig) -> None:
        try:
            jobs.hydra_job(command, config)
        except Exception as error:
            if HydraConfig.get().mode is RunMode.MULTIRUN:
                log.error(
                    "job %s failed, and the sweep goes on: %s", HydraConfig.get().job.num, error
                )
                raise
            failures.append(error)  # raised past Hydra, which would add a line of its own

    job.__module__ = f"fedsim.experiments.commands.{command}"  # Hydra names the app after this
    try:
        hydra.main("pkg://fedsim.conf", command, version_base="1.3")(job)()
    except composition.CONFIG_ERRORS as error:
        raise composition.explain(command, error) from error
    except KeyboardInterrupt:
        if SweepRecorder.folder is not None:
            again = shlex.quote(f"resume={SweepRecorder.folder}")
            print(f"Continue the sweep with: fedsim train {again}", file=sys.stderr)
        raise
    finally:
        if SweepRecorder.folder is not None:
            sweeps.print_table(SweepRecorder.folder)
    if failures:
        raise failures[0]
