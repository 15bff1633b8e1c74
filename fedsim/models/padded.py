"""A Hugging Face text classifier as one fixed sequence of torch calls, which can be traced."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn

from fedsim.models.hf import Scores


class Padded(nn.Module):
    """`Scores` on the same weights, which masks a text's padding and does not cut it off."""

    def __init__(self, scores: Scores) -> None:
        super().__init__()
        self.scores = scores
        self._typed = getattr(scores.model.config, "type_vocab_size", 0) > 1

    def forward(self, x: Tensor) -> Tensor:
        inputs, _ = self.scores.text_inputs(x)
        if not self._typed:
            del inputs["token_type_ids"]
        with _AlwaysMasking():
            return self.scores.logits(**inputs)

    def lengths(self, x: Tensor) -> Tensor:
        """(n,): the places that `Scores` reads of each text. More than all, if only it can."""
        inputs, lengths = self.scores.text_inputs(x)
        if self._typed:
            return lengths
        return lengths.masked_fill(inputs["token_type_ids"].any(dim=1), x.shape[1] + 1)


def padded(model: nn.Module) -> Padded | None:
    return Padded(model) if isinstance(model, Scores) and model.ignores_padding else None


class _AlwaysMasking(torch.overrides.TorchFunctionMode):
    """transformers looks at a mask's values to see whether it may skip it. Here it never may."""

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        frame = inspect.currentframe()
        for _ in range(3):
            if (frame := frame and frame.f_back) and _asks_to_skip(frame.f_code.co_name):
                with torch._C.DisableTorchFunction():
                    return False if func is Tensor.__bool__ else func(*args, **(kwargs or {}))
        return func(*args, **(kwargs or {}))


def _asks_to_skip(function: str) -> bool:
    return function.startswith("_ignore_") and function.endswith("_mask_sdpa")
