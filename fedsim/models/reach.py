"""Whether training reaches every weight that a model's answer depends on.

Both checks move something and watch the answer to made-up examples, so they hold whatever the
model's code looks like. A weight that the answer does not depend on is harmless, and passes.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from fedsim.errors import InputError
from fedsim.models.state import State, seeded
from fedsim.models.weights import shaken, trainable
from fedsim.tasks import Task

_FAR = 1.0  # a move that takes even a rounded weight to another value
_REENTRANT = "With gradient checkpointing, pass use_reentrant=False."


@torch.enable_grad()
def check_gradients(model: nn.Module, task: Task, x: Tensor, y: Tensor) -> None:
    """Refuse a model with a trainable weight that changes the loss, and gets no gradient."""
    weights = trainable(model)

    def trained() -> tuple[Tensor, list[str]]:
        """The losses, and the weights whose gradient is zero."""
        with State(model, task, complete=True), seeded(0, x.device):
            losses = task.loss(model(x.clone()), y)
            found = _gradients(losses.sum(), list(weights.values()))
        return losses.detach(), [
            name for name, some in zip(weights, found, strict=True) if not some
        ]

    def cut_off(names: list[str]) -> bool:
        with shaken([weights[name] for name in names], 1, _FAR):
            after, still = trained()
        return not _same(losses, after) and bool({*names} & {*still})

    with shaken(weights.values(), 0):
        losses, idle = trained()
        if (name := _culprit(idle, cut_off)) and _same(losses, trained()[0]):
            raise InputError(
                f"The loss depends on {name!r}, but no gradient reaches it, so it would learn "
                "nothing but noise. Look for torch.no_grad(), detach(), .data or rounding on the "
                f"way, or freeze it with requires_grad_(False). {_REENTRANT}"
            )


def check_copy(copy: nn.Module, original: nn.Module, x: Tensor) -> None:
    """Refuse a model whose copy still calls the original's layers, as a closure makes it do."""
    weights = {n: w for n, w in trainable(original).items() if not nn.parameter.is_lazy(w)}
    layers = {name or "training": layer for name, layer in original.named_modules()}

    def answer() -> Tensor:
        with State(copy, complete=True), seeded(0, x.device), torch.no_grad():
            return copy(x.clone())

    def felt(names: list[str]) -> bool:
        """With these weights of the original spoilt, and these layers in their other mode."""
        data = {name: weights[name].data for name in names if name in weights}
        modes = {name: layers[name].training for name in names if name in layers}
        try:
            for name, values in data.items():
                weights[name].data = torch.full_like(values, torch.nan)
            for name, mode in modes.items():
                layers[name].training = not mode
            return not _same(before, answer())
        except Exception:  # such as an index that NaN made
            return True
        finally:
            for name, values in data.items():
                weights[name].data = values
            for name, mode in modes.items():
                layers[name].training = mode

    before = answer()
    if (name := _culprit([*weights, *layers], felt)) and _same(before, answer()):
        raise InputError(
            f"A copy of the model still uses the original's {name!r}, and fedsim trains and scores "
            "copies. A lambda, a closure or a global leads back there: call the layer from a "
            "method of the model, or wrap it in nn.Sequential."
        )


def _gradients(loss: Tensor, weights: list[nn.Parameter]) -> list[bool]:
    """Whether each weight's gradient is anything but zero."""
    if not loss.requires_grad:
        return [False] * len(weights)
    try:
        found = torch.autograd.grad(loss, weights, allow_unused=True)
    except Exception as error:
        cause = str(error).partition("\n")[0].partition(". ")[0].rstrip(".")
        cure = _REENTRANT if "checkpoint" in str(error).lower() else "Make loss.backward() work."
        raise InputError(f"The model's backward pass fails: {cause}. {cure}") from error
    return [each is not None and bool(each.to_dense().any()) for each in found]


def _culprit(names: list[str], guilty: Callable[[list[str]], bool]) -> str | None:
    """The first name that is guilty alone. Innocent groups are not searched."""
    if not names or not guilty(names):
        return None
    half = len(names) // 2
    return _culprit(names[:half], guilty) or _culprit(names[half:], guilty) if half else names[0]


def _same(first: Tensor, second: Tensor) -> bool:
    return torch.allclose(first, second, 1e-6, 0, equal_nan=True)
