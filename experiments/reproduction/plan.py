"""The sizes of each preset, and the runs that each part of the reproduction needs."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

from fedsim.mechanisms.registry import MECHANISMS

PARTS = ("error_epsilon", "error_k", "time_dim", "mnist", "costs")
CONTROLS = ("nonprivate", "clip_only")

_PROJECTING = ("projunit", "projunit_corr", "fastprojunit", "fastprojunit_corr")
_RIVALS = ("privunitg", "comp_privunitg", "projunit", "fastprojunit", "privhs", "reprivhs", "sqkr")
_TRAINED = (
    "fastprojunit", "fastprojunit_corr", "privunitg", "gaussian", "privhs", "reprivhs", "sqkr",
)  # fmt: skip


@dataclass(frozen=True)
class Preset:
    """The defaults are the paper's sizes. `cutoff` is in seconds, for one estimation run."""

    name: str
    cutoff: float = 3600
    dim: int = 32768
    k: int = 1000
    users: int = 50
    epsilons: tuple[float, ...] = (1, 2, 4, 6, 8, 10, 12, 14, 16)
    epsilon_repeats: int = 50
    panel_epsilons: tuple[float, ...] = (10, 16)
    ks: tuple[int, ...] = (1, 3, 10, 30, 100, 300, 1000, 2000)
    k_dim: int = 32768
    k_repeats: int = 30
    dims: tuple[int, ...] = (10**4, 10**5, 10**6, 10**7)
    time_repeats: int = 10
    data: str = "mnist"
    epochs: int = 10
    training_epsilons: tuple[float, ...] = (10, 4, 16)
    seeds: int = 3
    cost_repeats: int = 10


PRESETS = {
    "quick": Preset(
        "quick",
        cutoff=30,
        epsilons=(1, 4, 7, 10, 13, 16),
        epsilon_repeats=10,
        ks=(1, 10, 100, 1000, 2000),
        k_dim=4096,
        k_repeats=5,
        dims=(10**4, 10**5, 10**6),
        time_repeats=3,
        data="mnist5k",
        epochs=6,
        seeds=1,
        cost_repeats=3,
    ),
    "full": Preset("full"),
}


@dataclass(frozen=True)
class Point:
    """One run. `settings` are its overrides, the mechanism first."""

    part: str
    settings: dict[str, Any]

    @property
    def command(self) -> str:
        return "train" if self.part == "mnist" else "estimate"

    @property
    def mechanism(self) -> str:
        return self.settings["mechanism"]

    @property
    def label(self) -> str:
        bits = self.settings.get("bits")
        return f"{self.mechanism}, bits={bits}" if bits else self.mechanism

    @property
    def overrides(self) -> list[str]:
        return [f"{key}={value}" for key, value in self.settings.items()]

    def repeated(self, repeats: int) -> "Point":
        return Point(self.part, self.settings | {"repeats": repeats})

    @property
    def name(self) -> str:
        """Its folder, below `runs`. Every setting is in it, so that presets never collide."""
        return f"{self.part}/{','.join(self.overrides).removeprefix('mechanism=')}"


def points(preset: Preset, part: str) -> list[Point]:
    """The runs of one part. Training goes seed by seed, so that an early stop leaves a figure."""
    return [Point(part, settings) for settings in _settings(preset, part)]


def _settings(preset: Preset, part: str) -> Iterator[dict[str, Any]]:
    def estimate(name: str, epsilon: float, repeats: int, **sizes: int) -> dict[str, Any]:
        usual = {"k": preset.k, "dim": preset.dim, "users": preset.users}
        return {"mechanism": name, "epsilon": epsilon, **usual | sizes, "repeats": repeats}

    if part == "error_epsilon":
        for name, epsilon in product(_RIVALS, preset.epsilons):
            yield estimate(name, epsilon, preset.epsilon_repeats, users=1)
    elif part == "error_k":
        for epsilon in preset.panel_epsilons:
            yield estimate("privunitg", epsilon, preset.k_repeats, dim=preset.k_dim)
            for name, k in product(_PROJECTING, preset.ks):
                yield estimate(name, epsilon, preset.k_repeats, dim=preset.k_dim, k=k)
    elif part == "time_dim":
        for dim, epsilon, name in product(preset.dims, preset.panel_epsilons, _RIVALS):
            yield estimate(name, epsilon, preset.time_repeats, dim=dim, users=1)
    elif part == "costs":
        for name in MECHANISMS:
            yield estimate(name, 10, preset.cost_repeats)
            if name == "fastprojunit":
                yield estimate(name, 10, preset.cost_repeats) | {"bits": 8}
    else:
        for seed in range(preset.seeds):
            protocol = {"data": preset.data, "epochs": preset.epochs, "seed": seed}
            for name in CONTROLS:
                yield {"mechanism": name, **protocol}
            for epsilon, name in product(preset.training_epsilons, _TRAINED):
                yield {"mechanism": name, "epsilon": epsilon, "k": preset.k, **protocol}
