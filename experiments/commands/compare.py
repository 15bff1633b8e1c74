"""`fedsim compare`: a table, plots and a page from finished runs."""

import argparse
from pathlib import Path

from fedsim.errors import InputError
from fedsim.experiments.comparison import report


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="fedsim compare",
        description="Group runs by the settings that differ and average over seeds. "
        "Prints a table, and writes a CSV, plots and one HTML page.",
    )
    parser.add_argument("folders", nargs="+", type=Path, metavar="DIR", help="runs at any depth")
    parser.add_argument(
        "--out", type=Path, default=Path("comparison"), help="where to write (default: comparison)"
    )
    arguments = parser.parse_args(argv)
    for folder in arguments.folders:
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder. Name one with runs in or below it.")
    sections, omissions = report.collect(arguments.folders)
    if not sections and not omissions:
        raise InputError(
            f"No runs below {', '.join(map(str, arguments.folders))}: no folder there has a "
            "run.json. Name the folder that `fedsim train` or `fedsim estimate` wrote to."
        )
    print(report.text(sections, omissions))
    if not sections:
        raise InputError("No run has finished, so there is nothing to compare. See the list above.")
    report.write(sections, omissions, arguments.out)
    print(f"\nWrote {arguments.out / 'index.html'}, with comparison.csv and the plots beside it.")
    return 0
