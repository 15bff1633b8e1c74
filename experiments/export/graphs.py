"""A run's encoder and network as ONNX files."""

import contextlib
import io
import itertools
import logging
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from PIL.Image import Resampling
from torch import Tensor, nn

from fedsim.data import Inputs, Schema
from fedsim.errors import InputError
from fedsim.experiments.export import feeding
from fedsim.models.features.wavelets import ScatteringEncoder
from fedsim.models.hf.encoder import PretrainedEncoder
from fedsim.models.hf.examples import Pixels
from fedsim.models.hf.images import ImageNetwork
from fedsim.models.hf.texts import TextNetwork
from fedsim.models.inputs import Preparation

ENCODER, MODEL = "encoder.onnx", "model.onnx"

_LEVELS = 2.5  # by which two libraries' resizing may differ, in a pixel's 255


class _Function(nn.Module):
    """`function`, whose weights are those of `owner`, with one row of output for each example."""

    def __init__(self, function: Callable[[Tensor], Tensor], owner: nn.Module | None) -> None:
        super().__init__()
        self.function, self.owner = function, owner

    def forward(self, inputs: Tensor) -> Tensor:
        return self.function(inputs).reshape(inputs.shape[0], -1)


def write(
    folder: Path, model: nn.Module, preparation: Preparation, raw: Schema, example: Inputs
) -> dict[str, Any]:
    """Returns the fields of model.json that tell how to run the files."""
    encoder, x, pretrained = preparation.encoder, example.x[:3], None
    text = None if example.text is None else example.text[:3]
    if isinstance(encoder, ScatteringEncoder):
        _convert(folder / ENCODER, encoder.traceable(*x.shape[-2:]), None, x.astype("f4"), [{}])
    elif isinstance(encoder, PretrainedEncoder) and text is None:
        pretrained = _image_encoder(folder, encoder.images, Pixels(raw, x)[:1][0].shape)
    elif isinstance(encoder, PretrainedEncoder):
        pretrained = _text_encoder(folder, encoder.texts)
    x = preparation.encoded(raw, x, text, keep=False)[:]
    _convert(folder / MODEL, lambda x: model(preparation.reduce(x)), model, x, [{0: "n"}, {}])
    graphs = [name for name in (ENCODER, MODEL) if (folder / name).exists()]
    return {"graphs": graphs, "pretrained": pretrained}


def _convert(
    path: Path,
    function: Callable[[Tensor], Tensor],
    owner: nn.Module | None,
    example: ndarray,
    free_axes: list[dict[int, str]],
) -> None:
    """With the first of the `free_axes` that works. Without any, it takes one example at a time."""
    for free in free_axes:
        given = torch.tensor(example if 0 in free else example[:1])
        try:
            with _silence(), torch.no_grad():
                program: Any = torch.onnx.export(
                    _Function(function, owner).eval(),
                    (given,),
                    input_names=["inputs"],
                    output_names=["scores" if path.name == MODEL else "features"],
                    dynamic_shapes=[free] if free else None,
                    dynamo=True,
                    verbose=False,
                )
        except Exception as error:  # the converter and the model's own code raise many kinds
            cause = str(error.__cause__ or error).strip().partition("\n")[0][:300]
            continue
        shape = program.model.graph.inputs[0].shape
        if any(isinstance(shape[axis], int) for axis in free):
            cause = "it fixes the size of its input"
            continue
        _forget_the_source(program.model)
        program.save(path)
        return
    raise InputError(
        f"The run's {path.stem} cannot be converted to ONNX: {cause}. Use fedsim predict for this "
        f"run, or train with another {path.stem}."
    )


def _forget_the_source(model: Any) -> None:
    """The converter notes where each node came from, with the paths of this machine."""
    for graph in (*model.graphs(), *model.functions.values()):
        made = (value for node in graph for value in node.outputs)
        for part in (
            graph,
            *graph,
            *graph.inputs,
            *made,
            *getattr(graph, "initializers", {}).values(),
        ):
            part.metadata_props.clear()
            part.doc_string = None


@contextlib.contextmanager
def _silence() -> Iterator[None]:
    before = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(before)


def _text_encoder(folder: Path, network: TextNetwork) -> dict[str, Any]:
    from tokenizers import Tokenizer

    model = network.model
    if not hasattr(model.tokenizer, "backend_tokenizer"):
        raise InputError(
            "The encoder's tokenizer is not one of the tokenizers library, so it cannot be "
            "exported. Use fedsim predict for this run, or train with another encoder."
        )
    tokenizer = Tokenizer.from_str(model.tokenizer.backend_tokenizer.to_str())
    tokenizer.no_padding()
    tokenizer.enable_truncation(model.max_seq_length, direction=model.tokenizer.truncation_side)
    tokenizer.save(str(folder / feeding.TOKENIZER))

    def embed(ids: Tensor) -> Tensor:
        return model({"input_ids": ids, "attention_mask": torch.ones_like(ids)})[
            "sentence_embedding"
        ]

    ids = np.array([tokenizer.encode("a very good film").ids], np.int64)
    _convert(folder / ENCODER, embed, model, ids, [{1: "tokens"}])
    return {"prompt": model.prompts.get(model.default_prompt_name) or ""}


def _image_encoder(folder: Path, network: ImageNetwork, shape: tuple[int, ...]) -> dict[str, Any]:
    """Every library states its preprocessing in its own way, so it is found by what it does."""
    image = np.random.default_rng(0).integers(64, 192, shape, np.uint8)
    probes = np.stack([0 * image, 0 * image + 255, image])
    black, white, wanted = network.preprocess(probes).numpy()
    if wanted.ndim == 3 and len(wanted) == 3:
        black, step = black[:, 0, 0], (white - black)[:, 0, 0] / 255
        levels = (wanted - black[:, None, None]) / step[:, None, None]

        def error(way: dict[str, Any]) -> float:
            return float(abs(feeding.resized(image, way) - levels).max())

        ways = (way for way in _resizings(shape, wanted.shape[1:]) if error(way) <= _LEVELS)
        if way := next(ways, None):
            _convert(folder / ENCODER, network.forward, None, wanted[None], [{}])
            return way | {"black": black.tolist(), "step": step.tolist()}
    raise InputError(
        "The encoder does more to an image than resize, crop and normalise it, so it cannot be "
        "exported. Use fedsim predict for this run, or train with another encoder."
    )


def _resizings(shape: tuple[int, ...], wanted: tuple[int, ...]) -> Iterator[dict[str, Any]]:
    """The whole image, or the middle of it, with its proportions kept or not."""
    (height, width), short = wanted, min(shape[:2])
    sizes = [(width, height)]
    for side in range(min(wanted), 3 * max(wanted) // 2):
        sizes += [(side * shape[1] // short, side * shape[0] // short), (side, side)]
    filters = Resampling.BICUBIC, Resampling.BILINEAR, Resampling.LANCZOS, Resampling.NEAREST
    for size, method in itertools.product(dict.fromkeys(sizes), filters):
        spare = (size[0] - width) / 2, (size[1] - height) / 2
        for left, top in dict.fromkeys(
            [tuple(map(int, spare)), (round(spare[0]), round(spare[1]))]
        ):
            yield {"size": size, "filter": method, "crop": (left, top, left + width, top + height)}
