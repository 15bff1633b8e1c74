"""The apps that `flwr run` loads: a server with a test set, and nodes with their own data."""

import json
import logging
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, cast

import httpx
from flwr.app import ConfigRecord, Context
from flwr.serverapp import Grid, ServerApp

from fedsim.errors import InputError
from fedsim.experiments.building import mechanism_arguments, terms_of
from fedsim.experiments.commands.train import work
from fedsim.experiments.console import log_to_terminal, sturdy_streams
from fedsim.experiments.engines.link import LinkGrid
from fedsim.experiments.launching.composing import from_overrides
from fedsim.experiments.node import client_app, vocabulary
from fedsim.experiments.runs.checkpoint import Checkpoint
from fedsim.experiments.settings import BUILT_IN, PythonObjects, TrainConfig
from fedsim.experiments.training.plan import Plan, make_plan, run_terms
from fedsim.experiments.training.problem import Problem
from fedsim.experiments.training.server import Federation
from fedsim.privacy import ledger
from fedsim.strategies.roster import take_roster

__all__ = ["client_app", "server_app"]

server_app = ServerApp()

_MESSAGE_BYTES = 2**28  # large, since every message starts a process on its node

log = logging.getLogger(__name__)


@server_app.main()
def _serve(grid: Grid, context: Context) -> None:
    grid = cast(Grid, LinkGrid(grid))

    @contextmanager
    def deployed(
        config: TrainConfig, objects: PythonObjects, problem: Problem, start: Checkpoint
    ) -> Iterator[tuple[Plan, Federation]]:
        _refuse_what_nodes_cannot_do(config, problem)
        try:
            roster = take_roster(grid, config.nodes, config.engine.timeout)
            if job.folder and ledger.has_charges(job.folder / ledger.NAME):
                roster = roster.as_before(start.state.members)  # the plan counts these users alone
            plan = make_plan(
                replace(config, nodes=len(roster.nodes)), objects, problem, roster.users
            )
            if plan.sum.terms.user_state:
                raise InputError(
                    "This update keeps state, and a deployed node cannot tell when a run has ended "
                    "and its users' state must be deleted. Simulate it, or keep no state."
                )
            told = _instructions(plan, problem)
            yield plan, Federation(grid, roster, told, _MESSAGE_BYTES, deployed=True)
        except httpx.HTTPStatusError as error:
            # `flwr stop` sends no signal: it revokes this process's token.
            if error.response.status_code not in (httpx.codes.UNAUTHORIZED, httpx.codes.FORBIDDEN):
                raise
            raise KeyboardInterrupt from error

    log_to_terminal()
    overrides = ["seed=null", *shlex.split(str(context.run_config["overrides"]))]
    folder = Path(str(context.run_config["out"]) or f"outputs/flower/{context.run_id}")
    with sturdy_streams():
        try:
            job = replace(from_overrides("train", overrides, folder), keep_refused=True)
            if job.config.trust == "secure" and "nodes" not in job.named:
                job.config.nodes = max(2, job.config.colluding + 1)  # the fewest to wait for
            work(job, deployed)
        except KeyboardInterrupt:
            log.info("The run was stopped. The same command continues it, with out=%s.", folder)


def _refuse_what_nodes_cannot_do(config: TrainConfig, problem: Problem) -> None:
    terms_of(config, **run_terms(config), deployed=True)
    if config.shortcut or config.mechanism.get("_target_") != BUILT_IN:
        raise InputError("Deployed nodes run built-in mechanisms only, without the shortcut.")
    if config.attack is not None:
        raise InputError("attack plays hostile users in a simulation. Leave it out.")
    if (config.users, config.max_users, config.engine.name) != (None, None, "local"):
        raise InputError(
            "Deployed nodes have their own users. Leave out users, max_users and engine."
        )
    if config.data.validation and problem.preparation.state()[1]:
        raise InputError(
            "Nodes fit the features to their copy of the test set, and have none of the server's "
            "held-out examples. Leave out data.validation, or model.features.pca."
        )


def _instructions(plan: Plan, problem: Problem) -> ConfigRecord:
    """What nodes are told beside the model's weights. A node runs only code that it names too."""
    config, needed = plan.config, plan.sum.report_guarantee(plan.sum.terms)
    mechanism: dict[str, Any] = {"name": plan.sum.mechanism.name, "epsilon": 1.0}
    if needed is not None:
        mechanism = mechanism_arguments(replace(config, **needed._asdict()))
    mechanism.pop("shortcut", None)
    weights = problem.task.class_weights
    newer = {"update": config.update, "class_weights": weights is not None and weights.tolist()}
    content = {
        "mechanism": mechanism,
        "model": None if config.model.get("_target_") else config.model,
        "encoder": config.encoder,
        # Here a node of a release without these refuses them, and does not pass them over.
        "local": asdict(config.local) | {key: value for key, value in newer.items() if value},
        "task": config.task["name"],
        "standardize": config.data.standardize,
        "vocabulary": vocabulary(problem.raw),
        "pretrained": problem.preparation.identity(),
        "tokenizer revision": problem.raw.details.get("revision"),
    }
    return ConfigRecord({"task": json.dumps(content)})
