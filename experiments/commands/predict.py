"""`fedsim predict`: a finished run's answers for new inputs, as CSV."""

import argparse
import sys
from pathlib import Path

from fedsim.errors import InputError
from fedsim.files import write_text


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="fedsim predict", description="Label new images, rows or sentences, and write CSV."
    )
    parser.add_argument("run", type=Path, metavar="RUN", help="the folder of a finished run")
    parser.add_argument("input", type=Path, metavar="INPUT", help="a file, or a folder of images")
    parser.add_argument("--out", type=Path, metavar="FILE", help="the CSV (default: stdout)")
    parser.add_argument("--probabilities", action="store_true", help="add a column for each class")
    given = parser.parse_args(arguments)
    if given.out and not given.out.absolute().parent.is_dir():
        raise InputError(f"There is no folder {given.out.parent} for --out. Create it.")
    if given.out and given.out.resolve() == given.input.resolve():
        raise InputError("--out would overwrite the input. Name another file.")
    from fedsim.experiments.answers import as_text
    from fedsim.experiments.api import load

    text = as_text(load(given.run).table(given.input, probabilities=given.probabilities))
    if given.out:
        write_text(given.out, text)
    else:
        sys.stdout.write(text)
    return 0
