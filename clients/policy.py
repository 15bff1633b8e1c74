"""What a deployed node's operator allows. The server has no say in it."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock
from numpy import ndarray

from fedsim.checks import real
from fedsim.clients.app import RefusedError
from fedsim.errors import InputError
from fedsim.mechanisms.base import Mechanism
from fedsim.mechanisms.registry import entry, mechanism
from fedsim.privacy.ledger import SLACK, Ledger
from fedsim.protocol import Refusal

_PARAMETERS = {"name", "epsilon", "k", "delta", "groups", "bits", "bias_probability"}


@dataclass(frozen=True)
class NodePolicy:
    mechanisms: tuple[str, ...]
    max_epsilon: float  # per report
    max_delta: float
    budget: float  # per user, over all runs
    delta_budget: float
    ledger: Path

    KEYS = ("mechanisms", "max-epsilon", "max-delta", "budget", "delta-budget", "ledger")

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "NodePolicy":
        required = ["mechanisms", "max-epsilon", "budget", "ledger"]
        required += ["delta-budget"] if config.get("max-delta") else []
        if missing := [key for key in required if key not in config]:
            raise InputError(f"Add {', '.join(missing)} to this node's --node-config.")
        names = tuple(name.strip() for name in str(config["mechanisms"]).split(","))
        for name in names:
            entry(name)
        ledger = Path(str(config["ledger"])).expanduser()
        if not ledger.is_absolute():
            raise InputError(
                f"ledger must be an absolute path, not {ledger}: a node that starts in another "
                "folder would forget what users have spent."
            )
        return cls(
            names,
            real("max-epsilon", config["max-epsilon"], 0, 1e300),
            real("max-delta", config.get("max-delta", 0), 0, 1),
            real("budget", config["budget"], 0, 1e300),
            real("delta-budget", config.get("delta-budget", 0), 0, 1),
            ledger,
        )

    def mechanism(self, asked: Mapping[str, Any], dim: int) -> Mechanism:
        """The built-in mechanism that the server describes, if it is allowed."""
        if extra := set(asked) - _PARAMETERS:
            raise RefusedError(Refusal.NOT_ALLOWED, f"The server may not set {sorted(extra)}.")
        if asked.get("name") not in self.mechanisms:
            raise RefusedError(
                Refusal.NOT_ALLOWED, f"{asked.get('name')!r} is not among {self.mechanisms}."
            )
        built = mechanism(**asked, dim=dim)
        if not built.private:
            raise RefusedError(Refusal.NOT_ALLOWED, f"{built.name} is not private.")
        if built.epsilon > self.max_epsilon or built.delta > self.max_delta:
            raise RefusedError(
                Refusal.NOT_ALLOWED,
                f"epsilon={built.epsilon:g} and delta={built.delta:g} exceed this node's "
                f"max-epsilon={self.max_epsilon:g} or max-delta={self.max_delta:g}.",
            )
        return built

    def spend(self, asked: ndarray, hosted: int, mechanism: Mechanism) -> ndarray:
        """Charge those of the `asked` users who can afford a report, on disk, and return them."""
        self.ledger.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(f"{self.ledger}.lock"):
            ledger = Ledger(hosted, self.ledger)
            able = ledger.affordable(asked, mechanism.epsilon, self.budget)
            able &= ledger.delta[asked] + mechanism.delta <= self.delta_budget * SLACK
            if not able.any():
                raise RefusedError(Refusal.BUDGET_SPENT, "Every user asked has spent the budget.")
            ledger.charge(asked[able], mechanism.epsilon, mechanism.delta)
        return asked[able]
