"""Whole training rounds, beside those of the peers."""

import contextlib
import importlib.util
import itertools
import os
import subprocess
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from flwr.app import ConfigRecord
from numpy import ndarray

import fedsim
from fedsim.clients import LocalTrainer, LocalTraining, PrivateClient, client_app
from fedsim.errors import FedsimError
from fedsim.experiments.benchmarks.cases import CASES, Case
from fedsim.experiments.benchmarks.timing import Row, absent, interleave, ratio
from fedsim.experiments.engines.local import LocalGrid
from fedsim.experiments.training.simulation import message_bytes
from fedsim.models.checks import trainable
from fedsim.models.weights import twin
from fedsim.strategies import ServerOptimizer, strategy_for

_PAPER = CASES["paper"]
_FLOOR_EXAMPLES = 600  # of one pass


def one_round(name: str, case: Case = _PAPER) -> Callable[[], None]:
    """Gradients, clipping, encoding, messages, screening, aggregation and the step."""
    (x, y), cohort, model = case.examples(), case.users, case.network()
    users = np.arange(len(x)) // case.each
    local = LocalTraining(epochs=1, batch_size=case.batch_size)
    trainer = LocalTrainer(twin(model), x, y, users=users, local=local)
    mechanism = fedsim.mechanism(name, dim=trainer.dim)
    client = PrivateClient(trainer, mechanism, seed=0)
    grid = LocalGrid(client_app(lambda context: client, simulation=True))
    optimizer = ServerOptimizer(model)
    strategy = strategy_for(
        mechanism, optimizer, cohort=cohort, seed=0, message_bytes=message_bytes(mechanism)
    )
    numbers = itertools.count(1)

    def run() -> None:
        number = next(numbers)
        messages = strategy.ask(number, ConfigRecord(), grid)
        counts = strategy.step(number, grid.send_and_receive(messages)).counts
        if counts["reports"] != cohort:
            raise FedsimError(f"The benchmark's round lost reports: {dict(counts)}.")

    return run


def _opacus(x: torch.Tensor, y: torch.Tensor) -> Callable[[], object]:
    from opacus import GradSampleModule

    model = GradSampleModule(_PAPER.network(), loss_reduction="sum")

    def run() -> None:
        model.zero_grad(set_to_none=True)
        with warnings.catch_warnings(action="ignore"):
            F.cross_entropy(model(x), y, reduction="sum").backward()

    return run


def ordinary_pass(case: Case) -> Callable[[], object]:
    """The floor: forward and backward over a round's examples, with no thought of users."""
    model = case.network()
    model.to(memory_format=torch.channels_last)
    weights = list(trainable(model).values())
    x, y = (torch.from_numpy(part).split(_FLOOR_EXAMPLES) for part in case.examples())

    def run() -> None:
        for inputs, labels in zip(x, y, strict=True):
            torch.autograd.grad(F.cross_entropy(model(inputs), labels), weights)

    return run


def beside_opacus(repeats: int) -> Iterator[Row]:
    targets = {"fastprojunit_corr": 0.5, "fastprojunit": 0.6}
    jobs: dict[str, Callable[[], object]] = {n: one_round(n) for n in (*targets, "fastrrsc")}
    jobs["floor"] = ordinary_pass(_PAPER)
    if importlib.util.find_spec("opacus"):
        jobs["opacus"] = _opacus(*map(torch.from_numpy, _PAPER.examples()))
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


@contextlib.contextmanager
def pfl_round(case: str) -> Iterator[dict[str, Callable[[], object]]]:
    """The job "pfl", which is a round of one of `CASES` in pfl's own process, if pfl is here."""
    python = Path(os.environ.get("FEDSIM_PFL_PYTHON", ".venv-pfl/bin/python"))
    if not python.exists():
        yield {}
        return
    multiplier = 2 * (fedsim.mechanism("gaussian", dim=1).noise_multiplier or 0)
    script = Path(__file__).with_name("pfl_peer.py")
    command = [str(python), "-P", str(script), case, str(multiplier)]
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

        yield {"pfl": their_round}


def pfl_ratio(work: str, seconds: dict[str, ndarray], **goal: float) -> Row:
    if "pfl" not in seconds:
        return absent(work, "pfl", "run make bench, or set FEDSIM_PFL_PYTHON to a Python with it")
    return ratio(work, seconds["ours"], seconds["pfl"], **goal)


def beside_pfl(repeats: int) -> Iterator[Row]:
    with pfl_round("paper") as theirs:
        seconds = interleave({**theirs, "ours": one_round("gaussian")}, repeats) if theirs else {}
    yield pfl_ratio("round, gaussian / pfl's", seconds, at_most=0.1)


def large_cohort(repeats: int) -> Iterator[Row]:
    cases = [replace(_PAPER, users=size) for size in (6_000, 60_000)]
    jobs = {str(case.users): one_round("fastprojunit_corr", case) for case in cases}
    seconds = interleave(jobs, min(repeats, 5))
    yield ratio("round, cohort 60,000 / 6,000", seconds["60000"], seconds["6000"], at_most=11)
