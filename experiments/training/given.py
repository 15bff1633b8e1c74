"""The name by which node.py still knows PythonObjects."""

from fedsim.experiments.settings import PythonObjects


def Given(unused: object) -> PythonObjects:
    return PythonObjects()
