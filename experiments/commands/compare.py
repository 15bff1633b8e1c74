"""`fedsim compare`: a table, plots and a page from finished runs."""

import argparse
from pathlib import Path

from fedsim.checks import real
from fedsim.errors import InputError
from fedsim.experiments.comparison import report


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="fedsim compare",
        description="Group runs by the settings that differ and average over seeds. "
        "Prints a table, and writes a CSV, plots and one HTML page.",
    )
    parser.add_argument("folders", nargs="+", type=Path, metavar="DIR", help="a folder of runs")
    parser.add_argument(
        "--out", type=Path, default=Path("comparison"), help="where to write (default: comparison)"
    )
    parser.add_argument(
        "--format", nargs="+", choices=("png", "pdf", "svg"), default=("png", "pdf"),
        help="the formats of the plots (default: png pdf)",
    )  # fmt: skip
    parser.add_argument("--size", metavar="WxH", help="each plot's inches, such as 3.3x2.6")
    parser.add_argument(
        "--no-caption", action="store_true", help="write each plot's caption to a .txt beside it"
    )
    arguments = parser.parse_args(argv)
    options = {"formats": arguments.format, "captioned": not arguments.no_caption}
    options["size"] = None if arguments.size is None else _inches(arguments.size)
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
    report.write(sections, omissions, arguments.out, **options)
    print(f"\nWrote {arguments.out / 'index.html'}, with comparison.csv and the plots beside it.")
    return 0


def _inches(text: str) -> tuple[float, float]:
    try:
        width, height = map(float, text.lower().replace("×", "x").split("x"))
    except ValueError:
        raise InputError(
            f"--size is WIDTHxHEIGHT in inches, such as 3.3x2.6, not {text!r}."
        ) from None
    return real("--size's width in inches", width, 1, 40), real("Its height", height, 1, 40)
