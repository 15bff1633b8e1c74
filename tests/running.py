import importlib
import json

from fedsim.experiments.launching import app, jobs


def run_job(command, overrides, folder):
    """The result of a command that runs, and prints, in this process. Its errors are raised."""
    work = importlib.import_module(f"fedsim.experiments.commands.{command}").work
    app.do(jobs.from_overrides(command, overrides, folder), work)
    return json.loads((folder / "result.json").read_text())
