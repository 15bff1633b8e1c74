"""Rounds with many examples for each user, a model's own `forward`, or frozen weights."""

from collections.abc import Callable, Iterator

import torch
from numpy import ndarray

from fedsim.experiments.benchmarks.cases import CASES
from fedsim.experiments.benchmarks.rounds import one_round, ordinary_pass, pfl_ratio, pfl_round
from fedsim.experiments.benchmarks.timing import Row, interleave, ratio

_MANY = {  # the work, the goal beside pfl, and the most turns
    "60 of 50": ("the paper's network, 60 users of 50", 0.3, 9),
    "600 of 5": ("the paper's network, 600 users of 5", 0.2, 5),
    "cifar": ("pfl's CIFAR-10 network, 50 users of 50", 0.8, 3),
}
_FAST = "fastprojunit_corr"


def _timed(name: str, repeats: int) -> dict[str, ndarray]:
    """Both sides of the comparison with pfl use the Gaussian mechanism."""
    with pfl_round(name) as theirs:
        jobs = {"ours": one_round("gaussian", CASES[name]), "floor": ordinary_pass(CASES[name])}
        return interleave({**jobs, **theirs}, repeats)


def _beside_both(work: str, seconds: dict[str, ndarray], **goal: float) -> Iterator[Row]:
    yield pfl_ratio(f"round, {work} / pfl's", seconds, **goal)
    yield ratio(f"round, {work} / the floor", seconds["ours"], seconds["floor"])


def _frozen_pass(name: str) -> Callable[[], object]:
    backbone, x = next(CASES[name].network().children()), CASES[name].examples()[0]
    return lambda: backbone(torch.from_numpy(x))


def _beside_the_head(name: str, seconds: dict[str, ndarray]) -> Row:
    work = f"round, a head on {name} / (1.3 x the head alone + the frozen forward pass)"
    return ratio(work, seconds["fast"], 1.3 * seconds["head"] + seconds["frozen"], at_most=1)


def federations(repeats: int) -> Iterator[Row]:
    for name, (work, goal, most) in _MANY.items():
        yield from _beside_both(work, _timed(name, min(repeats, most)), at_most=goal)

    work, name = "the paper's network with its own forward", "own forward"
    yield from _beside_both(work, _timed(name, min(repeats, 3)))
    seconds = interleave({n: one_round(_FAST, CASES[n]) for n in (name, "paper")}, repeats)
    yield ratio(f"round, {work} / the Sequential", seconds[name], seconds["paper"], at_most=1.2)

    yield from _beside_both(
        "a head on frozen embeddings", _timed("frozen embeddings", min(repeats, 3))
    )
    for name, most in (("frozen embeddings", repeats), ("frozen layers", 5)):
        jobs = {"fast": one_round(_FAST, CASES[name]), "head": one_round(_FAST, CASES["head"])}
        seconds = interleave({**jobs, "frozen": _frozen_pass(name)}, min(repeats, most))
        yield _beside_the_head(name, seconds)
