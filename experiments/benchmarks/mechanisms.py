"""Encoding and aggregation, beside a bare transform and bare noise."""

import functools
import importlib.util
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from unittest import mock

import numpy as np
from numpy import ndarray

import fedsim
from fedsim.experiments.benchmarks.timing import Row, absent, interleave, ratio
from fedsim.experiments.estimation import synthetic_vectors
from fedsim.kernels import haar, threads

USERS, DIM = 600, 26_010


def _both_sides(name: str, vectors: ndarray) -> Callable[[], object]:
    mechanism = fedsim.mechanism(name, dim=vectors.shape[1])
    return lambda: mechanism.aggregate(mechanism.encode(vectors, round_seed=1), round_seed=1)


def _encoding(vectors: ndarray) -> Callable[[], object]:
    mechanism = fedsim.mechanism("fastprojunit", dim=vectors.shape[1])
    return functools.partial(mechanism.encode, vectors, round_seed=1)


def _beside_fht(
    jobs: dict[str, Callable[[], object]],
    targets: list[float],
    shape: tuple[int, ...],
    repeats: int,
) -> Iterator[Row]:
    if not importlib.util.find_spec("fht_cpu"):
        yield from (absent(work, "fht-cpu") for work in jobs)
        return
    from fht_cpu import fht

    # In place, on zeros that stay zeros: the peer pays for no copy and no page fault.
    peer = functools.partial(fht, np.full(shape, 0, np.float32), num_threads=threads.count())
    seconds = interleave({**jobs, "peer": peer}, repeats)
    for work, target in zip(jobs, targets, strict=True):
        yield ratio(work, seconds[work], seconds["peer"], at_most=target)


def beside_kernels(repeats: int) -> Iterator[Row]:
    vectors = synthetic_vectors(USERS, DIM, 0)
    label = "encode and aggregate 600 x 26,010, {} / {}".format
    names = ("fastprojunit_corr", "fastprojunit")
    jobs = {label(name, "fht-cpu"): _both_sides(name, vectors) for name in names}
    yield from _beside_fht(jobs, [2.5, 3.5], (USERS, 32_768), repeats)

    generator, room = np.random.default_rng(0), np.empty_like(vectors)
    jobs = {
        "ours": _both_sides("privunitg", vectors),
        "numpy": lambda: generator.standard_normal(dtype=np.float32, out=room),
    }
    seconds = interleave(jobs, repeats)
    yield ratio(label("privunitg", "NumPy's normals"), *seconds.values(), at_most=0.75)

    jobs = {"encode one of 2^24, fastprojunit / fht-cpu": _encoding(synthetic_vectors(1, 2**24, 0))}
    yield from _beside_fht(jobs, [2], (2**24,), repeats)

    room = np.empty((1000, 32_768), np.float32)
    jobs = {
        "ours": _both_sides("projunit", synthetic_vectors(1, 32_768, 0)),
        "numpy": lambda: generator.standard_normal(dtype=np.float32, out=room),
    }
    work = "encode and decode one of 32,768, projunit / NumPy's k x d normals"
    yield ratio(work, *interleave(jobs, min(repeats, 7)).values(), at_most=2)


def correlated_server(repeats: int) -> Iterator[Row]:
    users, dim = 10_000, 2**20
    vectors = np.broadcast_to(synthetic_vectors(1, dim, 0), (users, dim))
    jobs = {}
    for name in ("fastprojunit", "fastprojunit_corr"):
        mechanism = fedsim.mechanism(name, dim=dim)
        reports = mechanism.encode(vectors, round_seed=1)
        jobs[name] = functools.partial(mechanism.aggregate, reports, round_seed=1)
    work = "aggregate 10,000 x 2^20, independent / correlated"
    yield ratio(work, *interleave(jobs, min(repeats, 5)).values(), at_least=30)


def _vector_work(_: slice) -> None:
    """One long kernel call that stays in the first-level cache."""
    haar.gaussian_project(np.ones((1, 2048), np.float32), np.zeros((1, 4), np.uint32), 40_000)


def _two_threads(repeats: int) -> Iterator[Row]:
    def on_threads(count: int, job: Callable[[], object]) -> None:
        with mock.patch.dict(os.environ, OMP_NUM_THREADS=str(count)):
            job()

    vectors = synthetic_vectors(4 * USERS, DIM, 0)
    works = {
        "encode and aggregate, fastprojunit": _both_sides("fastprojunit", vectors),
        "the machine's limit, a kernel in cache": lambda: threads.run(_vector_work, 2, 1),
    }
    jobs = {
        f"{work} {count}": functools.partial(on_threads, count, job)
        for work, job in works.items()
        for count in (1, 2)
    }
    seconds = interleave(jobs, repeats)
    for work in works:
        yield ratio(f"{work}, one thread / two", seconds[f"{work} 1"], seconds[f"{work} 2"])


def scaling(repeats: int) -> Iterator[Row]:
    yield from _two_threads(repeats)
    # The same number of values at each d, so that each reads as much memory.
    powers = (15, 18, 21, 24)
    sized = {str(p): _encoding(synthetic_vectors(2 ** (24 - p), 2**p, 0)) for p in powers}
    seconds = interleave(sized, repeats)
    for power in powers[1:]:
        row = ratio(
            f"encode, time per d log d at 2^{power} / at 2^15",
            seconds[str(power)] / power,
            seconds["15"] / 15,
        )
        yield replace(row, note=f"{1e3 * np.median(seconds[str(power)]):.1f} ms for 2^24 values")
