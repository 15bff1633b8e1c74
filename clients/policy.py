"""What a node's operator allows. The server has no say in it."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from flwr.app import Message
from numpy import ndarray

from fedsim.checks import real, whole
from fedsim.clients.local import LocalTraining
from fedsim.clients.requests import TrainRequest
from fedsim.errors import InputError
from fedsim.mechanisms.base import Mechanism
from fedsim.mechanisms.registry import entry, mechanism
from fedsim.mechanisms.shortcut import HaarShortcut
from fedsim.privacy.node_ledger import NodeLedger
from fedsim.protocol import Refusal, RefusedError

_FORBIDDEN = {"dim", "layout", "max_cost", "shortcut", "_target_"}


@dataclass(frozen=True, kw_only=True)
class NodePolicy:
    """The caps of one node. `ledger` is the absolute path of the file that keeps the count.

    `max_epsilon` and `max_delta` are for one report, and the budgets for one user over all runs.
    The last four bound the work that a server can ask for, and so the timing that it can observe.
    """

    mechanisms: tuple[str, ...]
    max_epsilon: float
    budget: float
    ledger: Path
    max_delta: float = 0.0
    delta_budget: float = 0.0
    max_local_steps: int = 1000
    max_local_epochs: int = 50
    max_parameters: int = 20_000_000
    max_layers: int = 200

    def __post_init__(self) -> None:
        names = self.mechanisms.split(",") if isinstance(self.mechanisms, str) else self.mechanisms
        checked: dict[str, Any] = {
            "mechanisms": tuple(str(name).strip() for name in names),
            "ledger": Path(self.ledger).expanduser(),
        }
        for field in fields(self):
            key, value = field.name.replace("_", "-"), getattr(self, field.name)
            if field.type is float:
                checked[field.name] = real(key, value, 0, 1 if "delta" in key else 1e300)
            elif field.type is int:
                checked[field.name] = whole(key, value, 1)
        vars(self).update(checked)
        if not self.ledger.is_absolute():
            raise InputError(
                f"ledger must be an absolute path, not {self.ledger}: a node that starts in "
                "another folder would forget what users have spent."
            )

    @classmethod
    def config_keys(cls) -> dict[str, str]:
        return {field.name.replace("_", "-"): field.name for field in fields(cls)}

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "NodePolicy":
        """The policy in a SuperNode's `--node-config`, where names have hyphens."""
        required = ["mechanisms", "max-epsilon", "budget", "ledger"]
        required += ["delta-budget"] if config.get("max-delta") else []
        if missing := [key for key in required if key not in config]:
            raise InputError(f"Add {', '.join(missing)} to this node's --node-config.")
        return cls(**{name: config[k] for k, name in cls.config_keys().items() if k in config})

    def mechanism(self, asked: Mapping[str, Any], dim: int) -> Mechanism:
        """The built-in mechanism that a server describes, if it is allowed."""
        self.allow_description(asked)
        return self.allow(mechanism(**asked, dim=dim))

    def allow_description(self, asked: Mapping[str, Any]) -> None:
        for name in self.mechanisms:
            entry(name)
        if extra := set(asked) & _FORBIDDEN:
            raise RefusedError(f"The server may not set {sorted(extra)}.")
        self._allow_name(asked.get("name"))

    def _allow_name(self, name: object) -> None:
        if name not in self.mechanisms:
            raise RefusedError(f"{name!r} is not among this node's mechanisms {self.mechanisms}.")

    def allow(self, built: Mechanism) -> Mechanism:
        self._allow_name(built.name)
        if not built.private or isinstance(built, HaarShortcut):
            raise RefusedError(f"{built.name} is a control or a shortcut, and is not private.")
        _cap("epsilon", built.epsilon, "max-epsilon", self.max_epsilon)
        _cap("delta", built.delta, "max-delta", self.max_delta)
        return built

    def local(self, asked: Mapping[str, Any]) -> LocalTraining:
        """The local training that a server describes, if it is allowed."""
        local = LocalTraining(**asked)
        _cap("local.steps", local.steps or 1, "max-local-steps", self.max_local_steps)
        _cap("local.epochs", local.epochs or 1, "max-local-epochs", self.max_local_epochs)
        return local

    def allow_model(self, parameters: int, layers: int) -> None:
        _cap("parameters", parameters, "max-parameters", self.max_parameters)
        _cap("layers", layers, "max-layers", self.max_layers)

    def check(
        self, ledger: NodeLedger, message: Message, request: TrainRequest, built: Mechanism
    ) -> None:
        """Refuse now what `charge` would refuse, before slow work."""
        self.allow(built)
        _require_current(ledger, message, request)
        able, _ = ledger.quote(request.places, *self._terms(built))
        _somebody(able)

    def charge(
        self, ledger: NodeLedger, message: Message, request: TrainRequest, built: Mechanism
    ) -> TrainRequest:
        """The request for those of its users who can afford a report. They have paid, on disk."""
        _require_current(ledger, message, request)
        return replace(request, places=_somebody(ledger.spend(request.places, *self._terms(built))))

    def _terms(self, built: Mechanism) -> tuple[tuple[float, float], tuple[float, float]]:
        return (built.epsilon, built.delta), (self.budget, self.delta_budget)


def _require_current(ledger: NodeLedger, message: Message, request: TrainRequest) -> None:
    if request.name not in ("", ledger.name):
        raise RefusedError(
            "This node's users have changed since the run began, so the server would count "
            "the wrong ones. Restore them, or wait for the next run.",
            Refusal.USERS_CHANGED,
        )
    if (late := time.time() - message.metadata.created_at - message.metadata.ttl) > 0:
        raise RefusedError(
            f"The server stopped waiting for this reply {late:.0f} s ago. If that is always "
            "so, check both clocks, and raise engine.timeout.",
            Refusal.EXPIRED,
        )


def _somebody(able: ndarray) -> ndarray:
    if not len(able):
        raise RefusedError("Every user asked has spent the budget.", Refusal.BUDGET_SPENT)
    return able


def _cap(what: str, asked: float, key: str, most: float) -> None:
    if asked > most:
        raise RefusedError(
            f"The server asks for {what}={asked:g}, above this node's {key}={most:g}."
        )
