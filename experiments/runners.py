"""Drives an estimate to its end."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from numpy import ndarray

from fedsim.experiments.launching.composing import from_overrides, instantiate
from fedsim.experiments.runs.folder import require_same_objects
from fedsim.experiments.runs.job import Job, execute
from fedsim.experiments.training.given import Given


@dataclass(frozen=True)
class Estimate:
    """`summary` is the dict of result.json. `mean` is one release, if there were vectors."""

    summary: dict[str, Any]
    mean: ndarray | None = field(repr=False)
    folder: Path | None


def run_job(command: str, overrides: list[str], folder: Path) -> dict[str, Any]:
    """The result of `train` or `estimate` with these overrides, run in this process."""
    job = from_overrides(command, overrides, folder)
    if command != "train":
        return run_estimation(job).summary
    from fedsim.experiments.training.run import run_training

    return run_training(job, Given(instantiate), reopen=False).summary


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
