"""A run's settings in the one form that runs of any release share, if they did the same.

Every key counts, so a new one needs no mention here. Only the exceptions are named.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from typing import Any

from fedsim.experiments import settings as keys
from fedsim.experiments.comparison.runs import Run
from fedsim.experiments.settings import BUILT_IN

GUARANTEE = ("trust", "adjacency", "epsilon", "total_epsilon", "delta")  # absent for a control
# The seed, and what says how or where a run was made but cannot change its outcome.
# The engine and the number of nodes do count: they change the time of a round.
_IGNORED = {
    "seed", "resume", "log", "data.root", "engine.address", "engine.timeout", "max_cost",
    "mechanism.name", "model.own",
}  # fmt: skip
# The setting that stands for an object from Python, unless that has the object's name.
_OBJECTS = {
    "model": "model.name",
    "data set": "data.path",
    "set of vectors": "input",
    "loss": "loss_function",
    "task": "task_object",
}
INITIAL_WEIGHTS = "set of initial weights"  # which count as a seed does


@cache
def defaults(command: str) -> dict[str, Any]:
    """These are also what runs did before a key existed."""
    return {key: keys.defaults("train")[key] for key in GUARANTEE} | keys.defaults(command)


def effective_settings(runs: Sequence[Run]) -> list[dict[str, Any]]:
    """Each run's settings, without those that had no effect on it.

    An object from Python goes by its name or by `own`, with a number if there are several.
    """
    found = [_effective(run) for run in runs]
    namesakes: dict[tuple[str, str], list[tuple[str, dict[str, Any]]]] = defaultdict(list)
    for run, settings in zip(runs, found, strict=True):
        objects = run.result.get("objects", {})
        for name in (run.digests | objects).keys() - {INITIAL_WEIGHTS}:
            key, word = _OBJECTS.get(name, name), str(objects.get(name, "")).rpartition(" ")[0]
            word = (settings.get(key) if name == "model" else word) or "own"
            namesakes[key, word].append((f"{run.digests.get(name)} {objects.get(name)}", settings))
    for (key, word), holders in namesakes.items():
        distinct = list(dict.fromkeys(identity for identity, _ in holders))
        for identity, settings in holders:
            settings[key] = f"{word} #{1 + distinct.index(identity)}" if distinct[1:] else word
    return found


def _effective(run: Run) -> dict[str, Any]:
    result, unused = run.result, set(_IGNORED)
    settings = defaults(run.command) | run.settings | {"shortcut": bool(result.get("shortcut"))}
    # Where a result names a choice, that is what ran, whatever was asked for.
    settings |= {k: result[k] for k in (*settings, "mechanism") if isinstance(result.get(k), str)}
    if result.get("complete") is False:
        settings["complete"] = False
    if own := settings.get("model.own"):
        settings["model.name"] = f"own {own}"
    if settings.get("mechanism._target_") == BUILT_IN:
        unused.add("mechanism._target_")
    if result.get("k") is None:
        unused.add("k")
    if result.get("epsilon_per_report") is None:
        noised = result.get("epsilon_total") is not None or result.get("noise_multiplier")
        unused |= {"epsilon"} if noised else set(GUARANTEE)
    elif settings.get("total_epsilon") is not None:
        unused.add("epsilon")
    elif settings.get("epsilon") is None:
        settings["epsilon"] = result["epsilon_per_report"]
    return {key: value for key, value in settings.items() if key not in unused}
