"""What every encoder offers."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

from numpy import ndarray

from fedsim.data.rows import Rows
from fedsim.data.schema import Schema
from fedsim.data.source import READING, Source
from fedsim.errors import unknown

SHARED_OPTIONS = (
    "norm",
    "pca",
    "whiten",
    "clusters",
    "public",
)  # of `model.features`, for any inputs


@dataclass(frozen=True)
class Request:
    """What a run asks of an encoder. Every field is plain JSON."""

    name: str
    options: dict[str, Any] = field(default_factory=dict)  # its own of `model.features`
    targets: str = "classes"
    size: int | None = None  # pixels a side
    length: int | None = None  # tokens in a text
    tokenizer: str | None = None
    device: str = "cpu"
    pinned: dict[str, Any] = field(default_factory=dict)  # the `identity` of an earlier run
    reading: int = READING

    def only(self, names: Collection[str]) -> None:
        for name in self.options.keys() - set(names):
            raise unknown("feature option", name, [*names, *SHARED_OPTIONS])


class Encoder(ABC):
    """A fixed map from one example to a network's input. Making one does no heavy work."""

    raw = False  # it wants text as text, and images no larger than they are
    whiten = 0.0  # the default of `model.features.whiten`: a trained model's distances are apt

    def __init__(self, request: Request) -> None:
        self.request = request

    def source(self, source: Source) -> Source:
        """The keys to read the data with."""
        return source

    def check(self, schema: Schema, x: Rows, text: ndarray | None) -> None:
        """Refuse examples by their values. Users' examples never come here."""
        return

    @abstractmethod
    def encode(self, schema: Schema, x: Rows, text: ndarray | None, *, keep: bool) -> Rows:
        """Row i depends on example i alone, and no value raises. `keep` allows the cache."""

    def described(self, schema: Schema, encoded: Rows) -> Schema:
        return features_schema(schema, encoded)

    def identity(self) -> dict[str, Any]:
        """JSON by which a later process knows that it has the same map."""
        return {}


def features_schema(schema: Schema, x: Rows) -> Schema:
    return replace(schema, shape=list(x.shape[1:]), tokens=None, mean=[], deviation=[])
