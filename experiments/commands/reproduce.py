"""`fedsim reproduce`: the paper's figures and cost table."""

import argparse
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from filelock import AcquireReturnProxy, FileLock, Timeout

from fedsim.checks import one_of, positive, whole
from fedsim.errors import InputError
from fedsim.experiments.reproduction import figures
from fedsim.experiments.reproduction.plan import PARTS, PRESETS, Preset, points
from fedsim.experiments.reproduction.progress import NOT_RUN, Progress
from fedsim.experiments.reproduction.schedule import run_points
from fedsim.files import writing

_MAX_SEEDS = 1000


def main(argv: list[str], presets: Mapping[str, Preset] = PRESETS) -> int:
    """Returns 1 if a run failed. A refused or cut-off setting is a gap, and no failure."""
    arguments = _parser(presets).parse_args(argv)
    preset = presets[arguments.preset]
    if arguments.seeds is not None:
        preset = replace(preset, seeds=whole("--seeds", arguments.seeds, 1, _MAX_SEEDS))
    if arguments.cutoff is not None:
        preset = replace(preset, cutoff=positive("--cutoff", min(arguments.cutoff, 1e300)))
    named = {one_of("part", name, PARTS) for name in ",".join(arguments.only or PARTS).split(",")}
    parts = [part for part in PARTS if part in named]
    out = arguments.out or Path("reproduction") / preset.name
    planned = [point for part in parts for point in points(preset, part)]
    failures = 0
    if not arguments.plot_only:
        with _lock(out):
            try:
                failures = run_points(planned, Progress(out), preset.cutoff, arguments.data_root)
            except KeyboardInterrupt:
                print("\nStopped. The same command continues; --plot-only draws what is finished.")
                raise
    progress = Progress(out)
    # With the wrong preset, empty figures would replace the real ones.
    if all(getattr(progress.outcome(point), "status", None) == NOT_RUN for point in planned):
        raise InputError(
            f"{out} holds no runs of the {preset.name} preset to plot. Check --out, --preset and "
            "--only, or drop --plot-only."
        )
    outcomes = {part: figures.write(preset, part, progress) for part in parts}
    if "costs" in parts:
        print(f"\n{figures.cost_table(outcomes['costs']).text()}")
    print("", *(f"{part}: {figures.tally(found)}" for part, found in outcomes.items()), sep="\n")
    print(f"The figures are in {out}. Each part's CSV gives the reason for every gap.")
    return int(failures > 0)


def _parser(presets: Mapping[str, Preset]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fedsim reproduce",
        description="Run the paper's experiments, and draw its four figures and a cost table. "
        "The same command continues a reproduction that was stopped.",
    )
    add = parser.add_argument
    add("--preset", choices=list(presets), default="quick", help="quick (the default) takes "
        "minutes; full has the paper's sizes and takes hours")  # fmt: skip
    add("--out", type=Path, help="where to write (default: reproduction/PRESET)")
    add("--only", nargs="+", action="extend", metavar="PART", help=f"any of {', '.join(PARTS)}")
    add("--seeds", type=int, metavar="N", help="seeds for each training run (quick: 1, full: 3)")
    add("--data-root", type=Path, metavar="DIR", help="where MNIST is (default: as for train)")
    add("--cutoff", type=float, metavar="SECONDS", help="give an estimation run only the "
        "repeats that are predicted to fit (quick: 30, full: 3600)")  # fmt: skip
    add("--plot-only", action="store_true", help="run nothing; draw what is finished")
    return parser


def _lock(out: Path) -> AcquireReturnProxy:
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
        try:
            return FileLock(out / ".lock").acquire(timeout=0)
        except Timeout:
            raise InputError(
                f"Another reproduction is running in {out}. Wait for it, or name another --out; "
                "--plot-only works meanwhile."
            ) from None
