"""Whole training rounds, beside those of the peers."""

import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import fedsim
from fedsim.experiments.benchmarks import sides
from fedsim.experiments.benchmarks.timing import Goals, Row, Side, interleave, ratios

_FAST, _PAPER, _ALL = "fastprojunit_corr", "the paper's network", sys.maxsize
_BESIDE_BOTH: Goals = {"gaussian / pfl": None, "gaussian / the floor": None}
_HEAD = "1.3 x the head alone + the frozen pass"

# For each part: a case, its most turns, and its goals. A side may end in " on " and another case.
TABLE: dict[str, list[tuple[str, int, Goals]]] = {
    "round": [
        (_PAPER, _ALL, {
            f"{_FAST} / Opacus's gradients": 0.5, "fastprojunit / Opacus's gradients": 0.6,
            f"{_FAST} / the floor": None, "fastrrsc / fastprojunit": 2,
        }),
    ],
    "pfl": [(_PAPER, _ALL, {"gaussian / pfl": 0.1})],
    "federations": [
        ("60 users of 50", 9, {**_BESIDE_BOTH, "gaussian / pfl": 0.3}),
        ("600 users of 5", 5, {**_BESIDE_BOTH, "gaussian / pfl": 0.2}),
        ("pfl's CIFAR-10 network", 3, {**_BESIDE_BOTH, "gaussian / pfl": 0.8}),
        ("its own forward", 3, _BESIDE_BOTH),
        ("its own forward", _ALL, {f"{_FAST} / {_FAST} on {_PAPER}": 1.2}),
        ("frozen embeddings", 3, _BESIDE_BOTH),
        ("frozen embeddings", _ALL, {f"{_FAST} / {_HEAD}": 1}),
        ("frozen layers", 5, {f"{_FAST} / {_HEAD}": 1}),
    ],
    "cohort": [("60,000 users", 5, {f"{_FAST} / {_FAST} on 6,000 users": 11})],
}  # fmt: skip

# Yardsticks that are worked out from two sides.
_DERIVED: dict[str, tuple[Callable[..., Any], str, str]] = {
    _HEAD: (lambda a, b: 1.3 * a + b, f"{_FAST} on the head alone", "the frozen pass"),
}


def _side(name: str, case: str) -> Side:
    name, _, other = name.partition(" on ")
    if name == "pfl":
        python = Path(os.environ.get("FEDSIM_PFL_PYTHON", ".venv-pfl/bin/python"))
        if not python.exists():
            raise ModuleNotFoundError("pfl is absent: run make bench, or set FEDSIM_PFL_PYTHON")
        yield from sides.elsewhere(python, Path(fedsim.__file__).parents[1], name, case)
    yield from sides.side(name, other or case)


def measure(part: str, repeats: int) -> Iterator[Row]:
    for case, most, goals in TABLE[part]:
        named = [name for pair in goals for name in pair.split(" / ")]
        needed = [n for name in named for n in (_DERIVED[name][1:] if name in _DERIVED else [name])]
        seconds = interleave({name: _side(name, case) for name in needed}, min(repeats, most))
        for name in _DERIVED.keys() & named:
            join, *parts = _DERIVED[name]
            found = [seconds[part] for part in parts]
            seconds[name] = next((s for s in found if isinstance(s, str)), None) or join(*found)
        yield from ratios(f"round, {case}", seconds, goals)
