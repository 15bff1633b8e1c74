"""Everything between the data and the trained network."""

import logging
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray
from torch import Tensor

from fedsim.data.dataset import Dataset
from fedsim.data.rows import Rows
from fedsim.data.schema import Schema, Targets
from fedsim.data.source import Source
from fedsim.errors import InputError
from fedsim.limits import require_memory
from fedsim.models.catalogue import MODELS, Node, model_name
from fedsim.models.features.encoder import SHARED_OPTIONS, Encoder, Request, features_schema
from fedsim.models.features.reduction import Reduction
from fedsim.models.registry import open_encoder

FORMAT = 1

log = logging.getLogger(__name__)


def plan(
    node: Node,
    encoder: str | None,
    source: Source,
    targets: Targets,
    device: str = "cpu",
    pinned: dict[str, Any] | None = None,
) -> "Preparation":
    """Refuses bad names and pairs, and does no heavy work."""
    return Preparation(node, encoder, source, targets, device, pinned or {})


class Preparation:
    """Read the data with `source` and `for_encoder`; then `apply`, hold out, and `fit`."""

    def __init__(
        self,
        node: Node,
        encoder: str | None,
        source: Source,
        targets: Targets,
        device: str,
        pinned: dict[str, Any],
    ) -> None:
        name = model_name(node)
        entry = MODELS[name] if name else None
        # The keys of a user's own model are its arguments, whatever they are called.
        features = {} if node.get("_target_") else node.get("features") or {}
        if not isinstance(features, Mapping):
            raise InputError(f"model.features must hold keys, such as norm, not {features!r}.")
        self._settings = {
            "node": {key: node[key] for key in ("kind", "name", "given") if entry and key in node}
            | {"features": dict(features)},
            "encoder": encoder,
            "source": {
                key: getattr(source, key) for key in ("size", "length", "tokenizer", "reading")
            },
            "targets": targets,
        }
        if entry and encoder and (entry.inputs or entry.encoder not in (None, encoder)):
            raise InputError(
                f"model={name} reads its inputs in its own way, so it cannot follow "
                f"encoder={encoder}. Use model=linear, or leave out encoder."
            )
        encoder = encoder or (entry.encoder if entry else None)
        if encoder and targets == "tokens":
            raise InputError(
                "An encoder gives one vector for a whole example, so it cannot serve "
                "task=next_token. Leave out encoder, or use model=hf."
            )
        own = {key: value for key, value in features.items() if key not in SHARED_OPTIONS}
        request = Request(
            encoder or "",
            own,
            targets,
            source.size,
            source.length,
            source.tokenizer,
            device,
            pinned,
            source.reading,
        )
        self._encoder: Encoder | None = None
        if entry and entry.inputs:
            pinned = {"revision": node["revision"], **pinned} if node.get("revision") else pinned
            request = replace(request, name=node.get("name") or "", pinned=pinned)
            self._encoder = entry.inputs(request, bool(node.get("given")), node.get("pad"))
        elif encoder:
            self._encoder = open_encoder(request)
        else:
            request.only(())
        shared = {key: features[key] for key in SHARED_OPTIONS if features.get(key) is not None}
        self._reduction = Reduction(**{"whiten": (self._encoder or Encoder).whiten, **shared})
        if entry and entry.inputs and self._reduction.active:
            raise InputError(f"model={name} takes no model.features. Use encoder=NAME for them.")
        self._wants_floats = entry is not None and entry.inputs is None
        self._fitted: dict[str, Tensor] = {}
        self.source = self._encoder.source(source) if self._encoder else source
        self.for_encoder = bool(self._encoder and self._encoder.raw)
        self.notes: dict[str, Any] = {}

    def apply(self, dataset: Dataset) -> Dataset:
        """With inputs as the network takes them, but for what `fit` does. Uses the cache."""
        schema = dataset.schema
        texts = [dataset.text_train, dataset.text_test]
        if any(text is not None for text in texts):
            texts = [np.empty(0, object) if text is None else text for text in texts]
        if self._encoder:
            self._encoder.check(schema, dataset.x_test, texts[1])
        train = self._encoded(schema, dataset.x_train, texts[0], keep=True)
        test = self._encoded(schema, dataset.x_test, texts[1], keep=True)
        if train is dataset.x_train and test is dataset.x_test:
            return dataset
        if self._encoder:
            schema = self._encoder.described(schema, train if len(train) else test)
        elif self._reduction.rescales:
            schema = features_schema(schema, train if len(train) else test)
        changes: dict[str, Any] = {"x_train": train, "x_test": test, "described": schema}
        return replace(dataset, text_train=None, text_test=None, **changes)

    def fit(self, dataset: Dataset, earlier: Mapping[str, Tensor] | None = None) -> Dataset:
        """Fit what needs public data to a part of the test inputs, which is then not scored.

        `earlier` holds the tensors of `state` after the same fit, and saves repeating it.
        """
        if self._reduction.pca is None:
            return dataset
        public, scored = self._reduction.split(len(dataset.y_test))
        self._fitted = dict(earlier or {}) or self._reduction.fit(dataset.x_test[public])
        self.notes["public_data"] = (
            f"{len(public):,} of the {len(dataset.y_test):,} held-out examples, without their "
            f"labels, served as public data to shape the features. The scores are of the other "
            f"{len(scored):,}."
        )
        log.info("%s", self.notes["public_data"])
        train, test = (
            self._reduction.project(x, self._fitted)
            for x in (dataset.x_train, dataset.x_test[scored])
        )
        return replace(
            dataset,
            x_train=train,
            x_test=test,
            y_test=dataset.y_test[scored],
            described=features_schema(dataset.schema, test),
        )

    def transform(self, schema: Schema, x: Rows, text: ndarray | None = None) -> ndarray:
        """New examples, which `schema` describes, as the trained network takes them."""
        if self._encoder:
            self._encoder.check(schema, x, text)
        return self.prepared(schema, x, text, keep=False)[:]

    def prepared(self, schema: Schema, x: Rows, text: ndarray | None, *, keep: bool) -> Rows:
        """The same for users' examples, whose values refuse nothing. `keep` allows the cache."""
        x = self._encoded(schema, x, text, keep=keep)
        return self._reduction.project(x, self._fitted) if self._fitted else x

    def identity(self) -> dict[str, Any]:
        """The name, revision and digest of the pretrained files, if there are any."""
        return self._encoder.identity() if self._encoder else {}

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

    def _encoded(self, schema: Schema, x: Rows, text: ndarray | None, *, keep: bool) -> Rows:
        if self._encoder:
            x = self._encoder.encode(schema, x, text, keep=keep)
        elif schema.tokens is not None:
            if self._reduction.active:
                raise InputError("model.features cannot act on tokens. Leave it out.")
        elif self._wants_floats and x.dtype.kind != "f":
            require_memory(4 * math.prod(x.shape), "The data set", "Use less data.")
            x = x[:].astype(np.float32)  # whole numbers that are not tokens are counts
        if self._reduction.rescales:
            return self._reduction.rescale(x, in_place=self._encoder is not None)
        return x
