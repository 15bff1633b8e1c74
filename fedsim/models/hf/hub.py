"""A pretrained model's files, from the Hugging Face hub or a folder: no pickle and no code."""

import hashlib
import logging
import math
import os
import re
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open

from fedsim.data.files import absolute
from fedsim.data.text.tokens import require_commit
from fedsim.errors import FedsimError, InputError, refusing, require_extra
from fedsim.files import folder_named, parse_json

# For every `from_pretrained` of a model. Kernels from the hub are remote code too.
SAFE: dict[str, Any] = {"use_safetensors": True, "trust_remote_code": False, "use_kernels": False}
SAFE["dtype"] = torch.float32

_PATTERNS = ["*.json", "*.txt", "*.model", "*.spm", "model*.safetensors"]
_EXPORTS = ["onnx/*", "openvino/*", "coreml/*", "*.fp16.*"]
_NAME = re.compile(r"\w[\w.-]*(/\w[\w.-]*)?")


class Pretrained:
    """The model that the config's `key` names. With `pinned`, exactly that of an earlier run."""

    def __init__(self, key: str, name: object, pinned: Mapping[str, Any] | None = None) -> None:
        self.said, self._pinned = f"{key}={name}", pinned or {}
        if not isinstance(name, str | os.PathLike) or not str(name):
            raise InputError(f"{key} must name a model on the Hugging Face hub, or a folder.")
        self.name = str(self._pinned.get("name", name))
        require_commit(self._pinned.get("revision"), self.said)
        require_extra(self.said, "huggingface_hub", "transformers")
        folder = folder_named(self.name)
        self.local = folder is not None
        if folder:
            self.name = str(folder.resolve())
        elif not _NAME.fullmatch(self.name) or os.path.lexists(self.name):
            raise InputError(
                f"{self.said}: {absolute(self.name)} is not a folder. Give the folder that "
                "holds config.json and model.safetensors, or a name on the hub, as in owner/model."
            )
        if "digest" in self._pinned and self.digest != self._pinned["digest"]:
            raise InputError(
                f"The files of {self.said} have changed from those that this run trains with, so "
                f"its results would be wrong. Put the run's own in {self.folder}, or train again."
            )

    def check(self) -> None:
        """Refuse a wrong name, at the cost of one small file."""
        if self.local or "digest" in self._pinned:
            _ = self.folder
        else:
            self._download(["config.json"])

    @cached_property
    def folder(self) -> Path:
        folder = Path(self.name)
        if not self.local:
            folder = self._download([*_PATTERNS, "*/model.safetensors"])
        if not any(folder.glob("model*.safetensors")) or not (folder / "config.json").is_file():
            raise InputError(
                f"{self.said} lacks config.json or model.safetensors, and pickled weights (.bin, "
                ".pt) are never loaded. Choose a model that has both, or save yours with "
                "save_pretrained(FOLDER); merge a LoRA adapter first."
            )
        return folder

    def json(self, name: str) -> Any:
        """The content of one of its files, or None if there is none."""
        path = self.folder / name
        with refusing(f"{path} cannot be read", "Fetch the model again."):
            return parse_json(path.read_bytes()) if path.exists() else None

    @cached_property
    def digest(self) -> str:
        """Of the weights, the configuration and the tokenizer, wherever they lie."""
        parts = {"", *(str(module.get("path", "")) for module in self.json("modules.json") or [])}
        files = {f for part in parts for kind in _PATTERNS for f in (self.folder / part).glob(kind)}
        total = hashlib.sha256()
        with self.loading():
            for path in sorted(file for file in files if not file.name.startswith(".")):
                with path.open("rb") as file:
                    total.update(os.fsencode(path.relative_to(self.folder).as_posix()))
                    total.update(hashlib.file_digest(file, "sha256").digest())
        return total.hexdigest()

    @property
    def revision(self) -> str | None:
        """The hub's commit."""
        return None if self.local else self.folder.name

    def identity(self) -> dict[str, Any]:
        return {"name": self.name, "revision": self.revision, "digest": self.digest}

    @property
    def has_tokenizer(self) -> bool:
        kinds = ("tokenizer*.json", "vocab.*", "*.model")
        return any(path for kind in kinds for path in self.folder.glob(kind))

    def load(self, kind: Any, part: str = "", **options: Any) -> tuple[Any, set[str]]:
        """A transformers model of the class `kind`, and the names of the weights that are new."""
        with quiet():
            model, found = kind.from_pretrained(
                self.folder / part, output_loading_info=True, **options, **SAFE
            )
        return model, {*found["missing_keys"], *(key for key, *_ in found["mismatched_keys"])}

    def load_encoder(self, kind: Any, part: str = "", **options: Any) -> tuple[Any, set[str]]:
        """Features use neither a mask token nor a new pooler. No other weight may be new."""
        model, new = self.load(kind, part, **options)
        if lost := sorted(key for key in new if "pooler" not in key and "mask_token" not in key):
            raise InputError(f"{self.said} lacks weights, such as {lost[0]}. Choose another model.")
        return model, new

    def parameters(self) -> int:
        total = 0
        with self.loading():
            for path in self.folder.glob("model*.safetensors"):
                with safe_open(path, "pt") as file:
                    names = file.keys()
                    total += sum(math.prod(file.get_slice(name).get_shape()) for name in names)
        return total

    @contextmanager
    def loading(self, purpose: str = "be loaded") -> Iterator[None]:
        """Turns a library's failure into one message."""
        try:
            yield
        except (FedsimError, MemoryError):
            raise
        except Exception as error:
            cause = " ".join(str(error).split()[:40])
            if "trust_remote_code" in str(error):
                cause = "it needs code of its own, which fedsim never runs"
            raise InputError(
                f"{self.said} cannot {purpose}: {cause.rstrip('.')}. Choose another model, or "
                "fetch this one again."
            ) from error

    def _download(self, patterns: list[str]) -> Path:
        from huggingface_hub import constants, snapshot_download, try_to_load_from_cache, utils

        if os.environ.get("HF_HUB_DISABLE_TELEMETRY", "1") == "1":  # it may have loaded earlier
            constants.HF_HUB_DISABLE_TELEMETRY = True
        try:
            held = isinstance(try_to_load_from_cache(self.name, "model.safetensors"), str)
            with utils.disable_progress_bars() if held or len(patterns) == 1 else nullcontext():
                folder = snapshot_download(
                    self.name,
                    revision=self._pinned.get("revision"),
                    allow_patterns=patterns,
                    ignore_patterns=_EXPORTS,
                    local_files_only=constants.HF_HUB_OFFLINE,
                )
        except Exception as error:
            raise InputError(f"{self.said} cannot be fetched: {_why(error)}") from error
        return Path(folder)


def most_tokens(model: Any) -> int:
    """In one text. RoBERTa and its kin number their places from after the padding's id."""
    for name, layer in model.named_modules():
        if name.endswith("position_embeddings") and getattr(layer, "padding_idx", None):
            return len(layer.weight) - layer.padding_idx - 1
    places = getattr(model.config, "max_position_embeddings", None) or 0
    return places if places > 0 else sys.maxsize


def _why(error: BaseException | None) -> str:
    while error is not None:
        if (status := getattr(getattr(error, "response", None), "status_code", 0)) // 100 == 4:
            return (
                f"it is not a folder, and the hub has no such model or refuses it (HTTP {status}). "
                "Check the spelling, as in facebook/dinov2-small or the built-in scattering; for "
                "a gated model run `hf auth login`."
            )
        error = error.__cause__
    return (
        "it is not a folder, it is not in the hub's cache, and the hub cannot be reached. Check "
        "the network and HF_HUB_OFFLINE, or download the model elsewhere and give its folder."
    )


@contextmanager
def quiet() -> Iterator[None]:
    """Without transformers' bars, and its tables of unused weights, which the callers judge."""
    from transformers.utils import logging as theirs

    level, bars = theirs.get_verbosity(), theirs.is_progress_bar_enabled()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Cannot (dis|en)able progress bars")
        theirs.set_verbosity(logging.ERROR)
        theirs.disable_progress_bar()
        try:
            yield
        finally:
            theirs.set_verbosity(level)
            if bars:
                theirs.enable_progress_bar()
