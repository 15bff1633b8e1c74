"""Picks the fastest path that can vouch for a model, from made-up examples alone."""

import logging
import warnings
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from fedsim.clients.gradients import dropout
from fedsim.clients.gradients.base import Examples, Group, Path, UnprovenError
from fedsim.clients.gradients.loop import Loop
from fedsim.clients.gradients.separability import checked_replay
from fedsim.clients.gradients.together import PerLayer, SideBySide, Together
from fedsim.clients.gradients.vectorised import Vectorised
from fedsim.clients.local import LocalTraining
from fedsim.errors import InputError
from fedsim.models.checks import dimension, trainable
from fedsim.models.state import State, seeded
from fedsim.models.weights import shaken
from fedsim.randomness import PrivateRandomness
from fedsim.tasks import Task

MADE_UP = 4  # examples that the choice needs

_PASS_BYTES = 2**31  # of activations
_LARGE_BYTES = 2**25  # of one example's activations: its products then fill the cores by themselves
_TOLERANCE, _TRIAL_LR = 2e-3, 0.01

T = TypeVar("T")

log = logging.getLogger(__name__)


class _LoopOnlyError(UnprovenError):
    """It rules out `vmap` too."""


@torch.enable_grad()
def choose(
    model: nn.Module, task: Task, made_up: Examples, local: LocalTraining, *, single: bool
) -> Path:
    """`single` says that each user takes one step on one example. No timing has a say."""
    loop = Loop(model, task)
    path: Path | None
    path, reason = replaying(model, task, made_up, local, loop, single)
    if not path:
        path = loop
        if single and not isinstance(reason, _LoopOnlyError):
            vectorised = Vectorised(model, task)
            vectorised.most = loop.most
            path = attempt(lambda: _agreeing(vectorised, loop, made_up, [1, 1]))[0] or loop
        log.info("Gradients take the slower path %r: the model %s.", path.name, reason)
    # A replay runs none of the model's own code, so only the task could remember anything there.
    with State(task, *[model] * (not path.parallel), complete=True) as state:
        if state.iterator is not None:
            raise InputError(
                f"The model or the loss holds an iterator ({state.iterator!r}), whose place would "
                "pass from one user to the next. Keep a list or a number instead."
            )
    return path


@torch.enable_grad()
def replaying(
    model: nn.Module,
    task: Task,
    made_up: Examples,
    local: LocalTraining,
    loop: Loop,
    single: bool,
    cut_axes: Sequence[Sequence[int]] = (),
) -> tuple[Together | None, UnprovenError | None]:
    """A replay of `model` that agrees with `loop`, or why there is none. Sizes `loop`'s passes."""
    size = _first_pass(loop, made_up_users(made_up, [1], LocalTraining()))
    loop.most = max(1, min(loop.most, _PASS_BYTES // size))
    examples = made_up[np.arange(MADE_UP)][0]

    def make() -> Together:
        _refuse_state(model, examples[:1].clone())
        if _hooked(model, "backward") or any(value._backward_hooks for value in model.parameters()):
            raise _LoopOnlyError("has a hook on a gradient")
        if size > _LARGE_BYTES:
            raise _LoopOnlyError(f"needs {size / 1e6:,.0f} MB for one example, too much for groups")
        if _hooked(model, "forward"):
            raise UnprovenError("has a forward hook")
        with shaken(trainable(model).values(), 0):
            replay = checked_replay(model, examples)
        path = (
            PerLayer(model, task, replay) if single else SideBySide(model, task, replay, loop.most)
        )
        path.cut_axes = cut_axes
        steps = 1 if single else min(2, local.step_count(2**40))
        _agreeing(path, loop, made_up, [1, 1] if single else [3, 1], steps)
        if isinstance(path, PerLayer):
            path.places = dropout.places(model)
        return path

    return attempt(make)


def _agreeing(path: Path, loop: Loop, made_up: Examples, counts: list[int], steps: int = 1) -> Path:
    users = made_up_users(made_up, counts, LocalTraining(steps, lr=_TRIAL_LR))
    for seed in (1, 2):  # rounding may once put a unit on the other side of a ReLU's kink
        with shaken(trainable(loop.model).values(), seed):
            if (name := _differing(path, loop, users)) is None:
                return path
    raise UnprovenError(f"gets another gradient for {name!r} in a group than by plain autograd")


def attempt(make: Callable[[], T]) -> tuple[T | None, UnprovenError | None]:
    """What `make` gives, or why it gives nothing."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return make(), None
    except UnprovenError as error:
        return None, error
    except Exception as error:
        log.debug("A gradient path failed on made-up examples.", exc_info=True)
        cause = str(error).partition("\n")[0].partition(". ")[0].rstrip(".")
        return None, UnprovenError(f"cannot run for many users at once ({cause})")


def _refuse_state(model: nn.Module, example: Tensor) -> None:
    with State(model) as state, seeded(0, example.device):
        model(example)
        if any(stream.drawn() for stream in state.streams):
            raise _LoopOnlyError("draws from a generator other than torch's global one")
        if name := state.restore():
            raise _LoopOnlyError(f"changes {name!r} as it runs (undone after each user)")


def made_up_users(made_up: Examples, counts: list[int], local: LocalTraining) -> Group:
    sizes = np.array(counts)
    streams = PrivateRandomness.seeded(np.arange(len(sizes)), "made up")
    blank = np.zeros(len(sizes), bool)
    return Group(made_up, np.arange(MADE_UP), sizes.cumsum() - sizes, sizes, blank, streams, local)


def _updates(path: Path, users: Group) -> Tensor:
    out = torch.empty(len(users), dimension(path.model), device=users.examples.device)
    with path.ready():
        path(users, out)
    return out


def _first_pass(loop: Loop, user: Group) -> int:
    """Train on one example. Returns the bytes that its backward pass had to keep."""
    kept = {}

    def note(tensor: Tensor) -> Tensor:
        if tensor.layout == torch.strided:
            kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        update = _updates(loop, user)
    if not update.isfinite().all():
        log.warning(
            "The model's gradient on a made-up example is not finite. Users send such "
            "gradients as zero, so the model may learn nothing but noise."
        )
    for weight in (*loop.model.parameters(), *loop.model.buffers()):
        if weight.layout == torch.strided:
            kept.pop(weight.untyped_storage().data_ptr(), None)
    return max(1, sum(kept.values()))


def _hooked(model: nn.Module, direction: str) -> bool:
    names = (f"_{direction}_hooks", f"_{direction}_pre_hooks")
    everywhere = any(getattr(nn.modules.module, f"_global{name}") for name in names)
    return everywhere or any(getattr(layer, name) for layer in model.modules() for name in names)


def _differing(path: Path, loop: Loop, users: Group) -> str | None:
    """A parameter in which the two paths' updates differ by more than rounding."""
    found, wanted = (_updates(each, users) for each in (path, loop))
    sizes = {name: weight.numel() for name, weight in trainable(loop.model).items()}
    errors, norms = (
        [part.norm() for part in matrix.split(list(sizes.values()), dim=1)]
        for matrix in (found - wanted, wanted)
    )
    floor = 1e-3 * wanted.norm()  # some gradients are nothing but rounding
    for name, error, norm in zip(sizes, errors, norms, strict=True):
        if not error <= _TOLERANCE * (norm + floor):
            return name
    return None
