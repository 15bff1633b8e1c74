"""Whether a model can be trained privately. Probes use made-up inputs, never users' data."""

import torch
from numpy import ndarray
from torch import Tensor, nn

from fedsim.errors import InputError
from fedsim.tasks import Task


def trainable(model: nn.Module) -> dict[str, nn.Parameter]:
    """The parameters that make up an update, in its order. Shared ones appear once."""
    return {name: value for name, value in model.named_parameters() if value.requires_grad}


def dimension(model: nn.Module) -> int:
    return sum(value.numel() for value in trainable(model).values())


def probe(x: ndarray, count: int, device: torch.device | str = "cpu") -> Tensor:
    """`count` made-up examples with the shape and type of those in `x`."""
    like = torch.from_numpy(x[:0].copy())
    shape = (count, *x.shape[1:])
    if not like.is_floating_point():
        return like.new_zeros(shape).to(device)
    return torch.rand(shape, generator=torch.Generator().manual_seed(0)).to(device)


def check_model(model: object, x: ndarray, y: ndarray, task: Task) -> None:
    """Refuse a model that does not fit the data, or that carries one user's data to another."""
    if not isinstance(model, nn.Module):
        raise InputError(f"The model must be a torch.nn.Module, not {type(model).__name__}.")
    for name, module in model.named_modules():
        if isinstance(module, nn.modules.batchnorm._BatchNorm):
            raise InputError(
                f"Layer {name!r} is batch norm, whose statistics leak between users. "
                "Replace it with torch.nn.GroupNorm."
            )
    device = next((value.device for value in model.parameters()), torch.device("cpu"))
    classes = task.schema.outputs
    model.train()
    if any(nn.parameter.is_lazy(value) for value in model.parameters()):
        _check_output(model, probe(x, 2, device), classes)
    before = {name: value.clone() for name, value in _state(model).items()}
    for count in (1, 3):
        _check_output(model, probe(x, count, device), classes)
    for name, value in _state(model).items():
        if name not in before or not torch.equal(value, before[name]):
            raise InputError(
                f"The model changes {name!r} as it runs, which would leak between users. Use "
                "layers without running state (GroupNorm, LayerNorm, Embedding without max_norm)."
            )
    for name, value in model.state_dict().items():
        if not isinstance(value, Tensor) or value.dtype == torch.bfloat16:
            raise InputError(f"Flower cannot send the model's {name!r}. Make it a float32 tensor.")
    if not dimension(model):
        raise InputError("The model has nothing to train. Set requires_grad on some parameter.")
    for name, parameter in trainable(model).items():
        if parameter.dtype != torch.float32:
            raise InputError(f"Parameter {name!r} is {parameter.dtype}. Call model.float().")


def has_finite_gradient(model: nn.Module, inputs: Tensor) -> bool:
    weights = list(trainable(model).values())
    gradients = torch.autograd.grad(model(inputs).sum(), weights, materialize_grads=True)
    return all(gradient.to_dense().isfinite().all() for gradient in gradients)


def _state(model: nn.Module) -> dict[str, Tensor]:
    return {n: v.detach() for n, v in (*model.named_parameters(), *model.named_buffers())}


def _check_output(model: nn.Module, inputs: Tensor, classes: int) -> None:
    described = f"a batch of shape {tuple(inputs.shape)} and type {inputs.dtype}"
    try:
        with torch.no_grad():
            scores = model(inputs)
    except Exception as error:
        raise InputError(
            f"The model fails on {described}: {type(error).__name__}: {error}. "
            "Make it fit the data, or use model=mlp with float inputs."
        ) from error
    shape = tuple(scores.shape) if isinstance(scores, Tensor) else ()
    if len(shape) != 2 or shape[0] != len(inputs) or shape[1] < classes:
        raise InputError(
            f"On {described} the model gives {shape or type(scores).__name__}. It must give a "
            f"tensor of shape ({len(inputs)}, {classes}): one score for each class."
        )
