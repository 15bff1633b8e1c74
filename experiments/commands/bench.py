"""`fedsim bench`: speed beside the peers."""

from fedsim.experiments.benchmarks.command import main

__all__ = ["main"]
