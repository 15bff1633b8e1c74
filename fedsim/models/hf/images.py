"""Pretrained models of images, from transformers or timm."""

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

from fedsim.errors import InputError, require_extra
from fedsim.models.hf.examples import Pixels
from fedsim.models.hf.hub import Pretrained, quiet

_PIXELS_PER_BATCH = 16 * 128 * 128
_CLASS_TOKEN = re.compile(r"(cls|class)_(token|embedding)")

Preprocess = Callable[[ndarray], Tensor]  # uint8 (n, height, width, 3) to a network's input
_Loaded = tuple[Preprocess, Callable[[Tensor], Tensor]]


class ImageNetwork:
    """With the model's own preprocessing and pooling. A `size` resizes the whole image to it."""

    def __init__(self, files: Pretrained, size: int | None, device: str, reading: int) -> None:
        config = files.json("config.json")
        timm = "architecture" in config and "pretrained_cfg" in config
        load = _from_timm if timm else partial(_from_hf, reading=reading)
        self._device = device
        with files.loading("encode images" + (f" at data.size={size}" if size else "")):
            self.preprocess, self.forward = load(files, size, device)
            sample = self.preprocess(np.zeros((1, 32, 32, 3), np.uint8))
            with torch.inference_mode():
                self.forward(sample.to(device))
        self._batch = max(1, min(32, 3 * _PIXELS_PER_BATCH // sample.numel()))

    def batches(self, images: Pixels, rows: ndarray) -> Iterator[tuple[ndarray, int]]:
        for start in range(0, len(rows), self._batch):
            yield rows[start : start + self._batch], self._batch

    def __call__(self, images: ndarray) -> Tensor:
        inputs = self.preprocess(images).to(self._device, memory_format=torch.channels_last)
        return self.forward(inputs).flatten(1)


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
