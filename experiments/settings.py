"""The keys of the commands, with their types and defaults.

A new key is one field here. Its default must be what runs did before it existed, since a stored run
that lacks a key takes the default.
"""

import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from fedsim.data.source import CsvOptions, Source

AUTO = "auto"
BUILT_IN = "fedsim.mechanism"  # the `_target_` of fedsim's own mechanisms
HOOKS = ("update", "combine", "step", "attack")  # keys that name a function of the user's own


@dataclass
class MechanismConfig:
    mechanism: dict[str, Any] = field(default_factory=dict)
    epsilon: float | None = 10.0  # None where another key sets the noise
    k: int | str = 1000
    delta: float = 1e-5
    seed: int | None = 0
    groups: int = 1
    bits: int = 32
    bias_probability: float = 1e-6
    max_cost: float = 4e9
    shortcut: bool = False
    blocks: int = 1
    biases: bool = True


@dataclass
class TrustConfig(MechanismConfig):
    trust: str = "local"
    total_epsilon: float | None = None
    noise_multiplier: float | None = None
    noise_cohort: int | None = None
    adjacency: str = "replace"
    sampling: str = "epochs"
    noise: str = "independent"
    hostile: float = 0.0
    secure_bits: int = 32
    colluding: int = 1
    nodes: int = 10


@dataclass
class PartitionConfig:
    name: str = "iid"
    alpha: float = 0.5
    shards: int = 2


@dataclass
class LocalConfig:
    steps: int | None = None
    epochs: int | None = None
    batch_size: int | None = None
    lr: float = 0.1
    prox: float = 0.0


@dataclass
class OptimizerConfig:
    name: str = "sgd"
    lr: Any = 0.1  # or auto
    momentum: float = 0.5
    schedule: str = "constant"
    average: float = 0.0


@dataclass
class EngineConfig:
    name: str = "local"
    address: str | None = None
    cpus: float | None = None
    gpus: float = 0.0
    timeout: float = 600.0


@dataclass
class TrainConfig(TrustConfig):
    data: Source = field(default_factory=Source)
    users: int | None = None
    partition: PartitionConfig = field(default_factory=PartitionConfig)
    task: dict[str, Any] = field(default_factory=lambda: {"name": "classification"})
    encoder: str | None = None
    model: dict[str, Any] = field(default_factory=dict)
    init: str | None = None
    epochs: Any = 10  # or auto
    max_epochs: int | None = None
    rounds: int | None = None
    cohort: Any = 600  # or auto
    clip: Any = 1.0  # or auto
    clip_quantile: float = 0.5
    dropout: float = 0.0
    budget: float | None = None
    local: LocalConfig = field(default_factory=LocalConfig)
    optimizer: OptimizerConfig = field(default_factory=OptimizerConfig)
    update: str | None = None
    combine: str | None = None
    step: str | None = None
    attack: str | None = None
    engine: EngineConfig = field(default_factory=EngineConfig)
    nodes: int = 1  # 10 under trust=secure
    device: str = "cpu"
    log: str | None = None
    resume: str | None = None


@dataclass
class PlanConfig(TrainConfig):
    dim: int | None = None
    error: float | None = None


@dataclass
class EstimateConfig(TrustConfig):
    messages: Any = 1  # or auto
    dim: int = 32768
    users: int = 50
    repeats: int = 30
    input: str | None = None
    clip: float = 1.0
    csv: CsvOptions = field(default_factory=CsvOptions)


@dataclass
class PrivacyConfig(TrustConfig):
    dim: int = 26010
    users: int = 60000
    epochs: int = 10
    rounds: int | None = None
    cohort: int = 600
    budget: float | None = None


@dataclass
class AuditConfig(TrustConfig):
    # Small, so that a million reports take seconds; and such that projection and padding happen.
    k: int | str = 16
    dim: int = 100
    cohort: int | None = None
    epochs: int | None = None
    samples: int = 400_000
    confidence: float = 0.999


SCHEMAS: dict[str, type] = {
    "train": TrainConfig,
    "estimate": EstimateConfig,
    "plan": PlanConfig,
    "privacy": PrivacyConfig,
    "audit": AuditConfig,
}


@dataclass(frozen=True)
class PythonObjects:
    """The arguments of `fedsim.train` that no key can hold. False if there are none."""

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

    def __bool__(self) -> bool:
        return self.train is not None or self.user_ids is not None or bool(self.code)


def flat(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings by their dotted keys, such as `optimizer.lr`."""
    found: dict[str, Any] = {}
    for key, value in settings.items():
        name = f"{prefix}{key}"
        found |= flat(value, f"{name}.") if isinstance(value, Mapping) else {name: value}
    return found


def defaults(command: str) -> dict[str, Any]:
    """By dotted key. The groups that take any key, such as `model`, have theirs in conf/."""
    return flat(asdict(SCHEMAS[command]()))


def literal(value: Any) -> Any:
    """`value` with its text kept from OmegaConf, which would expand `${...}` in it."""
    if isinstance(value, dict):
        return {key: literal(child) for key, child in value.items()}
    if isinstance(value, list):
        return list(map(literal, value))
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value
