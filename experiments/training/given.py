"""What a caller hands over beside the settings."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Given:
    """`instantiate` builds a config node that has a `_target_`. The rest is `fedsim.train`'s."""

    instantiate: Callable[..., Any]
    model: Any = None
    train: Any = None
    test: Any = None
    user_ids: Any = None
    task: Any = None
    loss: Any = None
    metrics: Any = None
    raw_labels: bool = False  # an own loss with labels that are no classes

    @property
    def has_objects(self) -> bool:
        objects = (self.model, self.train, self.user_ids, self.task, self.loss, self.metrics)
        return any(value is not None for value in objects)
