"""The users of a simulated federation, and the engine that reaches them."""

import logging
import math
import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from flwr.app import ConfigRecord, Context
from flwr.clientapp import ClientApp

from fedsim import data
from fedsim.checks import real
from fedsim.clients import LocalTrainer, LocalTraining, PrivateClient, client_app
from fedsim.errors import InputError
from fedsim.experiments.engines.local import LocalGrid
from fedsim.experiments.runs.checkpoint import Checkpoint
from fedsim.experiments.settings import PythonObjects, TrainConfig
from fedsim.experiments.training.plan import Plan, make_plan, plan_of
from fedsim.experiments.training.problem import Problem, load_problem
from fedsim.experiments.training.server import Federation
from fedsim.kernels import threads
from fedsim.mechanisms.base import Mechanism
from fedsim.models import weights
from fedsim.privacy.sending import Hostile
from fedsim.strategies.roster import take_roster

log = logging.getLogger(__name__)


def message_bytes(mechanism: Mechanism) -> int:
    """Small enough that the allocator reuses a reply's memory, yet with a user for each thread."""
    return max(2**24, threads.count() * mechanism.report_bytes)


def users_of(config: TrainConfig, problem: Problem, seed: int) -> data.Partition:
    scheme = config.partition
    return data.partition(
        problem.dataset,
        users=config.users,
        scheme=scheme.name,
        alpha=scheme.alpha,
        shards=scheme.shards,
        seed=seed,
    )


def _everyone(plan: Plan, problem: Problem, users: data.Partition) -> PrivateClient:
    config, dataset, attack = plan.config, problem.dataset, plan.hooks["attack"]
    # Elsewhere than on the CPU the trainer would move the model from under the server.
    model = problem.model if config.device == "cpu" else weights.twin(problem.model)
    trainer = LocalTrainer(
        model,
        dataset.x_train,
        dataset.y_train,
        users=users,
        local=LocalTraining(**asdict(config.local)),
        device=config.device,
        task=problem.task,
        unusable=dataset.unusable,
    )
    hostile = attack and Hostile(config.hostile, attack)
    return PrivateClient(
        trainer, plan.sum.mechanism, config.seed, update=plan.update, hostile=hostile
    )


def _suggest_factors(plan: Plan, problem: Problem, trainer: LocalTrainer) -> None:
    """How many examples users hold is their secret, unless they were dealt out evenly."""
    mechanism, dataset = plan.sum.mechanism, problem.dataset
    each = math.ceil(len(dataset.y_train) / trainer.users) if dataset.user_train is None else 1
    replaceable = mechanism.private and not mechanism.takes_factors and not plan.update
    if replaceable and trainer.gains_from_factors(each):
        log.info(
            "mechanism=fastprojunit_kron would be several times faster for users of few examples, "
            "since it never writes out their %s gradient values.",
            f"{trainer.dim:,}",
        )


def hosting(everyone: Callable[[], PrivateClient]) -> ClientApp:
    """An app whose nodes each host an even share of the users."""

    def share(context: Context) -> PrivateClient:
        client = everyone()
        rank, nodes = (int(context.node_config[key]) for key in ("partition-id", "num-partitions"))
        users = client.trainer.users
        return replace(client, hosted=range(rank * users // nodes, (rank + 1) * users // nodes))

    return client_app(share, simulation=True)


_built: dict[str, PrivateClient] = {}  # in a Ray worker


@dataclass(frozen=True)
class _Recipe:
    """What a Ray worker needs to build the users for itself, once.

    `parcel` refers to what it cannot read or build: the caller's own objects, or the fixed weights.
    """

    config: TrainConfig
    seed: int
    parcel: Any
    key: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(self) -> ClientApp:
        return hosting(self._client)

    def _client(self) -> PrivateClient:
        import ray

        if self.key not in _built:
            _built.clear()
            objects, problem = ray.get(self.parcel)
            if not isinstance(problem, Problem):
                fixed, problem = problem, load_problem(self.config, objects, self.seed)
                weights.assign(problem.model, fixed)
            users = users_of(self.config, problem, self.seed)
            plan = plan_of(self.config, objects, problem.model, users.users)
            _built[self.key] = _everyone(plan, problem, users)
        return _built[self.key]


@contextmanager
def _on_ray(
    config: TrainConfig, objects: PythonObjects, problem: Problem, seed: int
) -> Iterator[LocalGrid]:
    from fedsim.experiments.engines.ray_cluster import cluster_address, ray_session
    from fedsim.experiments.engines.ray_grid import RayGrid, parcel

    engine = config.engine
    cpus = engine.cpus if engine.cpus is None else real("engine.cpus", engine.cpus, 0.01, 1e6)
    gpus = real("engine.gpus", engine.gpus, 0, 1e6)
    if objects and any(value._backward_hooks for value in problem.model.parameters()):
        raise InputError(
            "Hooks on a model's parameters cannot travel to Ray's workers. Use engine=local, or "
            "build the model there with model._target_."
        )
    # A cluster's workers do not inherit this process's environment.
    if config.data.root is None and (root := os.environ.get("FEDSIM_DATA")):
        config = replace(config, data=replace(config.data, root=str(Path(root).absolute())))
    with ray_session(cluster_address(engine.address)):
        own = problem if objects else weights.fixed(problem.model)
        recipe = _Recipe(config, seed, parcel((PythonObjects(hooks=objects.hooks), own)))
        yield RayGrid(recipe, config.nodes, cpus=cpus, gpus=gpus, timeout=engine.timeout)


@contextmanager
def simulated(
    config: TrainConfig, objects: PythonObjects, problem: Problem, start: Checkpoint
) -> Iterator[tuple[Plan, Federation]]:
    seed = start.public_seed
    users = users_of(config, problem, seed)
    plan = make_plan(config, objects, problem, users.users)
    client = _everyone(plan, problem, users)
    _suggest_factors(plan, problem, client.trainer)
    with ExitStack() as stack:
        if config.engine.name == "ray":
            grid = stack.enter_context(_on_ray(plan.config, objects, problem, seed))
        else:
            grid = LocalGrid(hosting(lambda: client), config.nodes)
        roster = take_roster(grid, config.nodes, config.engine.timeout)
        path, size = client.trainer.path, message_bytes(plan.sum.mechanism)
        yield plan, Federation(grid, roster, ConfigRecord(), size, gradients=path)
