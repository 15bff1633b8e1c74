"""Drives a job to its end: progress, signals, callbacks, and what the caller gets back."""

import logging
import shlex
import threading
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy import ndarray

from fedsim.experiments.console import Progress, signals
from fedsim.experiments.importing import importing_from
from fedsim.experiments.launching.composing import instantiate
from fedsim.experiments.launching.jobs import from_overrides, with_stored_reading
from fedsim.experiments.runs import tracking
from fedsim.experiments.runs.folder import require_same_objects
from fedsim.experiments.runs.job import Job, execute
from fedsim.experiments.runs.metrics import Row, read_rows
from fedsim.experiments.training.given import Given

if TYPE_CHECKING:
    from fedsim.experiments.training.session import Deployed, Session

Callback = Callable[[dict[str, Any]], object]

_FEWER = "epochs or rounds"

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Run:
    """`summary` is the dict of result.json, and `history` the rows of metrics.csv."""

    summary: dict[str, Any]
    history: list[Row] = field(repr=False)
    model: Any = field(repr=False)
    folder: Path | None


@dataclass(frozen=True)
class Estimate:
    """`summary` is the dict of result.json. `mean` is one release, if there were vectors."""

    summary: dict[str, Any]
    mean: ndarray | None = field(repr=False)
    folder: Path | None


def run_job(command: str, overrides: list[str], folder: Path) -> dict[str, Any]:
    """The result of `train` or `estimate` with these overrides, run in this process."""
    job = from_overrides(command, overrides, folder)
    with importing_from(job.cwd):
        if command == "train":
            return run_training(job, Given(instantiate), reopen=False).summary
        return run_estimation(job).summary


def run_training(
    job: Job,
    given: Given,
    *,
    callback: Callback | None = None,
    progress: bool = True,
    deployed: "Deployed | None" = None,
    reopen: bool = True,
) -> Run:
    """Of a run that had finished before, the model and history are read only with `reopen`."""
    kept: dict[str, Any] = {}
    job = with_stored_reading(job)

    def work() -> dict[str, Any]:
        from fedsim.experiments.training.session import session

        with session(job.config, given, job.folder, deployed, job.default_seed) as live:
            _rounds(live, callback, progress)
            kept.update(history=live.server.metrics.rows, model=live.server.model())
            return live.conclude()

    def reuse() -> None:
        assert job.folder
        if reopen:
            from fedsim.experiments.training.problem import finished_model

            kept["model"] = finished_model(job.config, given, job.folder)
        elif not job.config.resume:
            require_same_objects(job.folder, {})

    summary = execute(job, work, reuse)
    if not kept:
        return Run(summary, [], None, job.folder)
    from fedsim.experiments.training.outcome import DEFAULT_SEED
    from fedsim.experiments.training.problem import as_given

    if "history" not in kept and job.folder:
        kept["history"] = read_rows(job.folder, summary["rounds"])
        if summary.get("default_seed"):
            log.warning(DEFAULT_SEED)
    return Run(summary, kept["history"], as_given(kept["model"], given), job.folder)


def _rounds(live: "Session", callback: Callback | None, progress: bool) -> None:
    """Run to the end, or to a signal, which raises KeyboardInterrupt after a checkpoint."""
    from fedsim.experiments.runs import results

    server, plan, folder = live.server, live.plan, live.folder
    done, objective = len(server.metrics.rows), live.problem.task.objective
    reports = (plan.sum.rounds - done) * min(plan.config.cohort, live.federation.roster.users)
    warned = results.warn_if_long(results.predicted_seconds(plan.sum.mechanism, reports), _FEWER)
    with (
        signals.deferred() if folder else nullcontext(threading.Event()) as stop,
        Progress("round", plan.sum.rounds, done, folder.name if folder else "", progress) as bar,
        tracking.tracker(plan.config.log, folder, done) as track,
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
                    log.info("Saved round %d. Continue with: %s", row["round"], _again(live))
                raise


def _again(live: "Session") -> str:
    if live.federation.deployed or live.given.has_objects:
        return "the same command" if live.federation.deployed else "the same call"
    return f"fedsim train {shlex.quote(f'resume={live.folder}')}"


def run_estimation(job: Job, vectors: Any = None, *, progress: bool = True) -> Estimate:
    from fedsim.experiments import estimation

    kept: list[ndarray | None] = []
    own = None if vectors is None else estimation.checked_vectors(vectors)
    digests = {} if own is None or not job.folder else {"set of vectors": estimation.digest(own)}

    def work() -> dict[str, Any]:
        if job.folder:
            require_same_objects(job.folder, digests)
        result, mean = estimation.estimate(job.config, instantiate, own, progress)
        if job.folder and mean is not None:
            estimation.save_mean(job.folder, mean)
        kept.append(mean)
        return result

    summary = execute(job, work)
    if not kept and job.folder:
        require_same_objects(job.folder, digests)
        kept.append(estimation.read_mean(job.folder))
    return Estimate(summary, kept[0], job.folder)
