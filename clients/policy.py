"""What a node's operator allows. The server has no say in it."""

import logging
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
from fedsim.mechanisms.factors import Layout
from fedsim.mechanisms.registry import entry, mechanism
from fedsim.mechanisms.shortcut import HaarShortcut
from fedsim.privacy.masks import is_public_key
from fedsim.privacy.node_ledger import Cost, NodeLedger
from fedsim.privacy.sending import Sender
from fedsim.privacy.trust.secure import MaskingSender
from fedsim.protocol import Refusal, RefusedError

_FORBIDDEN = {"dim", "layout", "max_cost", "shortcut", "_target_"}

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class NodePolicy:
    """The caps of one node. `ledger` is the absolute path of the file that keeps the count.

    `max_epsilon` and `max_delta` are for one report, and the budgets for one user over all runs.
    The other caps bound the work that a server can ask for, and so the timing that it can observe.

    With `key`, the path of a key from `fedsim keygen`, the node takes part in secure aggregation:
    among the `peers` whose public keys it lists, of whom `colluding` may side with the server.
    """

    #: The built-in mechanisms that the node will run. The controls and the shortcut never run. It
    #: is required for local privacy.
    mechanisms: tuple[str, ...] = ()
    #: The largest ε of one report. It is required with `mechanisms`.
    max_epsilon: float = 0.0
    #: The ε that each user may spend over all runs.
    budget: float
    #: The absolute path of the file that counts what users have spent.
    ledger: Path
    #: The largest δ of one report.
    max_delta: float = 0.0
    #: The δ that each user may spend over all runs. It is required with `max-delta` or `key`.
    delta_budget: float = 0.0
    #: The most local steps in a round.
    max_local_steps: int = 1000
    #: The most local epochs in a round.
    max_local_epochs: int = 50
    #: The most parameters of a built-in model that the server chooses.
    max_parameters: int = 20_000_000
    #: The most layers of such a model.
    max_layers: int = 200
    #: The file that `fedsim keygen` wrote. With it, the node takes part in secure aggregation.
    key: Path | None = None
    #: The public keys of the nodes with which it will aggregate. It is required with `key`.
    peers: tuple[str, ...] = ()
    #: How many of those nodes may side with the server.
    colluding: int = 1

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "mechanisms": _listed(self.mechanisms),
            "peers": tuple(peer.lower() for peer in _listed(self.peers)),
            "ledger": Path(self.ledger).expanduser(),
            "key": self.key and Path(self.key).expanduser().absolute(),
        }
        for field in fields(self):
            key, value = field.name.replace("_", "-"), getattr(self, field.name)
            if field.type is float:
                checked[field.name] = real(key, value, 0, 1 if "delta" in key else 1e300)
            elif field.type is int:
                checked[field.name] = whole(key, value, int(key != "colluding"))
        vars(self).update(checked)
        if not self.ledger.is_absolute():
            raise InputError(
                f"ledger must be an absolute path, not {self.ledger}: a node that starts in "
                "another folder would forget what users have spent."
            )
        if not self.key and (self.peers or not (self.mechanisms and self.max_epsilon)):
            raise InputError("Give mechanisms and max-epsilon, or key and peers, or all four.")
        if bad := [peer for peer in self.peers if not is_public_key(peer)]:
            raise InputError(f"peers has {bad[0]!r}. List what fedsim keygen printed for each.")
        if self.key and not (self.peers and self.delta_budget):
            raise InputError("With key, give peers, and a delta-budget above 0, such as 1e-5.")

    @classmethod
    def config_keys(cls) -> dict[str, str]:
        return {field.name.replace("_", "-"): field.name for field in fields(cls)}

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "NodePolicy":
        """The policy in a SuperNode's `--node-config`, where names have hyphens."""
        required = ["peers"] if "key" in config else ["mechanisms", "max-epsilon"]
        required += ["budget", "ledger"]
        required += ["delta-budget"] if config.get("max-delta") or "key" in config else []
        if missing := [key for key in required if key not in config]:
            raise InputError(f"Add {', '.join(missing)} to this node's --node-config.")
        return cls(**{name: config[k] for k, name in cls.config_keys().items() if k in config})

    def mechanism(
        self, asked: Mapping[str, Any], dim: int, layout: Layout | None = None
    ) -> Mechanism:
        """The built-in mechanism that a server describes, if it is allowed."""
        self.allow_description(asked)
        built = mechanism(**asked, dim=dim, layout=layout)
        return built if self._masks(asked) else self.allow(built)

    def allow_description(self, asked: Mapping[str, Any]) -> None:
        for name in self.mechanisms:
            entry(name)
        if extra := set(asked) & _FORBIDDEN:
            raise RefusedError(f"The server may not set {sorted(extra)}.")
        if not self._masks(asked):
            self._allow_name(asked.get("name"))

    def _masks(self, asked: Mapping[str, Any]) -> bool:
        """Clipped updates may go into a masked sum. `check` refuses any other request for them."""
        return self.key is not None and asked.get("name") == "clip_only"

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

    def check(self, ledger: NodeLedger, message: Message, request: TrainRequest) -> None:
        """Refuse now what `charge` would refuse, before slow work."""
        _require_current(ledger, message, request)
        if isinstance(sender := request.sender, MaskingSender):
            self._rho(sender)
        else:
            _somebody(ledger.quote(request.places, *self._terms(sender))[0])

    def charge(self, ledger: NodeLedger, message: Message, request: TrainRequest) -> TrainRequest:
        """The request for those of its users who can afford it. They have paid, on disk."""
        _require_current(ledger, message, request)
        if not isinstance(sender := request.sender, MaskingSender):
            able = _somebody(ledger.spend(request.places, *self._terms(sender)))
            return replace(request, places=able)
        rho, budget = self._rho(sender), (self.budget, self.delta_budget)
        # Reports with a δ of their own keep half of the budget for it.
        delta = self.delta_budget / (2 if self.max_delta else 1)
        assert self.key is not None
        try:
            able = ledger.spend_masked(request.places, rho, budget, delta, sender.context, self.key)
        except InputError as error:
            raise RefusedError(str(error)) from error
        if left := len(request.places) - len(able):
            log.warning("%d users cannot afford a round of ρ = %.3g, and are left out.", left, rho)
        return replace(request, places=able)

    def _rho(self, sender: MaskingSender) -> float:
        """What the round costs a user, by this node's own count, if its roster is allowed."""
        if sender.key is None:
            raise RefusedError("The server asks for trust=secure. Give this node key and peers.")
        roster = set(sender.encoding.roster)
        if sender.key.public not in roster:
            raise RefusedError("The server's roster lacks this node's key.")
        if strangers := roster - {sender.key.public, *self.peers}:
            raise RefusedError(f"The server's roster has {min(strangers)}, which is not in peers.")
        if len(roster) <= self.colluding:
            raise RefusedError(f"{len(roster)} nodes cannot withstand colluding={self.colluding}.")
        return sender.encoding.rho(sender.mechanism.dim, self.colluding)

    def _terms(self, sender: Sender) -> tuple[Cost, Cost]:
        """What a report costs, if it is allowed, and the budget."""
        if type(sender) is not Sender:
            raise RefusedError(f"Under trust={sender.round.trust} updates leave without noise.")
        built = self.allow(sender.mechanism)
        return (built.epsilon, built.delta), (self.budget, self.delta_budget)


def _listed(names: Any) -> tuple[str, ...]:
    """Flower's config has no lists, so text with commas stands for one."""
    parts = names.split(",") if isinstance(names, str) else names
    return tuple(filter(None, (str(name).strip() for name in parts)))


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
