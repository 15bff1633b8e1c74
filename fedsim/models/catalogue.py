"""The built-in models and encoders, by name."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from fedsim.checks import one_of
from fedsim.data.schema import Schema
from fedsim.errors import InputError
from fedsim.limits import MAX_DIM, require_memory
from fedsim.models import hf, networks
from fedsim.models.features.encoder import Encoder
from fedsim.models.features.wavelets import ScatteringEncoder
from fedsim.models.networks import sequences

Node = Mapping[str, Any]  # the `model.*` keys

_COPIES = 16  # of the weights: both sides' models, messages, optimiser state and sums


@dataclass(frozen=True)
class Entry:
    build: Callable[..., nn.Module]  # of the schema, with the node's options as keywords
    encoder: str | None = None  # the one that it implies
    # A pretrained model's size, without loading it. Only such a model reads files or the hub.
    count: Callable[..., int] | None = None


def _sized(
    numbers: Callable[..., nn.Module], tokens: Callable[..., nn.Module] | None = None
) -> Callable[..., nn.Module]:
    def sized(schema: Schema, /, **options: Any) -> nn.Module:
        if schema.tokens is None:
            return numbers(tuple(schema.shape), schema.outputs, **options)
        if tokens is None:
            raise InputError(f"model={numbers.__name__} cannot read tokens. Use model=transformer.")
        return tokens(schema, **options)

    return sized


MODELS = {
    "paper_cnn": Entry(_sized(networks.paper_cnn)),
    "cnn": Entry(_sized(networks.cnn)),
    "mlp": Entry(_sized(networks.mlp, sequences.token_mlp)),
    "linear": Entry(_sized(networks.linear, sequences.token_linear)),
    "scatter_linear": Entry(_sized(networks.linear), encoder="scattering"),
    "transformer": Entry(sequences.Transformer),
    "hf": Entry(hf.build, count=hf.count),
}
# Any other name is a model on the Hugging Face hub, or a folder.
ENCODERS: dict[str, type[Encoder]] = {"scattering": ScatteringEncoder}


def model_name(node: Node) -> str | None:
    """The registry's name that `node` selects, or None for a model of the user's own."""
    if node.get("_target_") or not node.keys() & {"kind", "name"}:
        return None
    return one_of("model", node.get("kind") or node.get("name"), MODELS)


def options(node: Node) -> dict[str, Any]:
    selector = "kind" if node.get("kind") else "name"
    return {key: node[key] for key in node if key not in (selector, "_target_", "features")}


def server_may_choose(node: Node, encoder: str | None = None) -> bool:
    """Whether a node can build all this from fedsim's own code, with no file and no download."""
    name = model_name(node)
    return name is not None and not MODELS[name].count and encoder in (None, *ENCODERS)


def parameters(node: Node, schema: Schema) -> int:
    """How many parameters `build` would allocate."""
    name = one_of("model", model_name(node), MODELS)
    entry, given = MODELS[name], options(node)
    try:
        if entry.count:
            return entry.count(**given)
        with torch.device("meta"):
            return sum(value.numel() for value in entry.build(schema, **given).parameters())
    except TypeError as error:
        raise InputError(f"model={name} does not take {given}. Remove it.") from error


def build(node: Node, schema: Schema) -> nn.Module:
    """The model for inputs that `schema` describes, drawn from torch's global generator."""
    size, entry = parameters(node, schema), MODELS[model_name(node) or ""]
    frozen = entry.count is not None and node.get("lora") is not None
    if size > MAX_DIM and not frozen:
        cure = "Add model.lora=4." if entry.count else "Shrink it."
        raise InputError(f"The model has {size:,} parameters; the limit is {MAX_DIM:,}. {cure}")
    copies = 3 if frozen else _COPIES
    require_memory(4 * copies * size, f"A model of {size:,} parameters", "Use a smaller one.")
    return entry.build(schema, **options(node))
