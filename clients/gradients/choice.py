"""Picks the fastest path that can vouch for a model, from made-up examples alone."""

import contextlib
import logging
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from fedsim.clients.gradients.base import Examples, Group, Path, UnprovenError
from fedsim.clients.gradients.loop import PASS_EXAMPLES, Loop
from fedsim.clients.gradients.per_layer import PerLayerGradients, chain
from fedsim.clients.gradients.vectorised import Vectorised
from fedsim.clients.local import LocalTraining
from fedsim.models.checks import dimension, trainable
from fedsim.models.state import foreign_randomness
from fedsim.randomness import PrivateRandomness
from fedsim.tasks import Task

MADE_UP = 4  # examples that the choice needs

_PASS_BYTES = 2**31  # of activations
_LARGE_BYTES = 2**25  # of one example's activations: its products then fill the cores by themselves
_TOLERANCE = 2e-3

log = logging.getLogger(__name__)


def choose(
    model: nn.Module,
    task: Task,
    made_up: Examples,
    local: LocalTraining,
    largest: int,
    single: bool,
) -> Path:
    """For users of at most `largest` examples; `single` says that each holds exactly one."""
    loop, draws = Loop(model, task), foreign_randomness()
    size = _first_pass(model, loop, _users(made_up, [1], LocalTraining()))
    loop.most = max(1, min(PASS_EXAMPLES, _PASS_BYTES // size))
    one_step = local.step_count(largest) == 1
    candidates: list[Callable[[], Path]] = []
    reason = None
    if loop.remembered:
        reason = f"changes {loop.remembered!r} as it runs, which is undone after each user"
    elif draws != foreign_randomness():
        reason = "draws from Python's or NumPy's generator"
    elif _hooked(model, "backward") or any(w._backward_hooks for w in model.parameters()):
        reason = "has a hook on a gradient"
    elif size > _LARGE_BYTES:
        reason = f"needs {size / 1e6:,.0f} MB for one example, so groups would gain little"
    elif single and one_step:
        if _hooked(model, "forward"):
            reason = "has a forward hook"
        elif (layers := chain(model)) is not None:
            candidates.append(lambda: PerLayerGradients(model, layers, task))
        candidates.append(lambda: Vectorised(model, task, loop.most))
    path: Path = loop
    for make in candidates:
        try:
            with warnings.catch_warnings(action="ignore"), _shaken(model):
                _compare(found := make(), loop, _users(made_up, [1, 1], LocalTraining()), model)
        except Exception as error:
            cause = str(error).partition("\n")[0].partition(". ")[0].rstrip(".")
            own = isinstance(error, UnprovenError)
            reason = reason or (cause if own else f"cannot run for many users at once ({cause})")
        else:
            path = found
            break
    if reason:
        log.info("Gradients take the slower path %r: the model %s.", path.name, reason)
    return path


def _users(made_up: Examples, counts: list[int], local: LocalTraining) -> Group:
    sizes = np.array(counts)
    streams = PrivateRandomness.seeded(np.arange(len(sizes)), "made up")
    blank = np.zeros(len(sizes), bool)
    return Group(made_up, np.arange(MADE_UP), sizes.cumsum() - sizes, sizes, blank, streams, local)


def _updates(path: Path, users: Group, model: nn.Module) -> Tensor:
    out = torch.empty(len(users), dimension(model), device=users.examples.device)
    with path.ready():
        path(users, out)
    return out


def _first_pass(model: nn.Module, loop: Loop, user: Group) -> int:
    """Train on one example. Returns the bytes that its backward pass had to keep."""
    kept = {}

    def note(tensor: Tensor) -> Tensor:
        if tensor.layout == torch.strided:
            kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        update = _updates(loop, user, model)
    if not update.isfinite().all():
        log.warning(
            "The model's gradient on a made-up example is not finite. Users send such "
            "gradients as zero, so the model may learn nothing but noise."
        )
    for weight in (*model.parameters(), *model.buffers()):
        if weight.layout == torch.strided:
            kept.pop(weight.untyped_storage().data_ptr(), None)
    return max(1, sum(kept.values()))


def _hooked(model: nn.Module, direction: str) -> bool:
    names = (f"_{direction}_hooks", f"_{direction}_pre_hooks")
    everywhere = any(getattr(nn.modules.module, f"_global{name}") for name in names)
    return everywhere or any(getattr(layer, name) for layer in model.modules() for name in names)


@contextlib.contextmanager
def _shaken(model: nn.Module) -> Iterator[None]:
    """Move the weights a little for a while: those that start at zero would hide a fault."""
    weights = [weight.data for weight in trainable(model).values()]
    start, generator = [weight.clone() for weight in weights], torch.Generator().manual_seed(0)
    try:
        for weight in weights:
            weight += (torch.rand(weight.shape, generator=generator).to(weight.device) - 0.5) / 50
        yield
    finally:
        for weight, first in zip(weights, start, strict=True):
            weight.copy_(first)


def _compare(path: Path, loop: Loop, users: Group, model: nn.Module) -> None:
    if path.name == "per_layer" and any(isinstance(m, nn.Dropout) for m in model.modules()):
        return
    found, wanted = (_updates(each, replace(users), model) for each in (path, loop))
    sizes = {name: weight.numel() for name, weight in trainable(model).items()}
    errors, norms = (
        [part.norm() for part in matrix.split(list(sizes.values()), dim=1)]
        for matrix in (found - wanted, wanted)
    )
    floor = 1e-3 * wanted.norm()  # some gradients are nothing but rounding
    for name, error, norm in zip(sizes, errors, norms, strict=True):
        if not error <= _TOLERANCE * (norm + floor):
            raise UnprovenError(f"gets another gradient for {name!r} than by plain autograd")
