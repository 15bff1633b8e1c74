"""Federated learning with user-level differential privacy, under four trust models.

The public names are those in `__all__` here, in `fedsim.clients` and in `fedsim.strategies`.
"""

import importlib
import os
from typing import TYPE_CHECKING, Any

# Flower, Ray and the model hub's client read these as they load, and otherwise call home.
_NO_CALLS_HOME = {
    "FLWR_TELEMETRY_ENABLED": "0",
    "FLWR_DISABLE_UPDATE_CHECK": "1",
    "RAY_USAGE_STATS_ENABLED": "0",
    "HF_HUB_DISABLE_TELEMETRY": "1",
}
os.environ.update({name: value for name, value in _NO_CALLS_HOME.items() if name not in os.environ})

if TYPE_CHECKING:
    from fedsim.experiments.api import estimate, load, plan, train
    from fedsim.mechanisms.ball import Ball
    from fedsim.mechanisms.base import Mechanism
    from fedsim.mechanisms.registry import mechanism, mechanism_names
    from fedsim.privacy.trust import private_sum
    from fedsim.randomness import PrivateRandomness

__all__ = [
    "Ball",
    "Mechanism",
    "PrivateRandomness",
    "estimate",
    "load",
    "mechanism",
    "mechanism_names",
    "plan",
    "private_sum",
    "train",
]

# Loaded on first use, so that the command line can list its commands without the compiler.
_HOMES = {
    "Ball": "mechanisms.ball",
    "Mechanism": "mechanisms.base",
    "PrivateRandomness": "randomness",
    "estimate": "experiments.api",
    "load": "experiments.api",
    "plan": "experiments.api",
    "train": "experiments.api",
    "mechanism": "mechanisms.registry",
    "mechanism_names": "mechanisms.registry",
    "private_sum": "privacy.trust",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'fedsim' has no attribute {name!r}")
    return getattr(importlib.import_module(f"fedsim.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
