"""A training run's state between rounds.

A checkpoint holds what trains. Fixed weights go once into a file of their own, which is removed
when the final model holds them. Format 1 had them in the checkpoint, and did not keep the
nodes, which format 2 calls "seats".
"""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from fedsim.errors import InputError, refusing
from fedsim.files import parse_json
from fedsim.models import weights
from fedsim.strategies.roster import Member
from fedsim.strategies.state import State

FORMAT = 2
NAME, FIXED = "checkpoint.safetensors", "fixed.safetensors"
_TENSORS = {"weights": "model/", "optimizer": "optimizer/"}


@dataclass(frozen=True)
class Checkpoint:
    """`public_seed` drives sampling and round seeds. No private key is ever stored."""

    public_seed: int
    state: State
    deployed: bool | None  # format 1 did not say
    classes: int | None = None  # of a run that began in format 1: the test set may have fewer
    chosen: dict[str, Any] | None = None  # for the settings that say auto; earlier runs lack it


def save(folder: Path, checkpoint: Checkpoint) -> None:
    state = checkpoint.state
    tensors = {f"model/{name}": value for name, value in state.weights.items()}
    tensors |= {f"optimizer/{name}": value for name, value in state.optimizer.items()}
    record = {key: value for key, value in vars(state).items() if key not in _TENSORS}
    record |= {
        "format": FORMAT,
        "public_seed": checkpoint.public_seed,
        "classes": checkpoint.classes,
        "chosen": checkpoint.chosen,
    }
    members = record.pop("members")
    record["seats"] = members if checkpoint.deployed else None  # a simulation's nodes may change
    weights.save_tensors(folder / NAME, tensors, {"fedsim": json.dumps(record)})


def read(folder: Path) -> Checkpoint | None:
    if not (path := folder / NAME).exists():
        return None
    with refusing(f"{path} is damaged", "Restore it, or start the run again in a new folder."):
        tensors, metadata = weights.read_tensors(path)
        record = parse_json(metadata["fedsim"])
        if (version := record.pop("format")) in (1, FORMAT):
            seed, classes = record.pop("public_seed"), record.pop("classes", None)
            seats, chosen = record.pop("seats", None), record.pop("chosen", None)
            record["members"] = None if seats is None else [Member(*seat) for seat in seats]
            state = State(**record | {key: _below(tensors, at) for key, at in _TENSORS.items()})
            deployed = None if version == 1 else seats is not None
            return Checkpoint(seed, state, deployed, classes, chosen and dict(chosen))
    raise InputError(f"{path} has checkpoint format {version}. Upgrade fedsim.")


def _below(tensors: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {n.removeprefix(prefix): v.clone() for n, v in tensors.items() if n.startswith(prefix)}


def save_fixed(folder: Path, model: nn.Module) -> None:
    if (fixed := weights.fixed(model)) and not (folder / FIXED).exists():
        weights.save_tensors(folder / FIXED, fixed, {"format": "pt"})


def restore_fixed(folder: Path, checkpoint: Checkpoint, model: nn.Module) -> None:
    """Give `model` the fixed weights that the run had."""
    if not (fixed := weights.fixed(model)):
        return
    path = next(
        (p for n in (FIXED, "model.safetensors") if (p := folder / n).exists()), folder / FIXED
    )
    with refusing(f"{path} is missing, damaged or another model's", "Restore it to resume."):
        state = checkpoint.state
        stored = state.weights if state.fixed is None else weights.read_tensors(path)[0]
        weights.assign(model, {name: stored[name] for name in fixed})
