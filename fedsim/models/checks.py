"""Whether a model can be trained privately. Probes use made-up inputs, never users' data."""

import re

import torch
from numpy import ndarray
from torch import Tensor, nn

from fedsim.data.rows import Rows
from fedsim.errors import InputError, own_code
from fedsim.mechanisms.factors import Layout, layout_of
from fedsim.models.reach import check_gradients
from fedsim.models.state import State, seeded
from fedsim.models.weights import trainable as trainable
from fedsim.tasks import TASKS, Task

_BatchNorm = nn.modules.batchnorm._BatchNorm
_FLOAT = "fedsim trains in float32: call model.float() first"


def dimension(model: nn.Module) -> int:
    return sum(value.numel() for value in trainable(model).values())


def layout(model: nn.Module) -> Layout:
    return layout_of(value.shape for value in trainable(model).values())


def probe(x: Rows, task: Task, count: int) -> Tensor:
    """`count` made-up examples with the shape and type of those in `x`, on the CPU."""
    shape, generator = (count, *x.shape[1:]), torch.Generator().manual_seed(0)
    if x.dtype.kind == "f":
        return torch.rand(shape, generator=generator)
    tokens = task.schema.tokens or 2
    examples = torch.randint(tokens, shape, generator=generator)
    firsts = examples.view(count, -1)[:, :1]  # the highest is tried, and neighbours differ
    firsts[0::2], firsts[1::2] = tokens - 1, max(0, tokens - 2)
    return examples


def check_model(model: object, x: Rows, y: ndarray, task: Task) -> tuple[int, ...]:
    """Refuse a model that does not fit the data, carries one user's data on, or cannot learn.

    Of `x` and `y`, only the types and a row's shape are used. Returns the shape of one example's
    scores, and leaves the model in training mode, but for batch norm that was in eval mode.
    """
    if not isinstance(model, nn.Module):
        raise InputError(f"The model must be a torch.nn.Module, not {type(model).__name__}.")
    _check_types(model)
    _start_training(model)
    device = next(model.parameters()).device
    examples = probe(x, task, 4).to(device)
    if any(nn.parameter.is_lazy(value) for value in model.parameters()):
        with seeded(None, device):
            _scores(model, examples[:2], task, y)
    if lazy := [name for name, value in model.named_parameters() if nn.parameter.is_lazy(value)]:
        raise InputError(
            f"The model never calls the lazy layer of {lazy[0]!r}, so that has no size. Remove "
            "it, or call it from a method of the model."
        )
    before, answers = _marks(model), []
    for inputs in (examples[:1], examples[1:], examples[:1]):
        with State(model) as state, seeded(0, device):
            answers.append(_scores(model, inputs.clone(), task, y))
            after = _marks(model) if len(answers) > 1 else before
            repeatable = not any(stream.drawn() for stream in state.streams)
        if changed := [name for name in after if after[name] != before.get(name)]:
            raise InputError(
                f"The model changes {changed[0]!r} as it runs, which would leak between users. Use "
                "layers without running state (GroupNorm, LayerNorm, Embedding without max_norm)."
            )
    if repeatable and not torch.allclose(answers[0], answers[2], 1e-4, 1e-6, equal_nan=True):
        raise InputError(
            "The model's answer to an example depends on earlier calls, which would leak between "
            "users. Remove the running value that it keeps in a global or a class attribute."
        )
    check_gradients(model, task, examples[:2], task.made_up(y, 2).to(device))
    return tuple(answers[1].shape[1:])


def _start_training(model: nn.Module) -> None:
    norms = {name: layer for name, layer in model.named_modules() if isinstance(layer, _BatchNorm)}
    fixed = [layer for layer in norms.values() if not layer.training]
    model.train()
    for layer in fixed:
        layer.eval()
    for name, layer in norms.items():
        if layer.training or layer.running_mean is None:
            raise InputError(
                f"Layer {name!r} is batch norm, whose statistics leak between users. Replace it "
                "with torch.nn.GroupNorm, or freeze its running statistics by calling its eval()."
            )


def _check_types(model: nn.Module) -> None:
    for name, value in model.state_dict(keep_vars=True).items():
        if not isinstance(value, Tensor):
            raise InputError(f"Flower cannot send the model's {name!r}. Make it a float32 tensor.")
        # Flower cannot send bfloat16, so not even a frozen weight may have that type.
        if value.dtype == torch.bfloat16 or (value.requires_grad and value.dtype != torch.float32):
            raise InputError(f"The model's {name!r} is {value.dtype}. {_FLOAT}.")
    if not trainable(model):
        raise InputError("The model has nothing to train. Set requires_grad on some parameter.")


def _marks(model: nn.Module) -> dict[str, tuple[int, int]]:
    """A checksum of each parameter and buffer, which needs no copy of a large model."""
    marks = {}
    for name, value in (*model.named_parameters(), *model.named_buffers()):
        data = value.detach().to_dense().reshape(-1).contiguous()
        words = data.view(torch.uint8 if data.element_size() % 4 else torch.int32)
        # Training restores all but frozen parameters, so those may not even be written to.
        frozen = isinstance(value, nn.Parameter) and not value.requires_grad
        marks[name] = int(words.sum(dtype=torch.int32)), value._version if frozen else 0
    return marks


def _scores(model: nn.Module, inputs: Tensor, task: Task, y: ndarray) -> Tensor:
    count = len(inputs)
    described = f"a batch of shape {tuple(inputs.shape)} and type {inputs.dtype}"
    try:
        with torch.no_grad():
            scores = model(inputs)
    except Exception as error:
        tokens = task.schema.tokens
        cure = f"Make it take tokens from 0 to {tokens - 1:,}" if tokens else "Make it fit the data"
        if task.schema.kind == "table" and not tokens:
            cure = (
                f"The table's columns became {inputs.shape[-1]:,} inputs: make it take that many, "
                "as a first layer of nn.LazyLinear does"
            )
        values = (*model.parameters(), *model.buffers())
        if {value.dtype for value in values} & {torch.float16, torch.float64} and re.search(
            "Double|Half|double|dtype", str(error)
        ):
            cure = _FLOAT
        raise InputError(
            f"The model fails on {described}: {type(error).__name__}: {error}. "
            f"{cure}, or use a built-in model."
        ) from error
    shape = tuple(scores.shape) if isinstance(scores, Tensor) else None
    whole = shape is not None and shape[:1] == (count,)
    # `squeeze` drops a batch of one.
    if shape is None or not (task.fits(shape[1:]) if whole else count == 1 and task.fits(shape)):
        wanted = task.shape()
        each = ": one score for each class" if getattr(task, "targets", "") == "classes" else ""
        form = f"of shape {(count, *wanted)}{each}" if wanted else "with a row for each example"
        raise InputError(
            f"On {described} the model gives {type(scores).__name__ if shape is None else shape}. "
            f"It must give a tensor {form}."
        )
    if type(task) not in TASKS.values():
        _check_loss(task, scores, task.made_up(y, count).to(scores.device))
    return scores


def _check_loss(task: Task, scores: Tensor, targets: Tensor) -> None:
    count, shape = len(targets), tuple(scores.shape)
    what = (
        f"The loss fails on scores of shape {shape} and made-up targets of shape "
        f"{tuple(targets.shape)} and type {targets.dtype}"
    )
    with own_code(what, "Make the model, targets and loss fit each other."), torch.no_grad():
        losses = task.loss(scores, targets)
    if not isinstance(losses, Tensor) or losses.shape != (count,):
        raise InputError(f"The task's loss must give one value for each of {count} examples.")
