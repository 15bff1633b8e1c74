"""One training run: settings, then parts, then rounds, then the outcome."""

import logging
import secrets
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from fedsim.errors import InputError
from fedsim.experiments.runs import checkpoint, tracking
from fedsim.experiments.runs.checkpoint import Checkpoint
from fedsim.experiments.runs.folder import require_same_objects
from fedsim.experiments.settings import TrainConfig
from fedsim.experiments.training import outcome, user_states
from fedsim.experiments.training.given import Given
from fedsim.experiments.training.plan import Plan, check_early
from fedsim.experiments.training.problem import Problem, load_problem, with_stored_classes
from fedsim.experiments.training.server import Federation, Server
from fedsim.experiments.training.simulation import simulated
from fedsim.models.weights import load_weights
from fedsim.strategies.state import State

# Finds the nodes of a run that is not simulated, given the point that it starts from.
Deployed = Callable[
    [TrainConfig, Given, Problem, Checkpoint], AbstractContextManager[tuple[Plan, Federation]]
]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Session:
    plan: Plan
    given: Given
    problem: Problem
    federation: Federation
    server: Server
    folder: Path | None
    default_seed: bool  # an ε for the user's own data rests on a seed that nobody chose

    def conclude(self) -> dict[str, Any]:
        """Save the model, and return the result."""
        server = self.server
        result = outcome.summarise(
            self.plan, self.problem, self.federation, server, self.default_seed
        )
        if self.folder:
            outcome.save(self.folder, self.plan, self.problem, server.model(), result)
            (self.folder / user_states.NAME).unlink(missing_ok=True)
        return result


@contextmanager
def session(
    config: TrainConfig,
    given: Given,
    folder: Path | None,
    deployed: Deployed | None,
    default_seed: bool,
) -> Iterator[Session]:
    """Check everything, connect, and restore what `folder` holds of the run."""
    check_early(config, given)
    tracking.check(config.log, folder)
    stored = checkpoint.read(folder) if folder else None
    if stored and stored.deployed not in (None, deployed is not None):
        way = "with the same flwr run" if stored.deployed else "with fedsim train resume="
        raise InputError(f"The run in {folder} has other users than this one. Continue it {way}.")
    seed = secrets.randbits(63) if config.seed is None else config.seed
    start = replace(stored or Checkpoint(seed, State(), None), deployed=deployed is not None)
    if (kept := with_stored_classes(config, stored)) != config:
        config, start = kept, replace(start, classes=kept.data.classes)
    if folder and stored and not given.has_objects:
        require_same_objects(folder, {})  # before the settings are searched for what they lack
    problem = load_problem(config, given, start.public_seed, train=deployed is None, folder=folder)
    if folder and stored:
        checkpoint.restore_fixed(folder, stored, problem.model)
    elif config.init is not None:
        load_weights(problem.model, config.init)
    with (deployed or simulated)(config, given, problem, start) as (plan, federation):
        server = Server(plan, problem, federation, start, folder)
        claims = plan.sum.spent_so_far(1) is not None
        own = given.train is not None or config.data.path is not None
        if default_seed := default_seed and own and claims and server.repeatable:
            log.warning(outcome.DEFAULT_SEED)
        if claims and config.partition.name != "iid":
            log.warning(
                "partition=%s deals examples by their label, so one label can change what many "
                "users hold. ε covers a made-up user, and not the person behind an example.",
                config.partition.name,
            )
        with closing(server):
            yield Session(plan, given, problem, federation, server, folder, default_seed)
