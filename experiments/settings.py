"""The keys of the commands, with their types, defaults and meanings.

A new key is one field here, below a `#:` comment that `--help` and the reference show. Its default
must be what runs did before it existed, since a stored run that lacks a key takes the default.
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
    #: The local randomizer that each user applies, by name. `nonprivate` is the baseline without
    #: privacy. `mechanism._target_=module.Class` names your own.
    mechanism: dict[str, Any] = field(default_factory=dict)
    #: The ε of one report, under local or shuffled trust. It adds up over a user's reports. It is
    #: null where `total_epsilon` or `noise_multiplier` sets the noise.
    epsilon: float | None = 10.0
    #: The dimension to which ProjUnit projects. `auto` takes the least whose predicted error is
    #: within 1% of `privunitg`'s, and does not project if there is none.
    k: int | str = 1000
    #: The δ of the total guarantee, and of each `gaussian` or `mvu` report (1e-100 to 0.5).
    delta: float = 1e-5
    #: Fixes every random draw, the noise included, so a seeded run protects nobody. `null` takes
    #: all randomness from the operating system.
    seed: int | None = 0
    #: How many transforms a round has, up to 1,024, where users share them. A report's seed picks
    #: one.
    groups: int = 1
    #: The bits of each value in a ProjUnit report: 32, or 16 or 8, which round at random after the
    #: noise.
    bits: int = 32
    #: For `fastprojunit_unbiased`, the chance that a projection is too long to complete. A smaller
    #: one costs error.
    bias_probability: float = 1e-6
    #: The most normal draws that one report may take. 10⁹ take one or two seconds.
    max_cost: float = 4e9
    #: Draws a rotation's decoded report from its exact distribution, and makes no real report. The
    #: result says so, and has no timings.
    shortcut: bool = False
    #: For `blockunit`, the number of equal blocks, up to 2²⁰. It must divide the dimension, and 1
    #: gives the distribution of `privunitg`.
    blocks: int = 1
    #: For `blockunit`, whether the vector ends in one bias for each block, as torch's `Linear`
    #: does.
    biases: bool = True


@dataclass
class TrustConfig(MechanismConfig):
    #: Who is trusted: `local` (nobody), `shuffle` (a shuffler), `secure` (secure aggregation among
    #: nodes) or `central` (the server).
    trust: str = "local"
    #: Each user's ε for the whole run, at `delta`. It sets the noise, so give neither `epsilon` nor
    #: `noise_multiplier` with it.
    total_epsilon: float | None = None
    #: Under `central` or `secure`, the standard deviation of the noise on the sum, divided by the
    #: clipping norm. 0 adds no noise and gives no guarantee.
    noise_multiplier: float | None = None
    #: Under `central`, a shortcut that scales the noise down to that of a cohort this large. The ε
    #: is then no guarantee for the simulated users.
    noise_cohort: int | None = None
    #: The neighbouring data sets: `replace` one user's data, or, under `central` or a simulated
    #: `secure`, `add_remove` one user.
    adjacency: str = "replace"
    #: `epochs` asks each user once an epoch. Under `central`, `poisson` samples users independently
    #: in each round, and counts the amplification.
    sampling: str = "epochs"
    #: `independent` in each round, or under `central` `blt`, which is correlated over rounds
    #: (DP-FTRL). In training, `auto` takes `blt` where it is better.
    noise: str = "independent"
    #: The share of users who are dishonest. A shuffler's ε counts only the others.
    hostile: float = 0.0
    #: Under `secure`, the bits of each masked value: 32, or 16, which costs more noise.
    secure_bits: int = 32
    #: Under `secure`, how many nodes may side with the server.
    colluding: int = 1
    #: Under `secure`, the number of nodes that share the noise.
    nodes: int = 10


@dataclass
class PartitionConfig:
    #: How examples are dealt to `users`: at random, or by label.
    name: str = "iid"
    #: For `dirichlet`, the concentration. A small one gives each user few classes.
    alpha: float = 0.5
    #: For `shards`, how many shards of examples, sorted by label, each user gets.
    shards: int = 2


@dataclass
class LocalConfig:
    #: A user's SGD steps in one round. Without this or `local.epochs`, a user takes one.
    steps: int | None = None
    #: A user's passes over their own examples in one round, in place of `local.steps`.
    epochs: int | None = None
    #: The examples in a local step. By default it takes all of the user's.
    batch_size: int | None = None
    #: The learning rate of local steps.
    lr: float = 0.1
    #: FedProx's μ, which pulls each local step back towards the server's model.
    prox: float = 0.0


@dataclass
class OptimizerConfig:
    #: The server's rule. `adam`, `yogi` and `adagrad` bring their own rate and momentum, and
    #: `adam_decay` is Adam on a linear schedule.
    name: str = "sgd"
    #: The server's learning rate. `auto` works it out from the noise.
    lr: Any = 0.1
    #: The momentum of SGD, or β₁ of the other rules.
    momentum: float = 0.5
    #: `constant`, or `linear` or `cosine`, which fall to zero over the planned rounds.
    schedule: str = "constant"
    #: The decay of a moving average of the weights, which is then scored and saved. 0 keeps the
    #: last weights.
    average: float = 0.0


@dataclass
class EngineConfig:
    #: Where simulated nodes run: in this process, or on Ray.
    name: str = "local"
    #: A Ray cluster to join, as `HOST:PORT` of its head. Without this or `$RAY_ADDRESS`, fedsim
    #: starts one on loopback.
    address: str | None = None
    #: Ray's CPUs for each node. By default each gets an even share.
    cpus: float | None = None
    #: Ray's GPUs for each node.
    gpus: float = 0.0
    #: The seconds to wait for a reply. In a deployment, a request expires then.
    timeout: float = 600.0


@dataclass
class TrainConfig(TrustConfig):
    data: Source = field(default_factory=Source)
    #: Deals the examples to this many made-up users. Otherwise the data names the users, or each
    #: example is one.
    users: int | None = None
    #: Trains on only this many of the real users, drawn by `seed`. A larger number adds to them.
    max_users: int | None = None
    partition: PartitionConfig = field(default_factory=PartitionConfig)
    #: The loss and the metrics, by name. `task._target_=module.Class` names your own.
    task: dict[str, Any] = field(default_factory=lambda: {"name": "classification"})
    #: Metrics to score after every epoch, and not only at the end, as `[auc,recall]`.
    metrics: Any = None
    #: `balanced` weighs each class inversely to its count in the test set, in loss and clip.
    class_weight: str | None = None
    #: A frozen encoder before the model: `scattering`, a name on the Hugging Face hub, or a folder.
    #: The model is then `linear`, unless you name another.
    encoder: str | None = None
    #: The model, by name. Tables, images and text have their own defaults.
    #: `model._target_=module.name` names your own.
    model: dict[str, Any] = field(default_factory=dict)
    #: A `model.safetensors` to start from.
    init: str | None = None
    #: Passes over the users, each of whom reports once in a pass. With `total_epsilon`, `auto`
    #: chooses them, and the cohort and optimiser too.
    epochs: Any = 10
    #: The most reports that `epochs=auto` may ask of a user.
    max_epochs: int | None = None
    #: Ends the run after this many rounds, if the epochs last longer.
    rounds: int | None = None
    #: The users in a round, or `auto`. Tables have 200 by default, and text has 100.
    cohort: Any = 600
    #: The clipping norm: the greatest Euclidean length of a user's whole update. `auto` follows a
    #: quantile of the norms, privately.
    clip: Any = 1.0
    #: The quantile that `clip=auto` follows.
    clip_quantile: float = 0.5
    #: The chance that a sampled user is away, and neither reports nor pays.
    dropout: float = 0.0
    #: Ends the run before a user's total ε would pass this. It leaves the noise as it is.
    budget: float | None = None
    local: LocalConfig = field(default_factory=LocalConfig)
    optimizer: OptimizerConfig = field(default_factory=OptimizerConfig)
    #: `module.function` of your own that computes a user's update.
    update: str | None = None
    #: `module.function` of your own that replaces the mean of a round's reports.
    combine: str | None = None
    #: `module.function` of your own that replaces the server's step.
    step: str | None = None
    #: `module.function` of your own that makes the reports of the `hostile` users.
    attack: str | None = None
    engine: EngineConfig = field(default_factory=EngineConfig)
    #: The Flower nodes that host the users, 10 under `trust=secure`. A deployment waits for this
    #: many.
    nodes: int = 1
    #: The torch device of gradients and evaluation. Mechanisms always run on the CPU, and only
    #: `cpu` has been tested.
    device: str = "cpu"
    #: `tensorboard` also writes each round's row below the run's folder. It needs that extra.
    log: str | None = None
    #: The folder of a run or a sweep to continue.
    resume: str | None = None


@dataclass
class PlanConfig(TrainConfig):
    #: The values in a user's vector. Data and a model may stand in for this and `users`.
    dim: int | None = None
    #: A squared error to reach, in place of `users`. The answer is then the users needed.
    error: float | None = None


@dataclass
class EstimateConfig(TrustConfig):
    #: Under `shuffle`, the reports that each user sends. `auto` takes the better of 1 and 64.
    messages: Any = 1
    #: The dimension of the synthetic vectors.
    dim: int = 32768
    #: The number of synthetic vectors.
    users: int = 50
    #: How often the mean is estimated, to measure its error.
    repeats: int = 30
    #: A `.npy` file or a table of your own vectors, one user a row. `seed` is then null by default.
    input: str | None = None
    #: The clipping norm, to which longer vectors are cut.
    clip: float = 1.0
    csv: CsvOptions = field(default_factory=CsvOptions)


@dataclass
class PrivacyConfig(TrustConfig):
    #: The values in a user's vector. It sets `report_bytes`.
    dim: int = 26010
    #: The number of users, up to 10⁸.
    users: int = 60000
    #: Passes over the users: up to 10⁷, or 200,000 under `shuffle`.
    epochs: int = 10
    #: Ends the run after this many rounds, if the epochs last longer. Up to 10⁷ with `poisson`.
    rounds: int | None = None
    #: The users in a round. For `epsilon_shuffled`, give the fewest honest ones.
    cohort: int = 600
    #: Under `local`, a total ε. The command gives the ε per report that meets it.
    budget: float | None = None


@dataclass
class AuditConfig(TrustConfig):
    k: int | str = 16  # such that projection and padding both happen
    #: The dimension of the audited vectors. It is small, so that a million reports take seconds.
    dim: int = 100
    #: The users in an audited round. By default there are `dim`, up to 1,000, or a quarter of that
    #: with `noise=blt`.
    cohort: int | None = None
    #: Audits a whole run of this many epochs, under `central` or `secure`. `noise=blt` has 4 by
    #: default.
    epochs: int | None = None
    #: The samples on each side of the test, from 1,000 to 10⁸. Half are held out.
    samples: int = 400_000
    #: A sound mechanism is accused with probability at most 1 − `confidence`.
    confidence: float = 0.999


@dataclass
class FeatureKeys:
    #: Centres the features, and keeps at most this many principal components. They are fitted to a
    #: part of the test set. Write `+model.features.pca=`, where the config lacks the key.
    pca: int | None = None
    #: With `pca`, divides each component by its standard deviation to this power. Null is 0.75 for
    #: `scattering`, and otherwise 0.
    whiten: float | None = None
    #: With `pca`, adds 64 cluster features, and gives them this share of the squared length.
    clusters: float = 0.0
    #: The share of the test inputs, up to 5,000, to which `pca` and `clusters` are fitted.
    public: float = 0.5
    #: Rescales each example's features to this Euclidean length, last of all.
    norm: float | None = None
    #: For `scattering`, centres each image and shears it upright.
    deskew: bool = False
    #: For `scattering`, whitens each channel and keeps this many of its features, from 1 to 300.
    components: int | None = None


@dataclass
class ModelKeys:
    """Describes the keys of the built-in models. `model` itself takes any key."""

    #: For `model=hf`, a name on the hub, or a folder that `save_pretrained` wrote.
    name: str | None = None
    #: For `model=hf`, the rank of the LoRA adapters, with α equal to it. Without it, every weight
    #: trains.
    lora: int | None = None
    #: The channels of `cnn`'s first layer, or the width of `transformer`, whose default is 32.
    width: int = 16
    #: The width of `mlp`'s hidden layer, or a list of widths.
    hidden: int | list = 32
    #: The layers of `transformer`.
    layers: int = 1
    #: The attention heads of `transformer`.
    heads: int = 2
    features: FeatureKeys = field(default_factory=FeatureKeys)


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
