"""The `fedsim` command. It loads nothing heavy until it knows which job to do."""

import importlib
import signal
import sys

from fedsim.errors import FedsimError, unknown
from fedsim.experiments.console import log_to_terminal, on_signal, sturdy_streams

_COMMANDS = {
    "train": "Train a model privately. With no arguments, it runs the paper's MNIST protocol.",
    "estimate": "Estimate the private mean of synthetic vectors, or of your own.",
    "plan": "Predict each trust model's error and bytes, or the users that it needs.",
    "predict": "Write a finished run's answers for new images, rows or sentences as CSV.",
    "export": "Write a finished run as ONNX, with its privacy statement and a predict.py.",
    "compare": "Make tables, plots and an HTML page from finished runs.",
    "reproduce": "Run the paper's experiments, and draw its figures.",
    "privacy": "State the guarantee of a run, a sweep or a setting in plain words.",
    "audit": "Test a privacy claim statistically.",
    "keygen": "Make a node's key for secure aggregation.",
    "bench": "Measure speed beside Opacus and pfl.",
}

_USAGE = "\n".join(
    [
        "usage: fedsim COMMAND [arguments]\n",
        "Federated learning with user-level differential privacy.\n",
        *(f"  {name:<11}{job}" for name, job in _COMMANDS.items()),
        "\nfedsim COMMAND --help lists its settings. To begin: fedsim train +experiment=quick",
    ]
)


def main(argv: list[str] | None = None) -> int:
    command, *arguments = (sys.argv[1:] if argv is None else argv) or ["--help"]
    with sturdy_streams():
        try:
            return _dispatch(command, arguments)
        except (FedsimError, OSError) as error:
            print(f"error: {error}", file=sys.stderr)
        except MemoryError as error:
            print(
                f"error: Out of memory ({error}). Use a smaller cohort or model.", file=sys.stderr
            )
        except KeyboardInterrupt:
            print("Stopped.", file=sys.stderr)
            return 130
    return 1


def _dispatch(command: str, arguments: list[str]) -> int:
    if command in ("-h", "--help", "help"):
        print(_USAGE)
        return 0
    if command == "--version":
        print("fedsim", importlib.import_module("importlib.metadata").version("fedsim"))
        return 0
    if command not in _COMMANDS:
        raise unknown("command", command, _COMMANDS)
    log_to_terminal()
    with on_signal(signal.default_int_handler):  # SIGTERM too raises KeyboardInterrupt
        module = importlib.import_module(f"fedsim.experiments.commands.{command}")
        if hasattr(module, "main"):  # it parses its own arguments
            return module.main(arguments)
        from fedsim.experiments.launching.app import launch

        return launch(command, arguments, module.work)
