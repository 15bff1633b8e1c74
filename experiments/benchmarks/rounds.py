"""Whole training rounds, on made-up examples of MNIST's shape: speed does not depend on pixels."""

import importlib.util
import itertools
import os
import subprocess
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from flwr.app import ArrayRecord, ConfigRecord
from numpy import ndarray

import fedsim
from fedsim.clients import LocalTrainer, PrivateClient, client_app
from fedsim.errors import FedsimError
from fedsim.experiments.benchmarks.timing import Row, absent, interleave, ratio
from fedsim.experiments.engines.local import LocalGrid
from fedsim.experiments.training.simulation import MESSAGE_BYTES
from fedsim.models.networks import paper_cnn
from fedsim.strategies import ServerOptimizer, strategy_for

SHAPE, CLASSES, COHORT = (1, 28, 28), 10, 600


def examples(count: int) -> tuple[ndarray, ndarray]:
    generator = np.random.default_rng(0)
    x = generator.standard_normal((count, *SHAPE), np.float32)
    return x, generator.integers(0, CLASSES, count)


def one_round(name: str, x: ndarray, y: ndarray, cohort: int = COHORT) -> Callable[[], None]:
    """Gradients, clipping, encoding, messages, screening, aggregation and the step."""
    trainer = LocalTrainer(paper_cnn(SHAPE, CLASSES), x, y)
    mechanism = fedsim.mechanism(name, dim=trainer.dim)
    client = PrivateClient(trainer, mechanism, seed=0)
    grid = LocalGrid(client_app(lambda context: client, simulation=True))
    optimizer = ServerOptimizer(paper_cnn(SHAPE, CLASSES))
    strategy = strategy_for(
        mechanism, optimizer, cohort=cohort, seed=0, message_bytes=MESSAGE_BYTES
    )
    arrays, numbers = ArrayRecord(optimizer.model.state_dict()), itertools.count(1)

    def run() -> None:
        nonlocal arrays
        number = next(numbers)
        messages = strategy.configure_train(number, arrays, ConfigRecord(), grid)
        arrays, counts = strategy.aggregate_train(number, grid.send_and_receive(messages))
        if counts["reports"] != cohort:
            raise FedsimError(f"The benchmark's round lost reports: {dict(counts)}.")

    return run


def _opacus(x: torch.Tensor, y: torch.Tensor) -> Callable[[], object]:
    from opacus import GradSampleModule

    model = GradSampleModule(paper_cnn(SHAPE, CLASSES), loss_reduction="sum")

    def run() -> None:
        model.zero_grad(set_to_none=True)
        with warnings.catch_warnings(action="ignore"):
            F.cross_entropy(model(x), y, reduction="sum").backward()

    return run


def _ordinary_pass(x: torch.Tensor, y: torch.Tensor) -> Callable[[], object]:
    model = paper_cnn(SHAPE, CLASSES).to(memory_format=torch.channels_last)
    return lambda: torch.autograd.grad(F.cross_entropy(model(x), y), list(model.parameters()))


def beside_opacus(repeats: int) -> Iterator[Row]:
    x, y = examples(COHORT)
    tensors = torch.from_numpy(x), torch.from_numpy(y)
    targets = {"fastprojunit_corr": 0.5, "fastprojunit": 0.6}
    jobs: dict[str, Callable[[], object]] = {n: one_round(n, x, y) for n in (*targets, "fastrrsc")}
    jobs["floor"] = _ordinary_pass(*tensors)
    if importlib.util.find_spec("opacus"):
        jobs["opacus"] = _opacus(*tensors)
    seconds = interleave(jobs, repeats)
    for name, target in targets.items():
        work = f"round, {name} / Opacus's gradients"
        if "opacus" in seconds:
            yield ratio(work, seconds[name], seconds["opacus"], at_most=target)
        else:
            yield absent(work, "Opacus")
    work = "round, fastprojunit_corr / a forward and backward pass"
    yield ratio(work, seconds["fastprojunit_corr"], seconds["floor"])
    work = "round, fastrrsc / fastprojunit"
    yield ratio(work, seconds["fastrrsc"], seconds["fastprojunit"], at_most=2)


def beside_pfl(repeats: int) -> Iterator[Row]:
    work = "round, gaussian / pfl's"
    python = Path(os.environ.get("FEDSIM_PFL_PYTHON", ".venv-pfl/bin/python"))
    if not python.exists():
        yield absent(work, "pfl", "run make bench, or set FEDSIM_PFL_PYTHON to a Python with it")
        return
    multiplier = 2 * (fedsim.mechanism("gaussian", dim=1).noise_multiplier or 0)
    script = Path(__file__).with_name("pfl_peer.py")
    command = [str(python), "-P", str(script), str(COHORT), str(multiplier)]
    command.append(str(Path(fedsim.__file__).parents[1]))
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0
    ) as peer:

        def their_round() -> None:
            assert peer.stdin is not None
            assert peer.stdout is not None
            peer.stdin.write(b"\n")
            if not peer.stdout.readline():
                raise FedsimError(f"pfl failed under {python}; its message is above.")

        ours = one_round("gaussian", *examples(COHORT))
        seconds = interleave({"theirs": their_round, "ours": ours}, repeats)
    yield ratio(work, seconds["ours"], seconds["theirs"], at_most=0.1)


def large_cohort(repeats: int) -> Iterator[Row]:
    x, y = examples(60_000)
    jobs = {str(size): one_round("fastprojunit_corr", x, y, size) for size in (6_000, 60_000)}
    seconds = interleave(jobs, min(repeats, 5))
    yield ratio("round, cohort 60,000 / 6,000", seconds["60000"], seconds["6000"], at_most=11)
