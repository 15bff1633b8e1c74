"""Hugging Face models as the network that is trained, whole or through LoRA."""

import logging
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from fedsim.checks import whole
from fedsim.data.in_memory import is_a
from fedsim.data.schema import Schema
from fedsim.data.text.padding import PADDING, SEGMENT
from fedsim.errors import InputError, require_extra
from fedsim.files import folder_named
from fedsim.models.hf.hub import Pretrained, most_tokens
from fedsim.models.hf.images import any_size
from fedsim.models.networks.sequences import scores_each_place

ADAPTER_FOLDER = "adapter"

log = logging.getLogger(__name__)


class Scores(nn.Module):
    """A transformers or peft model as a map from one tensor to one tensor.

    Batch norm keeps its pretrained statistics, which would otherwise leak between users.
    """

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model = model
        core = _core(model)
        self._input = core.main_input_name
        self._causal = core.can_generate() and not core.config.is_encoder_decoder
        self._options: dict[str, Any] = any_size(core.forward)
        if self._causal:
            self._options["use_cache"] = False
        self._each_place = self._reads_padding = False
        training = model.training
        if self._input == "input_ids" and not self._causal:
            self.eval()._probe()
        self.train(training)

    def train(self, mode: bool = True) -> "Scores":
        super().train(mode)
        for module in self.modules():
            if isinstance(module, nn.modules.batchnorm._BatchNorm):
                module.eval()
        return self

    def forward(self, x: Tensor) -> Tensor:
        if self._input != "input_ids":
            return self.logits(**{self._input: x})
        if self._causal:  # whose padding is on the right, where no earlier place sees it
            return self.logits(input_ids=x.clamp(min=0) % SEGMENT)
        config, (inputs, lengths) = self.model.config, self.text_inputs(x)
        ids = inputs["input_ids"]
        groups = lengths * self._reads_padding
        if config.is_encoder_decoder and not self._each_place:
            # BART and T5 score a text at its last end token, and want as many in each of a batch.
            lacking = ~(ids == config.eos_token_id).any(dim=1)
            ids[lacking, lengths[lacking] - 1] = config.eos_token_id
            groups = groups * (x.shape[1] + 1) + (ids == config.eos_token_id).sum(dim=1)
        if not inputs["token_type_ids"].any():
            del inputs["token_type_ids"]
        parts = []
        for group in groups.unique():
            rows = groups == group
            # The work then follows the length of the text, not the longest allowed.
            used = None if self._each_place else int(lengths[rows].max())
            parts.append(self.logits(**{key: v[rows, :used] for key, v in inputs.items()}))
        return torch.cat(parts)[groups.argsort(stable=True).argsort()]

    def text_inputs(self, x: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """What a tokenizer would give for these rows, and the length of each text."""
        padding = getattr(self.model.config, "pad_token_id", None)
        real = (x != PADDING) & (x != (PADDING if padding is None else padding))
        real[:, 0] = True
        inputs = {
            "input_ids": torch.where(x == PADDING, padding or 0, x % SEGMENT),
            "attention_mask": real.long(),
            "token_type_ids": (x // SEGMENT - 1).clamp(min=0),
        }
        return inputs, (real * torch.arange(1, x.shape[1] + 1, device=x.device)).amax(dim=1)

    @property
    def ignores_padding(self) -> bool:
        """Whether it scores whole texts, and the same however much padding follows them."""
        other = self._causal or self._each_place or self._reads_padding
        return self._input == "input_ids" and not other and not self.model.config.is_encoder_decoder

    def logits(self, **inputs: Tensor) -> Tensor:
        output = self.model(**inputs, **self._options, return_dict=True)
        if output.get("logits") is None:
            raise InputError(
                f"{type(_core(self.model)).__name__} gives no logits. Load it with a head, as "
                "AutoModelForSequenceClassification does, or use it as encoder=FOLDER."
            )
        return output.logits

    def _probe(self) -> None:
        """XLNet scores the last place, and FNet has no mask: such models get no padding."""
        x = torch.tensor([[4, 5, 6, *[PADDING] * 5], [4, 5, 6, 4, 5, 6, 4, 5]])
        x = torch.where(x < 0, x, x + SEGMENT).to(next(self.parameters()).device)
        # What fails here fails again in `check_model`, which says why.
        with suppress(Exception), torch.no_grad(), torch.random.fork_rng(devices=[]):
            alone, padded = self(x[:1])[0], self(x)[0]
            self._each_place = alone.ndim > 1
            self._reads_padding = not self._each_place and _differ(alone, padded, 1e-3)


def _differ(first: Tensor, second: Tensor, tolerance: float) -> bool:
    return bool((first - second).abs().max() > tolerance * first.abs().max())


def count(name: str | None = None, lora: int | None = None, revision: str | None = None) -> int:
    return Pretrained("model.name", name, {"revision": revision}).parameters()


def build(
    schema: Schema, /, name: str | None = None, lora: int | None = None, revision: str | None = None
) -> nn.Module:
    """The model with the head that the data needs. With `lora`, all but a new head is frozen."""
    files = Pretrained("model.name", name, {"revision": revision})
    if lora is not None:
        whole("model.lora", lora, 1, 1024)
        require_extra("model.lora", "peft")
    import transformers

    head: dict[str, Any] = {"num_labels": schema.outputs, "ignore_mismatched_sizes": True}
    if len(set(schema.labels)) == schema.outputs:
        head["id2label"] = dict(enumerate(schema.labels))
        head["label2id"] = {label: index for index, label in enumerate(schema.labels)}
    kind: Any
    if scores_each_place(schema):
        kind, task, head = transformers.AutoModelForCausalLM, "CAUSAL_LM", {}
    elif len(schema.shape) == 1:
        kind, task = transformers.AutoModelForSequenceClassification, "SEQ_CLS"
    else:
        kind, task = transformers.AutoModelForImageClassification, None
    with files.loading(f"be loaded by {kind.__name__}"):
        model, new = files.load(kind, **head)
    model.name_or_path = model.config.name_or_path = files.name
    if task:
        _check_tokens(model, schema, files.said)
    if task == "CAUSAL_LM":
        _check_causal(model, files.said)
    if task == "SEQ_CLS" and model.config.pad_token_id is None:
        model.config.pad_token_id = schema.details.get("padding")
    heads = [key for key, layer in model.named_children() if layer is not model.base_model]
    heads = [key for key in heads if list(getattr(model, key).parameters())]
    _tell_of(new, [] if task == "CAUSAL_LM" else [*heads, "pooler"], files.said)
    if lora is not None:
        # Text classifiers of reading 1 left the head to peft, and their stored names follow that.
        whole_head = task is None or (task == "SEQ_CLS" and "reading" in schema.details)
        with files.loading("take LoRA"):
            model = _with_lora(model, lora, task, new, heads[-1:] * whole_head)
    return Scores(model)


def _tell_of(new: set[str], heads: list[str], said: str) -> None:
    """A new head is expected. Any other weight that starts from random values is a warning."""
    layers = sorted({key.rpartition(".")[0] or key for key in new})
    if lost := [layer for layer in layers if not set(heads) & set(layer.split("."))]:
        log.warning(
            "%s lacks weights for %s (%d in all), which start from random values. Check that its "
            "config.json and its weights belong together.",
            *(said, ", ".join(lost[:5]), len(lost)),
        )
    elif layers:
        log.info("%s gets a new head, from random values: %s.", said, ", ".join(layers))


def _check_tokens(model: Any, schema: Schema, said: str) -> None:
    known = model.get_input_embeddings().num_embeddings
    if (schema.tokens or 0) > known:
        raise InputError(
            f"The data has {schema.tokens:,} kinds of token, and {said} knows {known:,}. Leave out "
            "data.tokenizer, so that the model's own is used."
        )
    if schema.shape[0] > (places := most_tokens(model)):
        raise InputError(f"{said} reads at most {places:,} tokens. Set data.length={places}.")


def _check_causal(model: Any, said: str) -> None:
    """transformers gives BERT a language-model head too, and it then sees the answers."""
    with torch.no_grad():
        first, second = model.eval()(input_ids=torch.tensor([[1, 2], [1, 3]])).logits[:, 0]
    if _differ(first, second, 1e-5):
        raise InputError(
            f"{said} sees later tokens, so it cannot learn to predict them. Choose a causal "
            "language model, such as distilbert/distilgpt2."
        )


def _with_lora(model: Any, rank: int, task: str | None, new: set[str], head: list[str]) -> Any:
    import peft

    # Layers that the checkpoint lacks are random, so they must train, and be in the adapter.
    trained = {key.rpartition(".")[0] for key in new} - {""}
    trained = {name for name in trained if name.partition(".")[0] not in head} | set(head)
    usual = peft.utils.TRANSFORMERS_MODELS_TO_LORA_TARGET_MODULES_MAPPING
    layers = None if model.config.model_type in usual else _plain_layers(model, trained)
    config = peft.LoraConfig(
        r=rank,
        lora_alpha=rank,
        task_type=task,
        target_modules=layers,
        modules_to_save=sorted(trained) or None,
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "fan_in_fan_out")  # which peft then sets itself
        return peft.get_peft_model(model, config)


def _plain_layers(model: Any, trained: set[str]) -> list[str]:
    body = set(model.base_model.modules())
    return [
        name
        for name, layer in model.named_modules()
        if layer in body and name not in trained
        if type(layer) is nn.Linear or (type(layer) is nn.Conv2d and layer.groups == 1)
    ]


def _core(model: Any) -> Any:
    return model.get_base_model() if is_a(model, "peft", "PeftModel") else model


def adapt(model: nn.Module) -> nn.Module:
    """A transformers or peft model in the form that fedsim trains. Any other as it is."""
    return Scores(model) if is_a(_core(model), "transformers", "PreTrainedModel") else model


def unwrap(model: nn.Module) -> nn.Module:
    return model.model if isinstance(model, Scores) else model


def node_for(model: nn.Module) -> dict[str, Any]:
    """The node from which `Preparation` finds a caller's model's tokenizer or image processor."""
    core = _core(unwrap(model))
    if not is_a(core, "transformers", "PreTrainedModel"):
        return {}
    name, padding = core.name_or_path or "", getattr(core.config, "pad_token_id", None)
    name = str(folder_named(name) or name)
    return {"kind": "hf", "name": name, "given": True, "pad_token_id": padding}


def save_extras(model: nn.Module, folder: Path) -> None:
    """Write a LoRA adapter, if the model has one, where `peft` can load it."""
    if is_a(inner := unwrap(model), "peft", "PeftModel"):
        # Left to decide on the embeddings, peft would ask the hub.
        save: Any = inner.save_pretrained
        save(str(folder / ADAPTER_FOLDER), safe_serialization=True, save_embedding_layers=False)
