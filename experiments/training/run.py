"""One training run: settings, then parts, then rounds, then the outcome."""

import logging
import secrets
import shlex
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from fedsim.errors import InputError
from fedsim.experiments.console import Progress, deferred_signals
from fedsim.experiments.runs import checkpoint, metrics, results
from fedsim.experiments.runs.checkpoint import Checkpoint
from fedsim.experiments.runs.folder import require_same_objects
from fedsim.experiments.runs.job import Job, execute
from fedsim.experiments.settings import PythonObjects, TrainConfig
from fedsim.experiments.training import outcome, scoring
from fedsim.experiments.training.automatic import with_chosen
from fedsim.experiments.training.plan import Plan, check_early
from fedsim.experiments.training.problem import Problem, load_problem, with_stored_classes
from fedsim.experiments.training.server import Federation, Server
from fedsim.experiments.training.simulation import simulated
from fedsim.models import hf
from fedsim.models.weights import load_weights
from fedsim.strategies.state import State

Callback = Callable[[dict[str, Any]], object]
# Finds the nodes of a run that is not simulated, given the point that it starts from.
Deployed = Callable[
    [TrainConfig, PythonObjects, Problem, Checkpoint],
    AbstractContextManager[tuple[Plan, Federation]],
]

_FEWER = "epochs or rounds"

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Run:
    """`summary` is the dict of result.json, and `history` the rows of metrics.csv."""

    summary: dict[str, Any]
    history: list[metrics.Row] = field(repr=False)
    model: Any = field(repr=False)
    folder: Path | None


def run_training(
    job: Job,
    objects: PythonObjects,
    *,
    callback: Callback | None = None,
    progress: bool = True,
    deployed: Deployed | None = None,
    reopen: bool = True,
) -> Run:
    """Of a run that had finished before, the model and history are read only with `reopen`."""
    folder, history = job.folder, []
    model: Any = None

    def work() -> dict[str, Any]:
        nonlocal model, history
        config, problem, start = _prepare(job, objects, deployed is not None)
        with (
            (deployed or simulated)(config, objects, problem, start) as (plan, federation),
            closing(Server(plan, problem, federation, start, folder)) as server,
        ):
            default_seed = _warn_of_weak_claims(server, job, objects)
            _rounds(server, objects, callback, progress)
            result = outcome.summarise(server, default_seed)
            model, history = server.model(), server.metrics.rows
            if folder:
                outcome.save(folder, server, result)
            return result

    def reuse(folder: Path, result: dict[str, Any]) -> None:
        nonlocal model, history
        if reopen:
            model = load_problem(job.config, objects, 0, folder=folder).model.eval()
            load_weights(model, folder, "")
            history = metrics.read_rows(folder, result["rounds"])
        elif not job.config.resume:
            require_same_objects(folder, {})
        if result.get("default_seed"):
            log.warning(outcome.DEFAULT_SEED)

    summary = execute(job, work, reuse)
    if objects.model is not None:  # of the caller's own kind, and on the same device
        model = hf.unwrap(model).to(next(objects.model.parameters()).device)
    return Run(summary, history, model, folder)


def _prepare(
    job: Job, objects: PythonObjects, deployed: bool
) -> tuple[TrainConfig, Problem, Checkpoint]:
    """Check everything, and restore what the folder holds of the run."""
    config, folder = job.config, job.folder
    check_early(config, objects)
    scoring.check_keys(config)
    metrics.check_tracker(config.log, folder)
    stored = checkpoint.read(folder) if folder else None
    if stored and stored.deployed not in (None, deployed):
        way = "with the same flwr run" if stored.deployed else "with fedsim train resume="
        raise InputError(f"The run in {folder} has other users than this one. Continue it {way}.")
    seed = secrets.randbits(63) if config.seed is None else config.seed
    start = replace(stored or Checkpoint(seed, State(), None), deployed=deployed)
    config = with_chosen(config, start.chosen or {})
    if (kept := with_stored_classes(config, stored)) != config:
        config, start = kept, replace(start, classes=kept.data.classes)
    if folder and stored and not objects:
        require_same_objects(folder, {})  # before the settings are searched for what they lack
    problem = load_problem(config, objects, start.public_seed, train=not deployed, folder=folder)
    if folder and stored:
        checkpoint.restore_fixed(folder, stored, problem.model)
    elif config.init is not None:
        load_weights(problem.model, config.init)
    return config, problem, start


def _warn_of_weak_claims(server: Server, job: Job, objects: PythonObjects) -> bool:
    """Returns whether an ε for the user's own data rests on a seed that nobody chose."""
    config, claims = job.config, server.plan.sum.spent_so_far(1) is not None
    own = objects.train is not None or config.data.path is not None
    if default_seed := job.default_seed and own and claims and server.repeatable:
        log.warning(outcome.DEFAULT_SEED)
    if claims and config.partition.name != "iid":
        log.warning(
            "partition=%s deals examples by their label, so one label can change what many users "
            "hold. ε covers a made-up user, and not the person behind an example.",
            config.partition.name,
        )
    return default_seed


def _rounds(
    server: Server, objects: PythonObjects, callback: Callback | None, progress: bool
) -> None:
    """Run to the end, or to a signal, which raises KeyboardInterrupt after a checkpoint."""
    plan, folder = server.plan, server.folder
    done, objective = len(server.metrics.rows), server.problem.task.objective
    reports = (plan.sum.rounds - done) * plan.sum.terms.size
    warned = results.warn_if_long(results.predicted_seconds(plan.sum.mechanism, reports), _FEWER)
    with (
        deferred_signals() if folder else nullcontext(threading.Event()) as stop,
        Progress("round", plan.sum.rounds, done, folder.name if folder else "", progress) as bar,
        metrics.tracker(plan.config.log, folder, done) as track,
    ):
        for row in server.rounds():
            name = objective if objective in row and row[objective] is not None else "loss"
            bar.advance("" if row[name] is None else f"{name} {results.shown(name, row[name])}")
            warned = warned or results.warn_if_long(bar.seconds_left, _FEWER)
            try:
                track(row)
                if callback is not None:
                    callback(row)
                if stop.is_set():
                    raise KeyboardInterrupt
            except BaseException:
                if folder:
                    server.save()
                    again = f"fedsim train {shlex.quote(f'resume={folder}')}"
                    if objects or server.federation.deployed:
                        again = "the same call" if objects else "the same command"
                    log.info("Saved round %d. Continue with: %s", row["round"], again)
                raise
