"""Runs one command in one folder: from the start, from where it stopped, or not again."""

import contextlib
import importlib.metadata
import logging
import platform
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from fedsim.errors import FedsimError, InputError
from fedsim.experiments.console import log_to_terminal
from fedsim.experiments.launching import importing, signals
from fedsim.experiments.launching.composing import compose_settings, resolved, typed
from fedsim.experiments.runs import folder as run_folder
from fedsim.files import write_json, write_text

_PACKAGES = ("fedsim", "flwr", "hydra-core", "numba", "numpy", "scipy", "torch")

log = logging.getLogger(__name__)


def run_job(command: str, overrides: list[str], folder: Path) -> dict[str, Any]:
    """Compose `overrides`, run the command in this process, and return its result."""
    config = compose_settings(command, overrides)
    return execute(command, resolved(command, config), folder, config.hydra)


def hydra_job(command: str, config: DictConfig) -> None:
    """What Hydra calls for each job, perhaps in a worker process."""
    log_to_terminal()
    signals.enter_job()
    hydra: Any = HydraConfig.get()
    cwd = Path(hydra.runtime.cwd)
    try:
        with contextlib.chdir(cwd):
            if config.get("resume"):
                raise InputError("Give resume=DIR on the command line, without Hydra's flags.")
            result = execute(
                command, resolved(command, config), Path(hydra.runtime.output_dir), hydra
            )
    except SystemExit as error:
        # Left alone, this would end a whole sweep without a word.
        raise FedsimError(f"The job called sys.exit({error.code}). Raise instead.") from error
    if result.get("violated"):
        raise FedsimError("The audit contradicts the mechanism's claim. Do not rely on it.")


def resume(folder: Path, overrides: list[str]) -> dict[str, Any]:
    """Continue the training run in `folder` with its own settings."""
    if not (folder / run_folder.RECORD).exists():
        raise InputError(f"There is no run in {folder}. Give the folder that fedsim train printed.")
    record = run_folder.read_json(folder / run_folder.RECORD)
    if record["command"] != "train":
        raise InputError(f"{folder} holds a run of fedsim {record['command']}. Run that again.")
    settings, fresh = record["settings"], resolved("train", compose_settings("train", overrides))
    for key in (override.partition("=")[0].lstrip("+") for override in overrides):
        if not run_folder.is_movable(key):
            raise InputError(
                f"A resumed run keeps its own settings, so {key} cannot change. Drop it, or "
                f"start a new run with init={folder / 'model.safetensors'}."
            )
        group, _, name = key.rpartition(".")
        (settings[group] if group else settings)[name] = (fresh[group] if group else fresh)[name]
    settings["resume"] = str(folder.absolute())
    return execute("train", settings, folder, None, Path(record["cwd"]))


def execute(
    command: str,
    settings: dict[str, Any],
    folder: Path,
    hydra: DictConfig | None,
    cwd: Path | None = None,
    run: Callable[[Any, Path], dict[str, Any]] | None = None,
) -> dict[str, Any]:
    config, folder, cwd = typed(command, settings), folder.absolute(), cwd or Path.cwd()
    if str(cwd) not in sys.path:
        sys.path.append(str(cwd))  # for the user's own `_target_`; last, so it shadows nothing
    with run_folder.claim(folder, command, settings):
        if (folder / run_folder.RESULT).exists():
            log.info(
                "Nothing was run: %s holds the finished run of these settings. If your "
                "code has changed, choose another folder.", folder,
            )  # fmt: skip
            return run_folder.read_json(folder / run_folder.RESULT)
        if hydra is not None:
            _write_hydra_files(folder / ".hydra", settings, hydra)
        with run_folder.recording(folder, command, settings, cwd):
            run = run or importing.load(f"fedsim.experiments.commands.{command}").run
            result = {"format": run_folder.FORMAT, "command": command, **run(config, folder)}
            result["versions"] = _versions()
            write_json(folder / run_folder.RESULT, result)
    return result


def _versions() -> dict[str, str]:
    installed = {name: importlib.metadata.version(name) for name in _PACKAGES}
    return {"python": platform.python_version(), **installed}


def _write_hydra_files(folder: Path, settings: dict[str, Any], hydra: DictConfig) -> None:
    folder.mkdir(exist_ok=True)
    files = {
        "config": settings,
        "hydra": {"hydra": OmegaConf.to_container(hydra)},
        "overrides": list(hydra.overrides.task),
    }
    for name, content in files.items():
        write_text(folder / f"{name}.yaml", OmegaConf.to_yaml(content))
