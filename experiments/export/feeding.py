"""In an export: the tokens or pixels that a pretrained encoder takes, without its own libraries."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray

from fedsim.data.schema import Schema
from fedsim.models.hf.examples import Pixels, Texts

TOKENIZER = "tokenizer.json"


def features(
    folder: Path, about: dict[str, Any], schema: Schema, session: Any
) -> Callable[[ndarray, ndarray | None], ndarray]:
    """A function from some prepared rows, and their texts, to the head's inputs."""
    (given,), (output,) = session.get_inputs(), session.get_outputs()

    def encoded(example: ndarray) -> ndarray:
        if not example.size:  # an empty text, where no token is added to it
            return np.zeros(output.shape[1], np.float32)
        return np.nan_to_num(session.run(None, {given.name: example[None]})[0][0], False, 0, 0, 0)

    def of_images(x: ndarray, _: ndarray | None) -> ndarray:
        (pixels := Pixels(schema, x)).check()
        return np.stack([encoded(normalised(resized(image, about), about)) for image in pixels[:]])

    if "prompt" not in about:
        return of_images
    from tokenizers import Tokenizer

    tokenizer = Tokenizer.from_file(str(folder / TOKENIZER))

    def of_texts(x: ndarray, texts: Any) -> ndarray:
        texts = [about["prompt"] + text for text in Texts(texts)[np.arange(len(x))]]
        found = [encoded(np.array(one.ids, np.int64)) for one in tokenizer.encode_batch(texts)]
        return np.concatenate([found, x], axis=1)

    return of_texts


def resized(image: ndarray, about: dict[str, Any]) -> ndarray:
    """Bytes (height, width, 3), resized and cropped, as (3, height, width)."""
    from PIL import Image

    whole = Image.fromarray(image).resize(tuple(about["size"]), about["filter"])
    return np.asarray(whole.crop(tuple(about["crop"]))).transpose(2, 0, 1)


def normalised(pixels: ndarray, about: dict[str, Any]) -> ndarray:
    step, black = (np.array(about[key], np.float32)[:, None, None] for key in ("step", "black"))
    return pixels * step + black
