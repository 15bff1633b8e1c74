"""Interleaved timing: a change in the machine's speed then hits both sides of a ratio alike."""

import time
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass
from queue import SimpleQueue
from typing import Any

import numpy as np
from numpy import ndarray

Side = Generator[float, None, None]  # sets itself up, and then gives the seconds of each turn
Goals = Mapping[str, float | None]  # the most that each "ours / theirs" should be

_SETTLE_SECONDS = 0.03  # OpenMP threads spin for a while after their work, and would slow the next


@dataclass(frozen=True)
class Row:
    """`value` is a median and `spread` the quartiles. Without a value, `note` says why."""

    work: str
    value: float | None = None
    unit: str = "x"
    spread: tuple[float, float] | None = None
    at_most: float | None = None
    at_least: float | None = None
    note: str = ""

    @property
    def met(self) -> bool | None:
        if self.value is None or (self.at_most is None and self.at_least is None):
            return None
        return (self.at_least or -np.inf) <= self.value <= (self.at_most or np.inf)


def timed(job: Callable[[], object]) -> Side:
    while True:
        start = time.perf_counter()
        job()
        yield time.perf_counter() - start


def paced(loop: Callable[[Callable[[float], None]], object]) -> Side:
    """The turns of a `loop` that calls back with the seconds of each. It waits in a thread."""
    go_on: SimpleQueue[bool] = SimpleQueue()
    answers: SimpleQueue[Any] = SimpleQueue()

    def pause(seconds: float) -> None:
        answers.put(seconds)
        if not go_on.get():
            raise GeneratorExit

    with ThreadPoolExecutor(1) as pool:
        pool.submit(loop, pause).add_done_callback(answers.put)
        try:
            while isinstance(answer := answers.get(), float):
                yield answer
                go_on.put(True)
            answer.result()
        finally:
            go_on.put(False)


def interleave(sides: Mapping[str, Side], turns: int) -> dict[str, Any]:
    """Each side's seconds, after one turn that warms it up; or, as text, what it lacks."""
    found: dict[str, Any] = {}
    with ExitStack() as stack:
        for name, side in sides.items():
            try:
                next(stack.enter_context(closing(side)))
                found[name] = np.empty(turns)
            except ModuleNotFoundError as error:
                found[name] = absence(error)
        for turn in range(turns):
            for name in (name for name in sides if not isinstance(found[name], str)):
                time.sleep(_SETTLE_SECONDS)
                found[name][turn] = next(sides[name])
    return found


def absence(error: ModuleNotFoundError) -> str:
    return f'{error.name} is absent: pip install ".[bench,hf]"' if error.name else str(error)


def summarised(work: str, values: ndarray, unit: str, note: str, at_most: float | None) -> Row:
    low, middle, high = np.percentile(values, [25, 50, 75]).tolist()
    return Row(work, middle, unit, (low, high), at_most, note=note)


def ratios(work: str, seconds: Mapping[str, Any], goals: Goals) -> Iterator[Row]:
    """For each goal, the median of the ratios within each turn."""
    for pair, goal in goals.items():
        ours, theirs = both = [seconds[name] for name in pair.split(" / ")]
        note = " / ".join(
            s if isinstance(s, str) else f"{1e3 * np.median(s):,.1f} ms" for s in both
        )
        if isinstance(ours, str) or isinstance(theirs, str):
            yield Row(f"{work}: {pair}", note=note)
        else:
            yield summarised(f"{work}: {pair}", ours / theirs, "x", note, goal)
