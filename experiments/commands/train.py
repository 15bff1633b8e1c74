"""`fedsim train`: a simulated federation."""

import gc
import importlib
import sys
from typing import TYPE_CHECKING

from fedsim.experiments.runs.job import Job
from fedsim.experiments.settings import PythonObjects

if TYPE_CHECKING:
    from fedsim.experiments.training.run import Deployed


def work(job: Job, deployed: "Deployed | None" = None) -> float | None:
    """Returns the task's objective on the validation set, and never that on the test set."""
    _load("fedsim.experiments.training.run")
    from fedsim.experiments.training.outcome import print_result
    from fedsim.experiments.training.run import run_training

    run = run_training(job, PythonObjects(), deployed=deployed, reopen=False)
    if run.model is not None:
        print_result(run.summary, job.config.data, job.folder)
    return run.summary.get(f"validation_{run.summary.get('objective', 'accuracy')}")


def _load(name: str) -> None:
    """Import with the garbage collector paused: torch alone sets off hundreds of collections."""
    if name not in sys.modules and gc.isenabled():
        gc.disable()
        try:
            importlib.import_module(name)
        finally:
            gc.freeze()  # what an import made stays for good, so no collection need visit it
            gc.enable()
