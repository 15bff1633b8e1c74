"""A model that is a chain of torch's own layers, as JSON from which it can be built again."""

import ast
from typing import Any

import torch
from torch import nn


def describe(model: nn.Module) -> dict[str, Any] | None:
    """None unless `rebuild` gives the same layers with the same settings."""
    try:
        found = _described(model)
        with torch.device("meta"):
            again = rebuild(found)
        pairs = zip(model.modules(), again.modules(), strict=True)
        return found if all(_settings(ours) == _settings(its) for ours, its in pairs) else None
    except (AttributeError, SyntaxError, TypeError, ValueError):
        return None


def _described(layer: nn.Module) -> dict[str, Any]:
    if type(layer) is nn.Sequential:
        return {"layers": {name: _described(child) for name, child in layer.named_children()}}
    if type(layer) is not _kind(type(layer).__name__):
        raise TypeError("not one of torch's layers")
    return {"kind": type(layer).__name__, "arguments": layer.extra_repr()}


def _settings(layer: nn.Module) -> tuple[Any, ...]:
    own = {key: value for key, value in vars(layer).items() if key[0] != "_" and key != "training"}
    hooked = bool(layer._forward_hooks or layer._forward_pre_hooks)
    return (
        type(layer),
        own,
        hooked,
        list(layer._modules),
        [v.shape for v in layer.parameters(False)],
    )


def _kind(name: str) -> type[nn.Module]:
    kind = getattr(nn, name)
    if not isinstance(kind, type) or not issubclass(kind, nn.Module):
        raise TypeError(f"{name} is no layer")
    return kind


def rebuild(description: dict[str, Any]) -> nn.Module:
    """It calls only torch's layers, and only with literal arguments."""
    if "layers" in description:
        model = nn.Sequential()
        for name, child in description["layers"].items():
            model.add_module(name, rebuild(child))
        return model
    call: Any = ast.parse(f"layer({description['arguments']})", mode="eval").body
    named = {keyword.arg: ast.literal_eval(keyword.value) for keyword in call.keywords}
    return _kind(description["kind"])(*map(ast.literal_eval, call.args), **named)
