"""Whole training rounds, beside those of the peers."""

import os
import sys
from collections.abc import Container, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import fedsim
from fedsim.experiments.benchmarks import sides
from fedsim.experiments.benchmarks.timing import Goals, Row, Side, interleave, ratios

_FAST, _PAPER, _ALL = "fastprojunit_corr", "the paper's network", 199
_BESIDE_BOTH: Goals = {"gaussian / pfl": None, "gaussian / the floor": None}
_KRON, _OPACUS = "fastprojunit_kron", "the faster of Opacus's modes"
_BESIDE_FLOOR: Goals = {"central / the floor": None, f"{_KRON} / the floor": None}
_MODEL: Goals = {
    f"central / {_OPACUS}": 0.8, "Opacus's hooks / Opacus's ghost clipping": None,
    **_BESIDE_FLOOR, f"{_KRON} / {_FAST}": None,
}  # fmt: skip
_SHAPE: Goals = {"central / Opacus's ghost clipping": 0.8, **_BESIDE_FLOOR}
_HEAD = "1.3 x the head alone + the frozen pass"

# For each part: a case, its most turns, and its goals. A side may end in " on " and another case,
# or start with "baseline " to run in another version of fedsim.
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
    "models": [
        ("MLP", 3, {**_MODEL, f"{_KRON} / the floor": 3}),
        ("embedding", 3, {**_MODEL, f"{_KRON} / baseline {_FAST}": 0.12}),
        ("linear", _ALL, {**_MODEL, f"central / {_OPACUS}": 1}),
        ("transformer", 3, _MODEL),
        ("ResNet-8", 3, _MODEL),
        ("BERT with LoRA", 3, {**_BESIDE_FLOOR, "central / the floor": 2}),
    ],
    "shapes": [
        ("MLP, 64 users", 5, _SHAPE),
        ("MLP, 4,096 users", 3, _SHAPE),
        ("MLP, 64 users of 8", 5, _BESIDE_FLOOR),
        ("narrow MLP", 5, _SHAPE),
        ("wide MLP", 3, _SHAPE),
        ("embedding, 4,096 users", 3, _SHAPE),
        ("embedding, 256 tokens", 3, _SHAPE),
        ("transformer, 128 tokens", 3, _SHAPE),
    ],
    "heads": [
        ("small head", 3, {"central run of 100 rounds / 100 x the floor": 3}),
        ("small head", 1, {"shuffled run / baseline shuffled run": 0.35}),
    ],
    "secure": [
        (_PAPER, 9, {
            "secure / central with 10 nodes": 1.5, "secure / central": None,
            "secure with 100 nodes / secure": None,
        }),
        ("ten million weights", 3, {"secure / central with 10 nodes": None}),
    ],
    "unseeded": [
        ("small head", 1, {"unseeded shuffled run / baseline unseeded shuffled run": 0.35}),
    ],
}  # fmt: skip

# Yardsticks that are worked out from other sides.
_DERIVED: dict[str, tuple[Any, ...]] = {
    _HEAD: (lambda a, b: 1.3 * a + b, f"{_FAST} on the head alone", "the frozen pass"),
    _OPACUS: (np.minimum, "Opacus's hooks", "Opacus's ghost clipping"),
    "100 x the floor": (lambda a: 100 * a, "the floor"),
}
_HOME, _PYTHON = Path(fedsim.__file__).parents[1], Path(sys.executable)


def _side(name: str, case: str, baseline: Path | None) -> Side:
    name, _, other = name.partition(" on ")
    if name == "pfl":
        python = Path(os.environ.get("FEDSIM_PFL_PYTHON", ".venv-pfl/bin/python"))
        if not python.exists():
            raise ModuleNotFoundError("pfl is absent: run make bench, or set FEDSIM_PFL_PYTHON")
        yield from sides.elsewhere(python, _HOME, name, case)
    if name.startswith("baseline "):
        if baseline is None:
            raise ModuleNotFoundError("no baseline: give --baseline a checkout of another version")
        yield from sides.elsewhere(_PYTHON, baseline, name.removeprefix("baseline "), case)
    yield from sides.side(name, other or case)


def measure(part: str, repeats: int, cases: Container[str], baseline: Path | None) -> Iterator[Row]:
    for case, most, goals in (line for line in TABLE[part] if line[0] in cases):
        named = [name for pair in goals for name in pair.split(" / ")]
        needed = [n for name in named for n in (_DERIVED[name][1:] if name in _DERIVED else [name])]
        seconds = interleave({n: _side(n, case, baseline) for n in needed}, min(repeats, most))
        for name in _DERIVED.keys() & named:
            join, *parts = _DERIVED[name]
            found = [seconds[part] for part in parts]
            seconds[name] = next((s for s in found if isinstance(s, str)), None) or join(*found)
        yield from ratios(case, seconds, goals)


def peaks(repeats: int, cases: Container[str], baseline: Path | None) -> Iterator[Row]:
    """Each side has a process of its own."""
    for case in (*(line[0] for line in TABLE["models"]), "MLP, 4,096 users", "small head"):
        if case in cases:
            names = ("the floor", "central", _KRON)
            floor, *ours = (
                next(sides.elsewhere(_PYTHON, _HOME, f"peak of {n}", case)) for n in names
            )
            for name, peak in zip(names[1:], ours, strict=True):
                work, note = (
                    f"{case}, peak memory: {name} / the floor",
                    f"{peak:.2f} / {floor:.2f} GB",
                )
                yield Row(work, peak / floor, at_most=2, note=note)
