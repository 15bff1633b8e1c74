"""Frozen encoders, by name."""

from collections.abc import Callable

from fedsim.models.features.encoder import Encoder, Request
from fedsim.models.features.wavelet_encoder import ScatteringEncoder
from fedsim.models.hf.encoder import PretrainedEncoder

# Any other name is a model on the Hugging Face hub, or a folder.
BUILT_IN_ENCODERS: dict[str, Callable[[Request], Encoder]] = {"scattering": ScatteringEncoder}


def open_encoder(request: Request) -> Encoder:
    return BUILT_IN_ENCODERS.get(request.name, PretrainedEncoder)(request)
