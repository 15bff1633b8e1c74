"""The private mean of vectors, and what it costs."""

import hashlib
import math
import secrets
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray
from scipy import special

from fedsim.checks import real, whole
from fedsim.data import read_vectors
from fedsim.errors import InputError
from fedsim.experiments.console import Progress
from fedsim.experiments.planning import one_mean
from fedsim.experiments.runs import results
from fedsim.experiments.runs.folder import require_same_objects
from fedsim.experiments.runs.job import Job, execute
from fedsim.experiments.settings import EstimateConfig
from fedsim.files import atomic, write_text
from fedsim.limits import MAX_DIM, MAX_USERS, require_memory
from fedsim.mechanisms.arguments import as_matrix
from fedsim.mechanisms.ball import clipped, measure
from fedsim.mechanisms.privunit import PrivUnit
from fedsim.privacy.sampling import Seeds
from fedsim.privacy.sums import PrivateSum
from fedsim.randomness import derive_int


def synthetic_vectors(users: int, dim: int, seed: int) -> ndarray:
    """The paper's data: N(μ, I/d) around a random unit vector μ, normalised."""
    generator = np.random.default_rng(derive_int("vectors", seed))
    centre = generator.standard_normal(dim, np.float32)
    vectors = generator.standard_normal((users, dim), np.float32)
    vectors += centre * np.float32(math.sqrt(dim) / np.linalg.norm(centre))
    vectors /= np.sqrt(np.einsum("ij,ij->i", vectors, vectors, dtype=np.float64))[:, None]
    return vectors


def interval(values: ndarray) -> list[float] | None:
    """Student's 90% confidence interval of the mean."""
    if len(values) < 2:
        return None
    half = special.stdtrit(len(values) - 1, 0.95) * values.std(ddof=1) / math.sqrt(len(values))
    return [float(values.mean() - half), float(values.mean() + half)]


def checked_vectors(vectors: Any) -> ndarray:
    """A caller's own vectors, as a file of them would be read."""
    try:
        shape = tuple(np.shape(vectors))
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"vectors must have rows of one length: {error}") from error
    if len(shape) != 2 or 0 in shape:
        raise InputError(f"vectors has shape {shape}. Pass one row per user, as (users, dim).")
    matrix = np.ascontiguousarray(as_matrix(vectors, shape[1])[0], np.float64)
    if len(bad := np.flatnonzero(~np.isfinite(matrix).all(axis=1))):
        raise InputError(f"Row {bad[0]} of vectors holds NaN or infinity. Correct or remove it.")
    return matrix


@dataclass(frozen=True)
class Estimate:
    """`summary` is the dict of result.json. `mean` is one release, if there were vectors."""

    summary: dict[str, Any]
    mean: ndarray | None = field(repr=False)
    folder: Path | None


def run_estimation(job: Job, vectors: Any = None, *, progress: bool = True) -> Estimate:
    folder, mean, digests = job.folder, None, {}
    own = None if vectors is None else checked_vectors(vectors)
    if folder and own is not None:
        digests["set of vectors"] = f"{own.shape} {hashlib.sha256(own.data).hexdigest()}"

    def work() -> dict[str, Any]:
        nonlocal mean
        if folder:
            require_same_objects(folder, digests)
        result, mean = estimate(job.config, own, progress)
        if folder and mean is not None:
            write_text(folder / "mean.csv", ",".join(map(repr, mean.tolist())) + "\n")
            with atomic(folder / "mean.npy") as scratch:
                np.save(scratch, mean)
        return result

    def reuse(folder: Path, result: dict[str, Any]) -> None:
        nonlocal mean
        require_same_objects(folder, digests)
        mean = np.load(path) if (path := folder / "mean.npy").exists() else None

    summary = execute(job, work, reuse)
    return Estimate(summary, mean, folder)


def estimate(
    config: EstimateConfig, vectors: Any, progress: bool
) -> tuple[dict[str, Any], ndarray | None]:
    """The result; and one release of the mean, if the vectors are the caller's or a file's."""
    repeats, clip = whole("repeats", config.repeats, 1), real("clip", config.clip, 1e-30, 1e30)
    public = secrets.randbits(128) if config.seed is None else whole("seed", config.seed, 0)
    if config.input is not None:
        vectors = read_vectors(config.input, config.csv)
    if synthetic := vectors is None:
        users, dim = (
            whole("users", config.users, 1, MAX_USERS),
            whole("dim", config.dim, 1, MAX_DIM),
        )
    else:
        users, dim = vectors.shape
        if config.noise_cohort is not None:
            raise InputError(
                "noise_cohort scales the noise down for users who are not there, so the mean of "
                "these vectors would not have the stated ε. Leave it out, or use fedsim plan."
            )
        for key, found in (("users", users), ("dim", dim)):
            if (asked := getattr(config, key)) not in (found, getattr(EstimateConfig, key)):
                raise InputError(f"{key}={asked}, but the vectors have {found:,}. Leave out {key}.")
    asked = None if config.messages == "auto" else whole("messages", config.messages, 1, 10**5)
    total = one_mean(config, users, dim, asked)
    mechanism, messages = total.mechanism, total.rounds
    if messages > 1 and not total.gains_from_messages:
        raise InputError(
            f"Under trust={config.trust} one report estimates a mean as well as several. "
            "Use trust=shuffle, or messages=auto."
        )
    needed = users * (12 * dim + mechanism.report_bytes)
    require_memory(needed, f"Estimating from {users:,} x {dim:,} values", "Lower users or dim.")
    if synthetic:
        vectors = synthetic_vectors(users, dim, public)
    clips = mechanism.name != "nonprivate"
    if not clips and np.abs(vectors).max() > 1e30 * min(1, clip):
        raise InputError("nonprivate sends float32, and these values are too large. Rescale them.")
    held = clipped(vectors, clip).vectors() if clips else vectors / clip
    truth = clip * held.mean(axis=0, dtype=np.float64)
    del held

    release, errors, client, server = _trials(total, vectors, truth, config, public, progress)
    described = results.describe(mechanism)
    timed = not described["shortcut"]
    optimal = clip**2 * PrivUnit(dim=dim, epsilon=mechanism.epsilon).expected_error(
        users * messages
    )
    result = {
        **described,
        **total.guarantee(total.planned),
        "delta": config.delta,
        "messages": messages,
        "private_noise": results.noise_source(config.seed),
        "users": users,
        "repeats": repeats,
        "mse": float(errors.mean()),
        "mse_interval": interval(errors),
        "mse_expected": clip**2 * total.error,
        "mse_optimal": optimal if mechanism.private else None,
        "ratio_to_optimum": errors.mean() / optimal if mechanism.private and optimal else None,
        "client_seconds": float(np.median(client)) / users / messages if timed else None,
        "server_seconds": float(np.median(server)) if timed else None,
        "clipped": int((measure(vectors)[2] > clip * (1 + 1e-6)).sum()) if clips else 0,
        "not_private": [] if synthetic else ["mse", "mse_interval", "ratio_to_optimum", "clipped"],
    }
    return result, None if synthetic else release


def _trials(
    total: PrivateSum,
    vectors: ndarray,
    truth: ndarray,
    config: EstimateConfig,
    public: int,
    shown: bool,
) -> tuple[ndarray, ndarray, ndarray, ndarray]:
    """The first estimate; and per repeat the squared error and both sides' seconds."""
    repeats, mechanism = config.repeats, total.mechanism
    predicted = results.predicted_seconds(mechanism, len(vectors) * repeats * total.rounds)
    warned = results.warn_if_long(predicted, "repeats or users")
    if predicted < 1:  # load the kernels before the clock starts
        blank = mechanism.encode(np.zeros((1, mechanism.dim), np.float32), round_seed=0)
        mechanism.aggregate(blank, round_seed=0)
    rows = []
    with Progress("repeat", repeats, shown=shown) as progress:
        for repeat in range(repeats):
            total.begin(Seeds(public, config.seed))
            first = repeat * total.rounds
            means, *seconds = zip(
                *(_timed_round(total, first + i, vectors) for i in range(total.rounds)), strict=True
            )
            mean = np.mean(means, axis=0)
            if repeat == 0:
                release = mean
            rows.append((np.square(mean - truth).sum(), *map(sum, seconds)))
            progress.advance()
            warned = warned or results.warn_if_long(progress.seconds_left, "repeats or users")
    errors, client, server = np.array(rows).T
    return release, errors, client, server


def _timed_round(total: PrivateSum, number: int, vectors: ndarray) -> tuple[Any, float, float]:
    """The round's mean, and the seconds of the users and of the server."""
    told, cohort = total.open(number)
    start = time.perf_counter()
    replies = list(total.replies(told, cohort, vectors))
    middle = time.perf_counter()
    valid = [total.screen(reply) for reply in replies]
    if sum(reply.users for reply in valid) < len(vectors):
        raise InputError(f"{total.mechanism.name} refuses its own reports. Check `plausible`.")
    return total.close(valid, correlated=True), middle - start, time.perf_counter() - middle
