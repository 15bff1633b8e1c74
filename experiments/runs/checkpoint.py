"""A training run's state between rounds, in one safetensors file."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file, save_file
from torch import Tensor

from fedsim.errors import InputError
from fedsim.files import atomic
from fedsim.strategies.optimizer import ServerOptimizer

FORMAT = 1
NAME = "checkpoint.safetensors"


@dataclass(frozen=True)
class Position:
    """`public_seed` drives sampling and round seeds. No private key is ever stored."""

    public_seed: int
    round: int = 0
    epoch: int = 0
    position: int = 0


def save_tensors(path: Path, tensors: dict[str, Tensor], metadata: dict[str, str]) -> None:
    # Copies, since safetensors refuses tensors that share memory, as tied weights do.
    own = {name: value.detach().cpu().contiguous().clone() for name, value in tensors.items()}
    with atomic(path) as scratch:
        save_file(own, scratch, metadata)


def save(folder: Path, position: Position, optimizer: ServerOptimizer) -> None:
    tensors = {f"model/{name}": value for name, value in optimizer.model.state_dict().items()}
    tensors |= {f"optimizer/{name}": value for name, value in optimizer.state.items()}
    record = json.dumps({"format": FORMAT, **asdict(position)})
    save_tensors(folder / NAME, tensors, {"fedsim": record})


def read_position(folder: Path) -> Position | None:
    if not (path := folder / NAME).exists():
        return None
    try:
        with safe_open(path, "pt") as file:
            record = json.loads(file.metadata()["fedsim"])
        if (version := record.pop("format")) == FORMAT:
            return Position(**record)
    except (OSError, SafetensorError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged ({error}). Delete it to replay the run.") from error
    raise InputError(f"{path} has checkpoint format {version}. Upgrade fedsim.")


def restore(folder: Path, optimizer: ServerOptimizer) -> None:
    tensors = load_file(folder / NAME)
    weights = {n.removeprefix("model/"): v for n, v in tensors.items() if n.startswith("model/")}
    try:
        optimizer.model.load_state_dict(weights)
        for name, value in optimizer.state.items():
            value.copy_(tensors[f"optimizer/{name}"])
    except (RuntimeError, KeyError) as error:
        raise InputError(
            f"{folder / NAME} does not fit the model. Restore the model and data it was made with."
        ) from error
