"""`fedsim train`: a simulated federation."""

import importlib

from fedsim.experiments import importing
from fedsim.experiments.launching.app import Work, launch
from fedsim.experiments.launching.composing import instantiate
from fedsim.experiments.runners import run_training
from fedsim.experiments.runs.job import Job
from fedsim.experiments.training.given import Given


def main(arguments: list[str]) -> int:
    return launch("train", arguments, work, _work_of)


def _work_of(command: str) -> Work:
    return importlib.import_module(f"{__package__}.{command}").work


def work(job: Job) -> float | None:
    """Returns the task's objective on the validation set, and never that on the test set."""
    importing.load("fedsim.experiments.training.session")
    from fedsim.experiments.training.wording import print_result

    run = run_training(job, Given(instantiate), reopen=False)
    if run.model is not None:
        print_result(run.summary, job)
    return run.summary.get(f"validation_{run.summary.get('objective', 'accuracy')}")
