"""Pretrained models of images, from transformers or timm."""

import hashlib
import inspect
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from PIL import Image
from torch import Tensor

from fedsim.data.rows import Rows
from fedsim.data.schema import Schema
from fedsim.errors import InputError
from fedsim.models.hf.hub import Pretrained, quiet, require_extra

_PIXELS_PER_BATCH = 16 * 128 * 128
_PIXELS_PER_READ = 2**20
_CLASS_TOKEN = re.compile(r"(cls|class)_(token|embedding)")

Preprocess = Callable[[ndarray], Tensor]  # uint8 (n, height, width, 3) to a network's input
_Loaded = tuple[Preprocess, Callable[[Tensor], Tensor]]


class Pixels:
    """Images as 8-bit RGB, (n, height, width, 3), however the data set has standardised them."""

    unit = "images"

    def __init__(self, schema: Schema, x: Rows) -> None:
        shape = tuple(schema.shape)
        if len(shape) not in (2, 3) or shape[:-2] not in ((), (1,), (3,)) or schema.tokens:
            raise InputError(
                "A pretrained model needs text, or images as (1 or 3 channels, height, width), "
                f"but an example has shape {shape}. For a table, name the column in data.text."
            )
        self._schema, self._x = schema, x
        self._step = max(1, _PIXELS_PER_READ // (shape[-2] * shape[-1]))

    def _levels(self, rows: slice | ndarray) -> ndarray:
        x = self._x[rows]
        mean, deviation = (
            np.array(values, np.float32).reshape(-1, 1, 1)
            for values in (self._schema.mean or [0], self._schema.deviation or [1])
        )
        with np.errstate(over="ignore", invalid="ignore"):
            levels = (x[:, None] if x.ndim == 3 else x) * deviation + mean
            return levels * 255 if x.dtype.kind == "f" else levels

    def _parts(self) -> Iterator[slice]:
        return (slice(start, start + self._step) for start in range(0, len(self._x), self._step))

    def check(self) -> None:
        for levels in map(self._levels, self._parts()):
            if not -3 <= levels.min() <= levels.max() <= 258:
                raise InputError(
                    "A pretrained model needs pixels from 0 to 1, or uint8, and these run from "
                    f"{levels.min() / 255:.3g} to {levels.max() / 255:.3g}. Leave out your own "
                    "normalisation: the model applies its own."
                )

    def __getitem__(self, rows: slice | ndarray) -> ndarray:
        pixels = np.nan_to_num(self._levels(rows)).clip(0, 255).round().astype(np.uint8)
        pixels = pixels.transpose(0, 2, 3, 1)
        return np.ascontiguousarray(np.broadcast_to(pixels, (*pixels.shape[:3], 3)))

    def digests(self) -> list[bytes]:
        return [
            hashlib.sha256(repr(image.shape).encode() + image.tobytes()).digest()
            for part in self._parts()
            for image in self[part]
        ]

    def blank(self) -> "Pixels":
        shape = self._schema.shape
        return Pixels(Schema("", shape, 0), np.zeros((1, *shape), np.float32))


class ImageNetwork:
    """With the model's own preprocessing and pooling. A `size` resizes the whole image to it."""

    def __init__(self, files: Pretrained, size: int | None, device: str, reading: int) -> None:
        config = files.json("config.json")
        timm = "architecture" in config and "pretrained_cfg" in config
        load = _from_timm if timm else partial(_from_hf, reading=reading)
        self._device = device
        with files.loading("encode images" + (f" at data.size={size}" if size else "")):
            self._preprocess, self._forward = load(files, size, device)
            sample = self._preprocess(np.zeros((1, 32, 32, 3), np.uint8))
            with torch.inference_mode():
                self._forward(sample.to(device))
        self._batch = max(1, min(32, 3 * _PIXELS_PER_BATCH // sample.numel()))

    def batches(self, images: Pixels, rows: ndarray) -> Iterator[tuple[ndarray, int]]:
        for start in range(0, len(rows), self._batch):
            yield rows[start : start + self._batch], self._batch

    def __call__(self, images: ndarray) -> Tensor:
        inputs = self._preprocess(images).to(self._device, memory_format=torch.channels_last)
        return self._forward(inputs).flatten(1)


def hf_preprocess(files: Pretrained, size: int | None) -> Preprocess:
    if files.json("preprocessor_config.json") is None and not files.json("processor_config.json"):
        raise InputError(
            f"{files.said} has no preprocessor_config.json, so it cannot read images. Choose a "
            "model of images, such as facebook/dinov2-small, or save its image processor beside it."
        )
    from transformers import AutoImageProcessor

    with quiet():
        processor = AutoImageProcessor.from_pretrained(files.folder, trust_remote_code=False)
    options = {"do_resize": False, "do_center_crop": False} if size else {}

    def preprocess(images: ndarray) -> Tensor:
        pictures = [Image.fromarray(image) for image in images]
        if size:
            method = Image.Resampling(getattr(processor, "resample", None) or 2)
            pictures = [picture.resize((size, size), method) for picture in pictures]
        return processor(images=pictures, return_tensors="pt", **options)["pixel_values"]

    return preprocess


def any_size(function: Callable[..., Any]) -> dict[str, bool]:
    """The argument with which a vision transformer takes another resolution, if it has one."""
    key = "interpolate_pos_encoding"
    return {key: True} if key in inspect.signature(function).parameters else {}


def _from_hf(files: Pretrained, size: int | None, device: str, reading: int) -> _Loaded:
    preprocess = hf_preprocess(files, size)
    from transformers import AutoModel

    model, new = files.load_encoder(AutoModel)
    pools = not any("pooler" in key for key in new)  # else it would be random
    # Runs of reading 1 were trained on the first token, even where that is a patch.
    first = reading == 1 or any(_CLASS_TOKEN.search(name) for name in model.state_dict())
    model = model.eval().to(device)
    run = getattr(model, "get_image_features", model.forward)  # of a model of images and text
    options = any_size(run) if size else {}
    if masks := "noise" in inspect.signature(run).parameters:  # ViT-MAE, which does so in eval too
        model.config.mask_ratio = 0.0

    def forward(pixels: Tensor) -> Tensor:
        order = {"noise": _patches_in_order(pixels, model.config.patch_size)} if masks else {}
        output = run(pixel_values=pixels, **options, **order)
        if isinstance(output, Tensor):
            return output
        if pools and output.get("pooler_output") is not None:
            return output.pooler_output
        hidden = output.last_hidden_state
        if hidden.ndim == 3:
            return hidden[:, 0] if first else hidden.mean(dim=1)
        return hidden.mean(dim=(2, 3))

    return preprocess, forward


def _patches_in_order(pixels: Tensor, patch: int) -> Tensor:
    count = (pixels.shape[2] // patch) * (pixels.shape[3] // patch)
    return torch.arange(count, device=pixels.device).float().expand(len(pixels), -1)


def _from_timm(files: Pretrained, size: int | None, device: str) -> _Loaded:
    require_extra(files.said, "timm")
    import timm

    if not (weights := files.folder / "model.safetensors").is_file():
        raise InputError(f"{files.said} lacks model.safetensors. Give its weights that name.")
    # Left to find the file, timm would hand it to torch.load.
    options = {"pretrained_cfg_overlay": {"source": "", "file": str(weights)}, "num_classes": 0}
    create = partial(timm.create_model, f"local-dir:{files.folder}", pretrained=True, **options)
    fixed = files.json("config.json")["pretrained_cfg"].get("fixed_input_size")
    model = create(img_size=size) if size and fixed else create()
    settings = timm.data.resolve_model_data_config(model)
    if size:
        channels = settings["input_size"][0]
        settings |= {"input_size": (channels, size, size), "crop_pct": 1.0, "crop_mode": "squash"}
    transform = timm.data.create_transform(**settings)

    def preprocess(images: ndarray) -> Tensor:
        return torch.stack([transform(Image.fromarray(image)) for image in images])

    return preprocess, model.eval().to(device, memory_format=torch.channels_last)
