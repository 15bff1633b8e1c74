"""Where node.py still finds the task."""

from fedsim.experiments.training.problem import build_task, targets_of

__all__ = ["build_task", "targets_of"]
