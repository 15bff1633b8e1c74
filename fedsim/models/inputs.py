"""Everything between the data and the trained network."""

import logging
import math
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
from numpy import ndarray
from torch import Tensor

from fedsim.checks import one_of
from fedsim.data.dataset import Dataset
from fedsim.data.rows import Rows
from fedsim.data.schema import Schema, Targets
from fedsim.data.source import Source
from fedsim.errors import InputError
from fedsim.limits import require_memory
from fedsim.models.catalogue import ENCODERS, MODELS, Node, model_name
from fedsim.models.features.encoder import Encoder, features_schema
from fedsim.models.features.reduction import Reduction
from fedsim.models.hf.encoder import PretrainedEncoder
from fedsim.models.hf.inputs import ModelInputs

FORMAT = 1

_SHARED = [field.name for field in fields(Reduction)]  # of `model.features`, for any inputs
_STORED = ("size", "length", "tokenizer", "reading")  # of `data`

log = logging.getLogger(__name__)


class Preparation:
    """Read the data with `source` and `for_encoder`; then `apply`, hold out, and `fit`.

    Making one refuses bad names and pairs, and encodes nothing.
    """

    def __init__(
        self,
        node: Node,
        encoder: str | None,
        source: Source,
        targets: Targets,
        device: str = "cpu",
        pinned: dict[str, Any] | None = None,
    ) -> None:
        name = model_name(node)
        implied, hf = MODELS[name].encoder if name else None, name == "hf"
        # The keys of a user's own model are its arguments, whatever they are called.
        features = {} if node.get("_target_") else node.get("features") or {}
        if not isinstance(features, Mapping):
            raise InputError(f"model.features must hold keys, such as norm, not {features!r}.")
        self._settings = {
            "node": {key: node[key] for key in ("kind", "name", "given") if name and key in node}
            | {"features": dict(features)},
            "encoder": encoder,
            "source": {key: getattr(source, key) for key in _STORED},
            "targets": targets,
        }
        if encoder and (hf or implied not in (None, encoder)):
            raise InputError(
                f"model={name} reads its inputs in its own way, so it cannot follow "
                f"encoder={encoder}. Use model=linear, or leave out encoder."
            )
        if (encoder := encoder or implied) and targets == "tokens":
            raise InputError(
                "An encoder gives one vector for a whole example, so it cannot serve "
                "task=next_token. Leave out encoder, or use model=hf."
            )
        kind = ENCODERS.get(encoder, PretrainedEncoder) if encoder else Encoder
        for key in features:
            one_of("feature option", key, [*kind.takes, *_SHARED])
        shared = {key: features[key] for key in _SHARED if features.get(key) is not None}
        self._reduction = Reduction(**{"whiten": kind.whiten, **shared})
        if hf and self._reduction.active:
            raise InputError("model=hf takes no model.features. Use encoder=NAME for them.")
        own = {key: features[key] for key in kind.takes if key in features}
        self.encoder = (
            ModelInputs(node, targets, source, pinned or {})
            if hf
            else kind(encoder or "", own, source, device, pinned or {})
        )
        self._encodes, self._wants_floats = bool(encoder), bool(name) and not (hf or encoder)
        self._fitted: dict[str, Tensor] = {}
        self.source, self.for_encoder = self.encoder.reading(), self.encoder.raw
        self.identity = self.encoder.identity
        self.notes: dict[str, Any] = {}

    def apply(self, dataset: Dataset) -> Dataset:
        """With inputs as the network takes them, but for what `fit` does. Uses the cache."""
        schema = dataset.schema
        texts = [dataset.text_train, dataset.text_test]
        if any(text is not None for text in texts):
            texts = [np.empty(0, object) if text is None else text for text in texts]
        self.encoder.check(schema, dataset.x_test, texts[1])
        train = self.encoded(schema, dataset.x_train, texts[0], keep=True)
        test = self.encoded(schema, dataset.x_test, texts[1], keep=True)
        if train is dataset.x_train and test is dataset.x_test:
            return dataset
        schema = self.encoder.described(schema, train if len(train) else test)
        changes: dict[str, Any] = {"x_train": train, "x_test": test, "described": schema}
        return replace(dataset, text_train=None, text_test=None, **changes)

    def fit(self, dataset: Dataset, earlier: Mapping[str, Tensor] | None = None) -> Dataset:
        """Shape the features. Test inputs that serve as public data for that are not scored.

        `earlier` holds the tensors of `state` after the same fit, and saves repeating it.
        """
        if not self._reduction.active:
            return dataset
        if dataset.schema.tokens is not None:
            raise InputError("model.features cannot act on tokens. Leave it out.")
        x, y = dataset.x_test, dataset.y_test
        if self._reduction.pca is not None:
            public, scored = self._reduction.split(len(y))
            self._fitted = dict(earlier or {}) or self._reduction.fit(x[public])
            self.notes["public_data"] = (
                f"{len(public):,} of the {len(y):,} held-out examples, without their labels, "
                f"served as public data to shape the features. The scores are of the other "
                f"{len(scored):,}."
            )
            log.info("%s", self.notes["public_data"])
            dataset, x = dataset.scored_on(scored), x[scored]
        train, test = self._reduced(dataset.x_train), self._reduced(x)
        schema = features_schema(dataset.schema, test)
        return replace(dataset, x_train=train, x_test=test, described=schema)

    def transform(self, schema: Schema, x: Rows, text: ndarray | None = None) -> ndarray:
        """New examples, which `schema` describes, as the trained network takes them."""
        self.encoder.check(schema, x, text)
        return self.prepared(schema, x, text, keep=False)[:]

    def prepared(self, schema: Schema, x: Rows, text: ndarray | None, *, keep: bool) -> Rows:
        """The same for users' examples, whose values refuse nothing. `keep` allows the cache."""
        return self._reduced(self.encoded(schema, x, text, keep=keep))

    def reduce(self, encoded: Tensor) -> Tensor:
        """What follows `encoded`, in operations that can be traced."""
        return self._reduction.traceable(encoded, self._fitted)

    def pin(self, node: Node) -> Node:
        """`node`, so that it builds the model from the files that this reads."""
        revision = node.get("kind") == "hf" and self.identity().get("revision")
        return {**node, "revision": revision} if revision else node

    def state(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        return {"format": FORMAT, **self._settings, "identity": self.identity()}, dict(self._fitted)

    @classmethod
    def restore(cls, state: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> "Preparation":
        """Refuses an encoder whose files are no longer those of the run."""
        if state.get("format") != FORMAT:
            raise InputError(
                f"This run's inputs are described in format {state.get('format')!r}, and this "
                f"fedsim reads format {FORMAT}. Upgrade fedsim."
            )
        source, identity = Source(**{"reading": 1, **state["source"]}), state["identity"]
        restored = cls(state["node"], state["encoder"], source, state["targets"], "cpu", identity)
        if not tensors.keys() >= set(names := restored._reduction.fitted):
            raise InputError("This run's saved whitening is missing. Copy the whole folder.")
        restored._fitted = {name: tensors[name] for name in names}
        return restored

    def encoded(self, schema: Schema, x: Rows, text: ndarray | None, *, keep: bool) -> Rows:
        if self._wants_floats and schema.tokens is None and x.dtype.kind != "f":
            require_memory(4 * math.prod(x.shape), "The data set", "Use less data.")
            return x[:].astype(np.float32)  # whole numbers that are not tokens are counts
        return self.encoder.encode(schema, x, text, keep=keep)

    def _reduced(self, x: Rows) -> Rows:
        return self._reduction.apply(x, self._fitted, in_place=self._encodes)
