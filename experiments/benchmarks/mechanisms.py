"""Encoding and aggregation, beside a bare transform and bare noise."""

import os
from collections.abc import Iterator
from dataclasses import replace
from unittest import mock

import numpy as np

import fedsim
from fedsim.experiments.benchmarks.timing import Goals, Row, Side, interleave, ratios, timed
from fedsim.experiments.estimation import synthetic_vectors
from fedsim.kernels import haar, threads

_USERS, _DIM = 600, 26_010


def _side(name: str, users: int, dim: int, aggregate: bool = True) -> Side:
    """A peer's work for that many values, or else a mechanism's."""
    if name == "fht-cpu":
        from fht_cpu import fht

        # In place, on zeros that stay zeros: the peer pays for no copy and no page fault.
        room = np.full((users, 1 << (dim - 1).bit_length()), 0, np.float32).squeeze()
        yield from timed(lambda: fht(room, num_threads=threads.count()))
    if name.startswith("NumPy's"):
        room = np.empty((1000 if "k x d" in name else users, dim), np.float32)
        generator = np.random.default_rng(0)
        yield from timed(lambda: generator.standard_normal(dtype=np.float32, out=room))
    mechanism, vectors = fedsim.mechanism(name, dim=dim), synthetic_vectors(users, dim, 0)
    if not aggregate:
        yield from timed(lambda: mechanism.encode(vectors, round_seed=1))
    yield from timed(
        lambda: mechanism.aggregate(mechanism.encode(vectors, round_seed=1), round_seed=1)
    )


def beside_kernels(repeats: int) -> Iterator[Row]:
    table: list[tuple[int, int, bool, Goals]] = [
        (_USERS, _DIM, True, {"fastprojunit_corr / fht-cpu": 2.5, "fastprojunit / fht-cpu": 3.5}),
        (_USERS, _DIM, True, {"privunitg / NumPy's normals": 0.75}),
        (1, 2**24, False, {"fastprojunit / fht-cpu": 2}),
        (1, 32_768, True, {"projunit / NumPy's k x d normals": 2}),
    ]
    for users, dim, both, goals in table:
        sides = {
            name: _side(name, users, dim, both) for pair in goals for name in pair.split(" / ")
        }
        work = f"{'encode and aggregate' if both else 'encode'} {users} x {dim:,}"
        yield from ratios(work, interleave(sides, repeats), goals)


def _server(name: str) -> Side:
    mechanism, vector = fedsim.mechanism(name, dim=2**20), synthetic_vectors(1, 2**20, 0)
    reports = mechanism.encode(np.broadcast_to(vector, (10_000, 2**20)), round_seed=1)
    yield from timed(lambda: mechanism.aggregate(reports, round_seed=1))


def correlated_server(repeats: int) -> Iterator[Row]:
    sides = {"independent": _server("fastprojunit"), "correlated": _server("fastprojunit_corr")}
    seconds = interleave(sides, min(repeats, 5))
    for row in ratios("aggregate 10,000 x 2^20", seconds, {"independent / correlated": None}):
        yield replace(row, at_least=30)


def _in_cache(_: slice) -> None:
    """One long kernel call that stays in the first-level cache."""
    haar.gaussian_project(np.ones((1, 2048), np.float32), np.zeros((1, 4), np.uint32), 40_000)


def _on_threads(count: int, side: Side) -> Side:
    while True:
        with mock.patch.dict(os.environ, OMP_NUM_THREADS=str(count)):
            seconds = next(side)
        yield seconds


def scaling(repeats: int) -> Iterator[Row]:
    works = {
        "encode and aggregate, fastprojunit": _side("fastprojunit", 4 * _USERS, _DIM),
        "the machine's limit, a kernel in cache": timed(lambda: threads.run(_in_cache, 2, 1)),
    }
    for work, side in works.items():
        sides = {"one thread": _on_threads(1, side), "two": _on_threads(2, side)}
        yield from ratios(work, interleave(sides, repeats), {"one thread / two": None})
    # The same number of values at each d, so that each reads as much memory.
    sized = {f"2^{p}": _side("fastprojunit", 2 ** (24 - p), 2**p, False) for p in (15, 18, 21, 24)}
    seconds = {d: taken / int(d[2:]) for d, taken in interleave(sized, repeats).items()}
    goals = {f"{d} / 2^15": None for d in list(sized)[1:]}
    yield from ratios("encode 2^24 values, time over log2 d", seconds, goals)
