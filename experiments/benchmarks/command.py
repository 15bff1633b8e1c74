"""The `fedsim bench` command."""

import argparse
import platform
from collections.abc import Callable, Iterator
from dataclasses import asdict
from functools import partial
from pathlib import Path

from fedsim.errors import InputError
from fedsim.experiments.benchmarks import central, mechanisms, processes, rounds
from fedsim.experiments.benchmarks.cases import CASES
from fedsim.experiments.benchmarks.timing import Row
from fedsim.files import write_json
from fedsim.kernels import threads

# Processes come first: a child's peak memory counts its parent's from before it started.
_PARTS: dict[str, Callable[..., Iterator[Row]]] = {
    "memory": processes.memory,
    "peaks": rounds.peaks,
    "startup": processes.startup,
    **{part: partial(rounds.measure, part) for part in rounds.TABLE},
    "kernels": mechanisms.beside_kernels,
    "server": mechanisms.correlated_server,
    "scaling": mechanisms.scaling,
    "central": central.beside_opacus,
}
_USUAL = [part for part in _PARTS if part != "central"]  # which needs MNIST, and minutes


def _line(row: Row) -> str:
    if row.value is None:
        return f"{row.work}\n    {row.note}"
    parts = [f"{row.value:.3g} {row.unit}"]
    if row.spread:
        parts[0] += " ({:.3g} to {:.3g})".format(*row.spread)
    if row.met is not None:
        goal = f"at most {row.at_most:g}" if row.at_most else f"at least {row.at_least:g}"
        parts.append(f"{goal}: {'met' if row.met else 'MISSED'}")
    return f"{row.work}\n    " + "; ".join(filter(None, [*parts, row.note]))


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="fedsim bench", description="Speed beside the peers. Run nothing else meanwhile."
    )
    parser.add_argument(
        "--only", nargs="+", choices=list(_PARTS), default=_USUAL, help="run only these parts"
    )
    parser.add_argument(
        "--cases", nargs="+", choices=list(CASES), default=CASES, metavar="CASE",
        help="in the parts that train, time only these models",
    )  # fmt: skip
    parser.add_argument("--baseline", type=Path, help="a checkout of another version of fedsim")
    parser.add_argument("--repeats", type=int, default=15, help="turns of each interleaved timing")
    parser.add_argument("--json", type=Path, help="also write the rows to this file")
    arguments = parser.parse_args(argv)
    if arguments.repeats < 1:
        raise InputError(f"--repeats must be at least 1, not {arguments.repeats}.")
    if arguments.json and not arguments.json.absolute().parent.is_dir():
        raise InputError(f"There is no folder {arguments.json.parent} for --json. Create it.")
    if (baseline := arguments.baseline) and not (baseline / "fedsim/__init__.py").is_file():
        raise InputError(f"--baseline must be a checkout of fedsim, and {baseline} is none.")
    machine = f"{platform.machine()}, {threads.count()} threads"
    print(f"{machine}. Medians, with the quartiles in brackets.\n", flush=True)
    rows = []
    for part in (part for part in _PARTS if part in arguments.only):
        more = (arguments.cases, baseline) if part in ("peaks", *rounds.TABLE) else ()
        for row in _PARTS[part](arguments.repeats, *more):
            print(_line(row), flush=True)
            rows.append({**asdict(row), "met": row.met})
    if not rows:
        raise InputError("Those parts time none of those cases. Widen --only or --cases.")
    if arguments.json:
        write_json(arguments.json, {"format": 1, "machine": machine, "rows": rows})
    return 0
