"""A model's values: those that stay fixed, copies that share them, and safetensors files."""

import contextlib
import copy
import hashlib
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file, save_file
from torch import Tensor, nn

from fedsim.errors import InputError, refusing
from fedsim.files import atomic


def trainable(model: nn.Module) -> dict[str, nn.Parameter]:
    """The parameters that make up an update, in its order. Shared ones appear once."""
    return {name: value for name, value in model.named_parameters() if value.requires_grad}


@contextlib.contextmanager
def shaken(weights: Iterable[Tensor], seed: int, reach: float = 0.01) -> Iterator[None]:
    """Move each value by up to `reach` for a while: weights that start at zero hide faults."""
    start = [(weight.data, weight.data.clone()) for weight in weights]
    generator = torch.Generator().manual_seed(seed)
    try:
        for data, _ in start:
            data += 2 * reach * (torch.rand(data.shape, generator=generator).to(data) - 0.5)
        yield
    finally:
        for data, first in start:
            data.copy_(first)


def fixed(model: nn.Module) -> dict[str, Tensor]:
    """The entries of the state dict that no round changes: frozen parameters and buffers."""
    state = model.state_dict(keep_vars=True)
    return {name: value.detach() for name, value in state.items() if not value.requires_grad}


def digest(tensors: Mapping[str, Tensor]) -> str:
    """Of the names, shapes and values; empty for no tensors."""
    total = hashlib.sha256()
    for name, value in sorted(tensors.items()):
        total.update(repr((name, tuple(value.shape), value.dtype)).encode())
        # NumPy sees copies alone: torch cannot watch memory that it has lent (see `Values`).
        for part in value.detach().reshape(-1).split(2**18):
            total.update(part.to("cpu", copy=True).contiguous().view(torch.uint8).numpy().data)
    return total.hexdigest() if tensors else ""


def twin(model: nn.Module, *, share: bool = True) -> nn.Module:
    """A copy that keeps the hooks on its parameters, and may share the frozen ones' memory."""
    frozen = (value for value in model.parameters() if share and not value.requires_grad)
    memo = {id(value): nn.Parameter(value.data, requires_grad=False) for value in frozen}
    with refusing("The model cannot be copied", "It must work with copy.deepcopy."):
        copied = copy.deepcopy(model, memo)
    for source, target in zip(model.parameters(), copied.parameters(), strict=True):
        for hook in (source._backward_hooks or {}).values() if target.requires_grad else ():
            target.register_hook(hook)
    return copied


def assign(model: nn.Module, values: Mapping[str, Tensor]) -> None:
    """Overwrite the named entries of the state dict, and leave the others."""
    state = model.state_dict()
    for name, value in values.items():
        if state[name].shape != value.shape:
            raise ValueError(f"{name} has shape {tuple(value.shape)}")
        state[name].copy_(value)


def _checksum(tensors: Mapping[str, Tensor], metadata: Mapping[str, str]) -> str:
    return hashlib.sha256(
        json.dumps([digest(tensors), sorted(metadata.items())]).encode()
    ).hexdigest()


def read_tensors(path: Path) -> tuple[dict[str, Tensor], dict[str, str]]:
    """The tensors and the metadata. ValueError if they do not match a checksum that is there."""
    try:
        with safe_open(path, "pt") as file:
            metadata = dict(file.metadata() or {})
        tensors = load_file(path)
    except (OSError, SafetensorError) as error:
        raise ValueError(str(error)) from error
    if metadata.pop("fedsim_checksum", None) not in (None, _checksum(tensors, metadata)):
        raise ValueError("it has changed since it was written")
    return tensors, metadata


def save_tensors(path: Path, tensors: Mapping[str, Tensor], metadata: dict[str, str]) -> None:
    """With a checksum. The same content gives the same bytes."""
    own, seen = {}, set()
    for name, value in tensors.items():
        value = value.detach().cpu().contiguous()
        # safetensors refuses tensors that share memory, as tied weights do.
        memory = value.untyped_storage().data_ptr()
        own[name] = value.clone() if memory in seen else value
        seen.add(memory)
    with atomic(path) as scratch:
        try:
            save_file(own, scratch, metadata | {"fedsim_checksum": _checksum(own, metadata)})
        except SafetensorError as error:
            if not (code := re.search(r"os error (\d+)|code: (\d+)", str(error))):
                raise OSError(str(error)) from error
            number = int(code[1] or code[2])
            raise OSError(number, os.strerror(number)) from error
        with scratch.open("rb+") as file:  # safetensors writes the metadata in a random order
            header = json.loads(file.read(int.from_bytes(file.read(8), "little")))
            header["__metadata__"] = dict(sorted(header["__metadata__"].items()))
            file.seek(8)
            file.write(json.dumps(header, ensure_ascii=False, separators=(",", ":")).encode())


def load_weights(model: nn.Module, path: str | Path, key: str = "init=") -> None:
    """Load a run's final weights. `key` names the file in messages."""
    file = Path(path) / "model.safetensors" if Path(path).is_dir() else Path(path)
    try:
        model.load_state_dict(read_tensors(file)[0])
    except ValueError as error:
        raise InputError(
            f"{key}{file} cannot be read as safetensors ({error}). Give a run's "
            "model.safetensors; pickled .pt files are never loaded."
        ) from error
    except RuntimeError as error:
        problem = " ".join(str(error).split()[:40])
        raise InputError(f"{key}{file} does not fit this model: {problem} ...") from error
    if not all(value.isfinite().all() for value in model.parameters()):
        raise InputError(f"{key}{file} holds NaN or infinity. Start from other weights.")
