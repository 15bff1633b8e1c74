"""`fedsim export`: a finished run as ONNX, with its privacy statement and a predict.py."""

import argparse
import shlex
from pathlib import Path

from fedsim.experiments.console import print_summary


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="fedsim export",
        description="Write a run's model as ONNX, its privacy statement, and a predict.py that "
        "needs neither fedsim nor torch.",
    )
    parser.add_argument("run", type=Path, metavar="RUN", help="the folder of a finished run")
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="a new or empty folder")
    parser.add_argument(
        "--seeded", action="store_true", help="allow a seeded run, which is only for testing"
    )
    given = parser.parse_args(arguments)
    from fedsim.experiments.api import load
    from fedsim.experiments.export import writer

    writer.check(given.run, given.folder, seeded=given.seeded)
    writer.export(given.run, load(given.run), given.folder)

    def inside(name: str) -> str:
        return shlex.quote(str(given.folder / name))

    lines = {
        "Exported": f"{given.folder}, which agrees with the run on made-up inputs",
        "Statement": given.folder / writer.STATEMENT,
        "Install": f"pip install -r {inside('requirements.txt')}",
        "Predict": f"python {inside('predict.py')} INPUT",
    }
    print_summary(lines)
    return 0
