"""`fedsim plan`: what each trust model would cost, before any training."""

from typing import Any

from fedsim.experiments.console import print_summary
from fedsim.experiments.runs.job import Job, execute
from fedsim.experiments.settings import PythonObjects


def work(job: Job) -> None:
    from fedsim.experiments.planning import plan

    plans = execute(job, lambda: {"plans": plan(job, PythonObjects())})["plans"]
    head = (
        f"{'squared error':>13}  {'users':>11}  {'bytes a user':>12}  settings for fedsim estimate"
    )
    print_summary({"trust": head, **{trust: _row(found) for trust, found in plans.items()}})
    print(
        "\nThe error is that of the mean of the users' vectors, each of length 1. Near 1 or above, "
        "the noise drowns the mean."
    )


def _row(found: dict[str, Any]) -> str:
    settings = " ".join(f"{key}={value}" for key, value in found["settings"].items())
    size = f"{found['bytes_per_user']:12,.0f}"
    return f"{found['mse']:13.4g}  {found['users']:11,}  {size}  {settings}"
