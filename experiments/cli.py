"""The `fedsim` command. It loads nothing heavy until it knows which job to do."""

import importlib
import signal
import sys

from fedsim.errors import FedsimError, unknown
from fedsim.experiments.console import log_to_terminal, on_signal, sturdy_streams

_COMMANDS = {
    "train": "private federated training; with no arguments, the paper's MNIST protocol",
    "estimate": "private mean estimation, on synthetic vectors or your file",
    "plan": "the error and bytes of each trust model, or the users it needs, without training",
    "predict": "a finished run's answers for new images, rows or sentences, as CSV",
    "export": "a finished run as ONNX, with its privacy statement and a predict.py",
    "compare": "a table, plots and an HTML page from finished runs",
    "reproduce": "the paper's four figures and its cost table",
    "privacy": "the privacy statement of a run or a sweep, or what a setting guarantees",
    "audit": "a statistical test of a mechanism's privacy claim",
    "keygen": "a node's key for secure aggregation",
    "bench": "speed beside the peers",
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
