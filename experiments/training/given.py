"""What a caller hands over beside the settings."""

from collections.abc import Callable
from dataclasses import dataclass, field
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
    hooks: dict[str, Any] = field(default_factory=dict)  # by their keys, and an own `mechanism`

    @property
    def code(self) -> dict[str, Any]:
        """The objects that are not data."""
        found = {name: getattr(self, name) for name in ("model", "task", "loss", "metrics")}
        return {name: value for name, value in found.items() if value is not None} | self.hooks

    @property
    def has_objects(self) -> bool:
        return self.train is not None or self.user_ids is not None or bool(self.code)
