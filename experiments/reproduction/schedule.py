"""Predict what each run will take, order the runs, and make them."""

import time
from collections.abc import Sequence
from pathlib import Path

import fedsim
from fedsim import data
from fedsim.errors import InputError
from fedsim.experiments.comparison.runs import Omission, Run
from fedsim.experiments.comparison.tables import duration, plain
from fedsim.experiments.estimation import run_estimation
from fedsim.experiments.launching.composing import from_overrides, quoted
from fedsim.experiments.reproduction.plan import Point
from fedsim.experiments.reproduction.progress import Progress
from fedsim.experiments.settings import PythonObjects

DRAWS_PER_SECOND = 1e9

_SLOW_SECONDS = 60
_MNIST_EPOCH_SECONDS = 15  # 100 rounds on two cores; only for a warning
# A shared rotation is drawn once for all users. Applying it takes about this share of that time.
_SHARED_ROTATION = 0.15
# The cut-off decides what is too slow, so the mechanisms' own limit is lifted.
_MAX_COST = 1e18


def run_points(
    points: Sequence[Point], progress: Progress, cutoff: float, data_root: Path | None
) -> int:
    """Make the runs that have not finished, and return how many of them failed."""

    def repeats(point: Point) -> int:
        """As many of an estimate's repeats as fit the cut-off."""
        planned = point.settings["repeats"]
        seconds = predicted_seconds(point, points, progress)
        return planned if seconds <= cutoff else int(planned * cutoff / seconds)

    def wanted(point: Point) -> bool:
        if isinstance(run := progress.outcome(point), Omission):
            return True
        return point.command == "estimate" and run.result["repeats"] < repeats(point)

    pending = ordered([*filter(wanted, points)])
    # Missing data should stop the command now, not after the runs that need none.
    for name in {point.settings["data"] for point in pending if point.command == "train"}:
        data.load(name, root=data_root)
    print(f"{len(points) - len(pending)} of {len(points)} runs are already in {progress.out}.")
    _announce_long_work(pending, cutoff)
    failures = 0
    for count, point in enumerate(pending, 1):
        print(f"[{count}/{len(pending)}] {point.name}", flush=True)
        progress.record(point)
        start = time.perf_counter()
        made = point if point.command == "train" else point.repeated(repeats(point))
        if made.settings.get("repeats") == 0:
            one = duration(predicted_seconds(point, points, progress) / point.settings["repeats"])
            gap = ["cut off", f"predicted to take {one} a repeat, and --cutoff is {cutoff:g} s"]
        else:
            gap = _run(made, progress, data_root)
        progress.record(point, *gap)
        done = f"finished in {duration(time.perf_counter() - start)}"
        if made != point:
            done += f", with {made.settings['repeats']} of the repeats to fit --cutoff"
        print("    " + (plain(": ".join(gap)) or done))
        failures += "failed" in gap
    return failures


def ordered(points: Sequence[Point]) -> list[Point]:
    """Quick estimates and the cost table, then training, then slow estimates, quickest first."""

    def rank(point: Point) -> tuple[int, float]:
        if point.command == "train":
            return 1, 0
        seconds = modelled_seconds(point)
        return (2, seconds) if seconds > _SLOW_SECONDS and point.part != "costs" else (0, 0)

    return sorted(points, key=rank)


def modelled_seconds(point: Point) -> float:
    """The time of an estimation run on one core, from the normal draws that it needs."""
    settings = point.settings
    sizes = {key: settings[key] for key in ("dim", "epsilon", "k")}
    try:
        cost = fedsim.mechanism(point.mechanism, **sizes, max_cost=_MAX_COST).cost
    except InputError:
        return 0  # The run itself is refused at once, and records why.
    # The server repeats a client's draws, except the tries of a compressed form.
    sides = 1 if "comp" in point.mechanism else 2
    reports = settings["users"]
    if point.mechanism == "projunit_corr":
        reports = 1 + _SHARED_ROTATION * reports
    draws = sides * max(cost, settings["dim"]) * reports
    return draws * settings["repeats"] / DRAWS_PER_SECOND


def predicted_seconds(point: Point, points: Sequence[Point], progress: Progress) -> float:
    """The model's time, or that measured at the nearest smaller d or k, scaled as the model is."""
    modelled = modelled_seconds(point)
    smaller = [
        other
        for other in points
        for size in ("dim", "k")
        if other.settings | {size: point.settings[size]} == point.settings
        and other.settings[size] < point.settings[size]
    ]
    for other in sorted(smaller, key=lambda other: -other.settings["dim"] * other.settings["k"]):
        if isinstance(run := progress.outcome(other), Run):
            repeat = run.result["users"] * run.result["client_seconds"]
            measured = point.settings["repeats"] * (repeat + run.result["server_seconds"])
            return measured * modelled / modelled_seconds(other)
    return modelled


def _announce_long_work(pending: Sequence[Point], cutoff: float) -> None:
    estimates = [modelled_seconds(point) for point in pending if point.command == "estimate"]
    seconds = sum(min(estimate, cutoff) for estimate in estimates)
    seconds += _MNIST_EPOCH_SECONDS * sum(
        point.settings["epochs"] for point in pending if point.settings.get("data") == "mnist"
    )
    if seconds > 3600:
        print(
            f"The rest may take over an hour: roughly {seconds / 3600:.0f} h on a small machine. "
            "Ctrl-C keeps what is done. For less, use --preset quick, --only, --seeds or --cutoff."
        )


def _run(point: Point, progress: Progress, data_root: Path | None) -> list[str]:
    """The status and the reason, if the run leaves a gap."""
    overrides = point.overrides
    if point.command == "estimate":
        overrides.append(f"max_cost={_MAX_COST}")
    elif data_root is not None:
        overrides.append(quoted("data.root", data_root))
    try:
        run_job(point.command, overrides, progress.folder(point))
    except InputError as error:
        return ["refused", str(error)]
    except Exception as error:  # One broken run must not cost the hours of work after it.
        return ["failed", f"{type(error).__name__}: {error}"]
    return []


def run_job(command: str, overrides: list[str], folder: Path) -> None:
    job = from_overrides(command, overrides, folder)
    if command == "train":
        from fedsim.experiments.training.run import run_training

        run_training(job, PythonObjects(), reopen=False)
    else:
        run_estimation(job)
