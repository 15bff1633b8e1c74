"""The users of a simulated federation, and the engine that reaches them."""

import functools
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from flwr.app import Context
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid

from fedsim import data
from fedsim.checks import real
from fedsim.clients import LocalTrainer, LocalTraining, PrivateClient, client_app
from fedsim.errors import unknown
from fedsim.experiments.building import build_mechanism
from fedsim.experiments.engines.local import LocalGrid
from fedsim.experiments.settings import TrainConfig
from fedsim.experiments.training import task
from fedsim.mechanisms.base import Mechanism


def build_trainer(config: TrainConfig, dataset: data.Dataset, public_seed: int) -> LocalTrainer:
    users = data.partition(
        dataset,
        users=config.users,
        scheme=config.partition.name,
        alpha=config.partition.alpha,
        shards=config.partition.shards,
        seed=public_seed,
    )
    return LocalTrainer(
        task.build_model(config.model, dataset.x_train, dataset.classes, public_seed),
        dataset.x_train,
        dataset.y_train,
        users=users,
        local=LocalTraining(**asdict(config.local)),
        device=task.checked_device(config.device),
    )


def _hosting(everyone: Callable[[], PrivateClient]) -> ClientApp:
    """An app whose nodes each host an even share of the users."""

    def share(context: Context) -> PrivateClient:
        client = everyone()
        rank, nodes = (int(context.node_config[key]) for key in ("partition-id", "num-partitions"))
        users = client.trainer.users
        return replace(client, hosted=range(rank * users // nodes, (rank + 1) * users // nodes))

    return client_app(share, simulation=True)


@dataclass(frozen=True, eq=False)
class _Recipe:
    """What a Ray worker needs to build the users for itself, once."""

    config: TrainConfig
    public_seed: int

    def __hash__(self) -> int:
        return hash(repr(self))

    def __eq__(self, other: object) -> bool:
        return repr(self) == repr(other)

    def __call__(self) -> ClientApp:
        return _hosting(functools.partial(_built, self))


@functools.lru_cache(maxsize=1)
def _built(recipe: _Recipe) -> PrivateClient:
    trainer = build_trainer(recipe.config, task.load_data(recipe.config), recipe.public_seed)
    return PrivateClient(trainer, build_mechanism(recipe.config, trainer.dim), recipe.config.seed)


@contextmanager
def simulated_grid(
    config: TrainConfig, trainer: LocalTrainer, mechanism: Mechanism, public_seed: int
) -> Iterator[Grid]:
    engine = config.engine
    if engine.name == "local":
        client = PrivateClient(trainer, mechanism, config.seed)
        yield LocalGrid(_hosting(lambda: client), config.nodes)
    elif engine.name == "ray":
        from fedsim.experiments.engines.ray_cluster import ray_session
        from fedsim.experiments.engines.ray_grid import RayGrid

        cpus = engine.cpus if engine.cpus is None else real("engine.cpus", engine.cpus, 0.01, 1e6)
        gpus = real("engine.gpus", engine.gpus, 0, 1e6)
        timeout = real("engine.timeout", engine.timeout, 0.001, 1e9)
        # A cluster's workers do not inherit this process's environment.
        if config.data.root is None and (root := os.environ.get("FEDSIM_DATA")):
            config = replace(config, data=replace(config.data, root=str(Path(root).absolute())))
        with ray_session(engine.address or os.environ.get("RAY_ADDRESS") or None):
            recipe = _Recipe(config, public_seed)
            yield RayGrid(recipe, config.nodes, cpus=cpus, gpus=gpus, timeout=timeout)
    else:
        raise unknown("engine", engine.name, ("local", "ray"))
